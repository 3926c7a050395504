package rfc2544

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"carom/bench/gen"
	"carom/internal/api"
	"carom/internal/traffic/noloss"
)

// Report is the results, with all that a reader needs to judge them.
type Report struct {
	Time    time.Time `json:"time"`
	Version string    `json:"version"`
	// About is the user's description of the router.
	About string `json:"about,omitempty"`
	// The generator's machine.
	CPU    string   `json:"cpu"`
	CPUs   []int    `json:"cpus"`
	Kernel string   `json:"kernel"`
	Tx     gen.Port `json:"tx"`
	Rx     gen.Port `json:"rx"`
	// The method.
	Family       string  `json:"family"`
	Destinations int     `json:"destinations"`
	Flows        int     `json:"flows"`
	TrialSeconds float64 `json:"trial_seconds"`
	Resolution   float64 `json:"resolution"`
	Tolerance    float64 `json:"tolerance"`

	Rows []Row `json:"results"`
	// Complete is false until every size has been measured.
	Complete bool `json:"complete"`
}

// NewReport describes the bench and this machine, of which some CPUs send.
func (b *Bench) NewReport(cpus []int) Report {
	var host unix.Utsname
	_ = unix.Uname(&host) // it fails only on a bad pointer
	r := Report{
		Time: time.Now().Truncate(time.Second), CPU: cpuModel(), CPUs: cpus,
		Kernel: unix.ByteSliceToString(host.Release[:]),
		Tx:     b.Tx, Rx: b.Rx, Family: "ipv6", Destinations: len(b.Load.Destinations),
		Flows:        cmp.Or(b.Load.Flows, max(len(b.Load.Destinations), b.Tx.Queues)),
		TrialSeconds: b.Load.Duration.Seconds(), Resolution: b.Search.Resolution, Tolerance: b.Search.Tolerance,
		Rows: []Row{},
	}
	if b.Load.Source.Is4() {
		r.Family = "ipv4"
	}
	return r
}

var modelName = regexp.MustCompile(`model name\s*: (.+)`)

// cpuModel returns the processor's name, or its architecture where Linux gives none.
func cpuModel() string {
	info, _ := os.ReadFile("/proc/cpuinfo")
	if match := modelName.FindSubmatch(info); match != nil {
		return string(match[1])
	}
	return runtime.GOARCH
}

// SetUp returns the set-up, as pairs of a name and a text.
func (r Report) SetUp() [][]string {
	return [][]string{
		{"generator", fmt.Sprintf("%s, Linux %s, sending on CPUs %v", r.CPU, r.Kernel, r.CPUs)},
		{"sends on", describePort(r.Tx)},
		{"receives on", describePort(r.Rx)},
		{"traffic", fmt.Sprintf("UDP over %s, one way, %d flows", strings.Replace(r.Family, "ip", "IP", 1), r.Flows)},
		{"search", fmt.Sprintf("trials of %g s, to within %.4g%%, allowing %.4g%% loss",
			r.TrialSeconds, 100*r.Resolution, 100*r.Tolerance)},
	}
}

func describePort(p gen.Port) string {
	parts := []string{p.Name + ": " + cmp.Or(p.Driver, "unknown driver")}
	if p.Speed > 0 {
		parts = append(parts, api.BitRate(p.Speed))
	}
	if p.Queues == 1 {
		parts = append(parts, "1 queue")
	} else {
		parts = append(parts, fmt.Sprint(p.Queues, " queues"))
	}
	if p.XDP != "" {
		parts = append(parts, p.XDP+" XDP")
	}
	if p.ZeroCopy {
		parts = append(parts, "zero-copy")
	} else {
		parts = append(parts, "copy mode ("+p.WhyCopy+")")
	}
	return strings.Join(parts, ", ")
}

// Table returns the results as cells, under a row of titles.
func (r Report) Table() [][]string {
	table := [][]string{{
		"SIZE", "NO-LOSS PPS", "ON THE WIRE", "OF LINE", "LIMIT", "P50 µs", "P99 µs", "P50 AT HALF", "P99 AT HALF",
	}}
	for _, row := range r.Rows {
		share := "-"
		if row.LineRate > 0 {
			share = fmt.Sprintf("%.1f%%", 100*row.Rate/row.LineRate)
		}
		wire := api.BitRate(8 * (row.Bytes + frameGap) * row.Rate)
		cells := []string{row.Size, fmt.Sprintf("%.0f", row.Rate), wire, share, string(row.Limit)}
		for _, l := range []*gen.Latency{row.Latency, row.HalfLatency} {
			if l == nil {
				cells = append(cells, "-", "-")
			} else {
				cells = append(cells, fmt.Sprint(l.P50), fmt.Sprint(l.P99))
			}
		}
		table = append(table, cells)
	}
	return table
}

// caveats are what a reader must know about some sizes. Each text takes their names.
var caveats = []struct {
	applies func(Row) bool
	text    string
}{
	{
		func(r Row) bool { return r.Limit == noloss.Sender },
		"The generator was the limit at size %s: it could not send faster, so the router may do more. " +
			"Give it more idle CPUs, and turn pause frames off.",
	},
	{
		func(r Row) bool { return r.Limit == noloss.Receiver },
		"The generator was the limit at size %s: its own port missed frames, so the router may do more. " +
			"Give that port more queues and larger rings, and send more flows.",
	},
	{
		func(r Row) bool { return r.Limit == maxRate },
		"The router carried all of --max-rate at size %s, and may do more.",
	},
	{func(r Row) bool { return r.Rate == 0 }, "Every trial lost frames at size %s."},
	{
		func(r Row) bool { return r.Rate > 0 && !r.Repeated },
		"The no-loss rate lost frames when it was repeated at size %s, so it is not steady.",
	},
}

// Notes returns the sentences that qualify the results.
func (r Report) Notes() (notes []string) {
	for _, caveat := range caveats {
		var sizes []string
		for _, row := range r.Rows {
			if caveat.applies(row) {
				sizes = append(sizes, row.Size)
			}
		}
		if len(sizes) > 0 {
			notes = append(notes, fmt.Sprintf(caveat.text, strings.Join(sizes, ", ")))
		}
	}
	if !r.Complete {
		notes = append(notes, "The run has not measured every size.")
	}
	if r.TrialSeconds < 60 || r.Tolerance > 0 {
		notes = append(notes, "RFC 2544 asks for trials of 60 s with no loss at all, which may give lower rates.")
	}
	return notes
}
