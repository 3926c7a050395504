package api

// TalkerGroupings are the values of GET /talkers?by=.
var TalkerGroupings = []string{"source", "destination", "prefix", "port", "interface", "mac"}

// MaxTalkers is the most that one answer lists.
const MaxTalkers = 1000

// Talkers is the answer to GET /talkers?by=KEY&limit=N. Its rates are estimates from the samples of the last seconds.
type Talkers struct {
	By      string  `json:"by"`
	Seconds float64 `json:"seconds"`
	Samples int     `json:"samples"`
	// The rates of all traffic, listed or not.
	PacketsPerSecond float64  `json:"packets_per_second"`
	BitsPerSecond    float64  `json:"bits_per_second"`
	Talkers          []Talker `json:"talkers"`
}

// Talker is one of the largest, by its bits a second.
type Talker struct {
	Name             string  `json:"name"`
	Samples          int     `json:"samples"`
	PacketsPerSecond float64 `json:"packets_per_second"`
	BitsPerSecond    float64 `json:"bits_per_second"`
	// DroppedPerSecond is how many of its packets the router drops.
	DroppedPerSecond float64 `json:"dropped_per_second"`
	// Other is the end that most of its traffic is to, or for a destination is from. Others counts all such ends that were seen.
	Other  string `json:"other"`
	Others int    `json:"others"`
}
