package api

import "net/netip"

// Balance is the state of two-phase balancing.
type Balance struct {
	Scheme string         `json:"scheme"`
	Encap  string         `json:"encap"`
	Split  string         `json:"split"`
	Solves uint64         `json:"solves"`
	Areas  []BalancedArea `json:"areas"`
}

// BalancedArea is one OSPF area's part. Rates are in bit/s.
type BalancedArea struct {
	Area    string `json:"area"`
	Routers int    `json:"routers"`
	// State is "balancing", "shortest-paths", or "solving" while the rest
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
