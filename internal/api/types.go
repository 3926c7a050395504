// Package api is version 1 of the management API: JSON over HTTP on a Unix
// socket. It holds the messages and a client; docs/operations.md lists the routes.
package api

import (
	"net/netip"

	"carom/fib"
	"carom/internal/api/planeview"
)

// DefaultSocket is where the router listens unless told otherwise.
const DefaultSocket = "/run/carom/carom.sock"

// Error is the body of every response that is not a success.
type Error struct {
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

// Status says whether the router forwards.
type Status struct {
	Ready bool `json:"ready"`
	// State is "starting", "forwarding" or "stopping".
	State         string  `json:"state"`
	Version       string  `json:"version"`
	PID           int     `json:"pid"`
	UptimeSeconds float64 `json:"uptime_seconds"`
	// Problems are those that are not acknowledged. Named has them all.
	Problems []string  `json:"problems"`
	Named    []Problem `json:"named_problems,omitempty"`
	// Orders lists what the operator has ordered at run time, such as a drain. They are not problems.
	Orders []string `json:"orders,omitempty"`
	// Nonstop means that forwarding outlasts the process, and Holding that an
	// earlier run's table still forwards, until ours has settled.
	Nonstop bool `json:"nonstop"`
	Holding bool `json:"holding"`
	// ConfirmSeconds, unless 0, is how long remains to confirm a reload in.
	ConfirmSeconds float64 `json:"confirm_seconds,omitempty"`
	// Remains is set, with the state "stopped", if no router runs but one has left its programs.
	Remains *Remains `json:"remains,omitempty"`
}

// Problem is something that stands wrong.
type Problem struct {
	// Name is the same whenever the problem occurs, and is what status.acknowledge takes.
	Name string `json:"name"`
	// Text has the cause and the cure.
	Text         string `json:"text"`
	Acknowledged bool   `json:"acknowledged"`
}

// Interface is a configured port.
type Interface struct {
	Name  string `json:"name"`
	Index int    `json:"index"`
	// State is "up", "no-carrier", "down" or "absent".
	State     string         `json:"state"`
	MAC       string         `json:"mac"`
	MTU       int            `json:"mtu"`
	Addresses []netip.Prefix `json:"addresses"`
	planeview.PortStatus
}

// Neighbor is an entry of the kernel's neighbour table on a port.
type Neighbor struct {
	Address   netip.Addr `json:"address"`
	Interface string     `json:"interface"`
	MAC       string     `json:"mac,omitempty"`
	State     string     `json:"state"`
	Gateway   bool       `json:"gateway"`
}

// FIB describes the forwarding table.
type FIB struct {
	Algorithm    string `json:"algorithm"`
	IPv4Prefixes int    `json:"ipv4_prefixes"`
	IPv6Prefixes int    `json:"ipv6_prefixes"`
	MaxPrefixes  int    `json:"max_prefixes"`
	Groups       int    `json:"groups"`
	// Unresolved counts the prefixes that have routes, but none that can be used.
	Unresolved int            `json:"unresolved"`
	Updates    uint64         `json:"updates"`
	Routes     map[string]int `json:"routes"` // by source
	Stats      fib.Stats      `json:"stats"`
}

// Route is a prefix's best route.
type Route struct {
	Prefix   netip.Prefix `json:"prefix"`
	Source   string       `json:"source"`
	Distance int          `json:"distance"`
	// Action is "forward", "blackhole", "unreachable", "prohibit", "throw", "discover" or "unresolved".
	Action   string    `json:"action"`
	NextHops []NextHop `json:"next_hops"`
}

// NextHop is a neighbour, or without an address an attached subnet.
type NextHop struct {
	Address   netip.Addr `json:"address,omitzero"`
	Interface string     `json:"interface"`
	Weight    int        `json:"weight"`
}

// Lookup explains how an address is forwarded.
type Lookup struct {
	Address netip.Addr `json:"address"`
	// Route is nil if there is none.
	Route      *Route      `json:"route"`
	Candidates []Candidate `json:"candidates"`
}

// Candidate is one source's route.
type Candidate struct {
	Prefix   netip.Prefix `json:"prefix"`
	Source   string       `json:"source"`
	Distance int          `json:"distance"`
	Action   string       `json:"action"`
	Selected bool         `json:"selected"`
	Gateways []Gateway    `json:"gateways,omitempty"`
}

// Gateway is a next hop as its source gave it, and what it resolves to.
type Gateway struct {
	Address   netip.Addr `json:"address,omitzero"`
	Interface string     `json:"interface,omitempty"`
	// Through and Source name the route that resolves it.
	Through  netip.Prefix `json:"through,omitzero"`
	Source   string       `json:"source,omitempty"`
	NextHops []NextHop    `json:"next_hops"`
	Problem  string       `json:"problem,omitempty"`
	// Backup is used only while those before it are unreachable.
	Backup bool `json:"backup,omitempty"`
}

// Verification is the result of comparing the FIB with the RIB.
type Verification struct {
	Checked    int      `json:"checked"`
	Mismatches int      `json:"mismatches"`
	Examples   []string `json:"examples"`
}

// NewRoute is a route as users write it, in the API and in [[route]].
type NewRoute struct {
	Prefix string   `json:"prefix" toml:"prefix"`
	Via    []string `json:"via,omitempty" toml:"via"`
	// Type is "unicast", the default, or "blackhole", "unreachable" or "prohibit".
	Type     string `json:"type,omitempty" toml:"type"`
	Distance int    `json:"distance,omitempty" toml:"distance"`
	// BFD is for the configuration file alone.
	BFD bool `json:"-" toml:"bfd"`
}

// Result is the answer to a change.
type Result struct {
	// Changes counts the routes announced or withdrawn.
	Changes  int      `json:"changes"`
	Warnings []string `json:"warnings"`
}
