package api

import (
	"fmt"
	"net/netip"
)

// BitRate writes a rate in bit/s for people.
func BitRate(rate float64) string {
	unit := 0
	for ; rate >= 1000 && unit < 4; unit++ {
		rate /= 1000
	}
	return fmt.Sprintf("%.4g %sbit/s", rate, []string{"", "k", "M", "G", "T"}[unit])
}

// Balance is the state of two-phase balancing.
type Balance struct {
	Scheme string `json:"scheme"`
	Encap  string `json:"encap"`
	Split  string `json:"split"`
	Solves uint64 `json:"solves"`
	// Demands is "declared" or "measured".
	Demands  string  `json:"demands"`
	Headroom float64 `json:"headroom"`
	// Bypassed counts the packets that went from an edge into the fabric, and could not be balanced.
	Bypassed uint64         `json:"bypassed"`
	Areas    []BalancedArea `json:"areas"`
}

// BalancedArea is one OSPF area's part. Rates are in bit/s.
type BalancedArea struct {
	Area    string `json:"area"`
	Routers int    `json:"routers"`
	// State is "balancing", "shortest-paths", "advising", or "solving" while the rest
	// describes an earlier topology.
	State string `json:"state"`
	// Problem says why there is no solution.
	Problem string `json:"problem,omitempty"`
	// Scheme is the one in effect, which under auto may be ecmp.
	Scheme string `json:"scheme,omitempty"`
	Digest string `json:"digest"`
	// Throughput is carried whatever its pattern.
	Throughput     float64 `json:"throughput"`
	ECMPThroughput float64 `json:"ecmp_throughput"`
	// Utilisation is that of CriticalLink under the worst pattern within the demands.
	Utilisation   float64        `json:"utilisation"`
	CriticalLink  []string       `json:"critical_link,omitempty"`
	SolveSeconds  float64        `json:"solve_seconds"`
	Intermediates []Intermediate `json:"intermediates"`
	Warnings      []string       `json:"warnings"`
	// Pairs has this router's weights under lb-pair, by egress router and intermediate. Its own ID is the direct path.
	Pairs map[netip.Addr]map[netip.Addr]float64 `json:"pairs,omitempty"`
	Links []BalancedLink                        `json:"links"`
	Edges []BalancedEdge                        `json:"edges"`
}

// BalancedLink is one direction of a link. A load is null while it is not known.
type BalancedLink struct {
	// From and To are router IDs, or "segment" and the address of a broadcast segment's DR.
	From string `json:"from"`
	To   string `json:"to"`
	// Address tells parallel links apart. It is that of the router's port, or its index if it is unnumbered.
	Address netip.Addr `json:"address"`
	// Interface is set for this router's own links.
	Interface string  `json:"interface,omitempty"`
	Capacity  float64 `json:"capacity"`
	// Guaranteed is the most that traffic within the demands puts on it, and ECMP the same without balancing.
	Guaranteed *float64 `json:"guaranteed"`
	ECMP       *float64 `json:"ecmp"`
	Measured   *float64 `json:"measured"`
	// Asleep means that energy saving has taken it out of use.
	Asleep bool `json:"asleep"`
}

// BalancedEdge is what enters and leaves the fabric at a router: the demands that are planned for, and what it measures.
type BalancedEdge struct {
	Router          netip.Addr `json:"router"`
	Ingress         float64    `json:"ingress"`
	Egress          float64    `json:"egress"`
	MeasuredIngress *float64   `json:"measured_ingress"`
	MeasuredEgress  *float64   `json:"measured_egress"`
}

// Intermediate is a router that traffic bounces off.
type Intermediate struct {
	Router netip.Addr `json:"router"`
	// Weight is the solution's, and Share what the dataplane gives it now.
	Weight  float64 `json:"weight"`
	Share   float64 `json:"share"`
	Packets uint64  `json:"packets"`
}

// Energy is the state of energy saving.
type Energy struct {
	// Mode is "auto", "sleep" or "wake".
	Mode string `json:"mode"`
	// Willing means that this router lets its links sleep now.
	Willing    bool         `json:"willing"`
	Overloaded bool         `json:"overloaded"`
	Areas      []EnergyArea `json:"areas"`
	Links      []EnergyLink `json:"links"`
}

// EnergyArea is the set of cables that an area has chosen.
type EnergyArea struct {
	Area string `json:"area"`
	// Digest is the same on routers that agree on the set.
	Digest string `json:"digest"`
	// Chosen has the router IDs at the ends of each cable.
	Chosen [][2]string `json:"chosen"`
}

// EnergyLink is one of this router's fabric ports.
type EnergyLink struct {
	Interface string `json:"interface"`
	Neighbor  string `json:"neighbor,omitempty"`
	// State is "awake", "moving", "drained" or "asleep".
	State       string  `json:"state"`
	Cost        int     `json:"cost"`
	PoweredDown bool    `json:"powered_down"`
	Utilisation float64 `json:"utilisation"`
	Reason      string  `json:"reason"`
}

// EnergyCommand sets the mode.
type EnergyCommand struct {
	Mode string `json:"mode"`
}
