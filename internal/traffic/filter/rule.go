// Package filter finds the first of many rules that matches a packet.
//
// Rules are grouped into a few hash tables, each keyed by some leading bits of
// each field, as in Daly and Torng's "TupleMerge". A packet probes every table
// once, and is compared in full with the few rules that it finds. The compiled
// form holds no pointers, and bpf/filter.h reads a copy of it.
package filter

import (
	"net/netip"
	"slices"
	"time"

	"carom/internal/traffic/abi"
)

// Action is what a rule does with a packet.
type Action uint8

// The actions. Police accepts what is within the rule's rate, and Mark sets the DSCP.
const (
	Accept Action = abi.RuleAccept
	Drop   Action = abi.RuleDrop
	Police Action = abi.RulePolice
	Linux  Action = abi.RuleLinux
	Reject Action = abi.RuleReject
	Mark   Action = abi.RuleMark
)

func (a Action) String() string {
	return [...]string{Accept: "accept", Drop: "drop", Police: "police", Linux: "linux", Reject: "reject", Mark: "mark"}[a]
}

// Rule acts on the packets that any of its matches selects.
type Rule struct {
	// Name is for people.
	Name    string
	Matches []Match
	// Lists narrow each of the matches.
	Lists  Lists
	Action Action
	Rate   Rate
	DSCP   uint8
	// Continue lets later rules see the packets that this one passes.
	Continue bool
	// Account, below abi.RuleAccounts, is where it counts and keeps its policer's state.
	Account uint32
}

// Rate is what a policer lets through.
type Rate struct {
	// PerSecond counts packets, or with Bytes those of the IP packets.
	PerSecond float64
	Bytes     bool
	// Burst is for how long that can be saved up.
	Burst time.Duration
}

// Match selects the packets that fit one element of every list that is not nil.
type Match struct {
	// Version is 4, 6, or 0 for both.
	Version               int
	Sources, Destinations []netip.Prefix
	// Protocols that name an IPv6 extension header, one at a time, match the packets that have it.
	Protocols                     []Range
	SourcePorts, DestinationPorts []Range
	ICMPTypes, ICMPCodes          []Range
	Lengths                       []Range
	TCPFlags, DSCP, Fragments     []Bits
}

// Range includes both of its ends.
type Range struct{ First, Last uint16 }

// Bits matches a field that has Value where Mask has ones.
type Bits struct{ Value, Mask uint32 }

// The bits of Match.Fragments.
const (
	DontFragment = 1 << iota
	MoreFragments
	LaterFragment
)

// BitsWhere describes the values of a field of some width for which a test holds. It is never nil.
func BitsWhere(width int, holds func(value uint32) bool) []Bits {
	truth := make([]bool, 1<<width)
	for v := range truth {
		truth[v] = holds(uint32(v))
	}
	return cover(truth, Bits{}, []Bits{})
}

// cover splits a truth table at its highest bit, unless that makes no difference.
func cover(truth []bool, known Bits, list []Bits) []Bits {
	half := len(truth) / 2
	if half == 0 {
		if truth[0] {
			list = append(list, known)
		}
		return list
	}
	if !slices.Equal(truth[:half], truth[half:]) {
		known.Mask |= uint32(half)
		list = cover(truth[half:], Bits{known.Value | uint32(half), known.Mask}, list)
	}
	return cover(truth[:half], known, list)
}
