package offline

import (
	"fmt"
	"math"
	"net/netip"

	"carom/fib"
	"carom/internal/tables/routefile"
)

// Report is what Measure found.
type Report struct {
	FIB  string       `json:"fib"`
	IPv4 FamilyReport `json:"ipv4"`
	IPv6 FamilyReport `json:"ipv6"`
}

// FamilyReport is one address family's part of it.
type FamilyReport struct {
	fib.FamilyStats
	// WorstCaseBytes is absent for an algorithm without a formula.
	WorstCaseBytes *int          `json:"worst_case_bytes,omitempty"`
	Files          []WriteCounts `json:"files"`
}

// WriteCounts describes the writes of the updates in one file that changed the
// table.
type WriteCounts struct {
	File      string  `json:"file"`
	Updates   int     `json:"updates"`
	Mean      float64 `json:"mean_writes"`
	Max       uint64  `json:"max_writes"`
	Deviation float64 `json:"writes_deviation"`
	squares   float64 // of the differences from Mean (Welford's method)
}

func (c *WriteCounts) add(writes uint64) {
	c.Updates++
	difference := float64(writes) - c.Mean
	c.Mean += difference / float64(c.Updates)
	c.squares += difference * (float64(writes) - c.Mean)
	c.Max, c.Deviation = max(c.Max, writes), math.Sqrt(c.squares/float64(c.Updates))
}

// meteredTable counts the writes of each update.
type meteredTable struct {
	fib.Table
	seen       uint64
	ipv4, ipv6 WriteCounts
}

func (m *meteredTable) Insert(prefix netip.Prefix, group fib.Group) error {
	if m.Get(prefix) == group {
		return nil
	}
	defer m.count(prefix)
	return m.Table.Insert(prefix, group)
}

func (m *meteredTable) Delete(prefix netip.Prefix) bool {
	found := m.Table.Delete(prefix)
	if found {
		m.count(prefix)
	}
	return found
}

func (m *meteredTable) count(prefix netip.Prefix) {
	before := m.seen
	if quick, ok := m.Table.(interface{ Writes() uint64 }); ok {
		m.seen = quick.Writes()
	} else {
		s := m.Stats()
		m.seen = s.IPv4.Writes + s.IPv6.Writes
	}
	if prefix.Addr().Is4() {
		m.ipv4.add(m.seen - before)
	} else {
		m.ipv6.add(m.seen - before)
	}
}

// Measure applies files in order to an empty table of the algorithm with a name.
func Measure(name string, table fib.Table, files []string, load func(path string) (*routefile.Routes, error)) (Report, error) {
	r := Report{FIB: name}
	meter := &meteredTable{Table: table}
	answers := NewAnswers(meter)
	for _, path := range files {
		routes, err := load(path)
		if err != nil {
			return r, err
		}
		meter.ipv4, meter.ipv6 = WriteCounts{File: path}, WriteCounts{File: path}
		if err := answers.Apply(routes); err != nil {
			return r, fmt.Errorf("%s: %w", path, err)
		}
		r.IPv4.Files, r.IPv6.Files = append(r.IPv4.Files, meter.ipv4), append(r.IPv6.Files, meter.ipv6)
	}
	stats := table.Stats()
	r.IPv4.FamilyStats, r.IPv6.FamilyStats = stats.IPv4, stats.IPv6
	if bounded, ok := table.(interface{ WorstCase() (ipv4, ipv6 int) }); ok {
		ipv4, ipv6 := bounded.WorstCase()
		r.IPv4.WorstCaseBytes, r.IPv6.WorstCaseBytes = &ipv4, &ipv6
	}
	return r, nil
}
