package api

// Filter is an element of GET /filters.
type Filter struct {
	Name string `json:"name"`
	// Kind is "filter", "flowspec" or "edge".
	Kind string `json:"kind"`
	// In and Out are the interfaces that use it.
	In    []string     `json:"in,omitempty"`
	Out   []string     `json:"out,omitempty"`
	Rules []FilterRule `json:"rules"`
}

// FilterRule is a rule with what it has matched.
type FilterRule struct {
	// Number counts from 1. The default, and a rule that is not enforced, have none.
	Number  int    `json:"number,omitempty"`
	Name    string `json:"name,omitempty"`
	Match   string `json:"match"`
	Action  string `json:"action"`
	Rate    string `json:"rate,omitempty"`
	Burst   string `json:"burst,omitempty"`
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
	// Excess is how many of the packets its policer dropped.
	Excess      uint64 `json:"excess_packets"`
	NotEnforced string `json:"not_enforced,omitempty"`
}
