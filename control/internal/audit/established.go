package audit

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// Carom takes a direction of a connection over once Linux has let one of its packets through. That
// is right only if the firewall would treat all later packets alike, and do nothing to them but count.
// This file finds the rules for which that does not hold. It follows the chains as a packet would, but
// knows of the packet only what all of the stream's packets share. What it does not understand, it reports.

// Stream is the packets of one direction of an established connection. In TCP they have ACK, and none of SYN, FIN and RST.
type Stream struct {
	Protocol uint8
	Is6      bool
	// Before and After are its ends on either side of NAT. Invalid ones stand for any.
	Before, After Ends
	// Interfaces without an index stand for any.
	In, Out Interface
}

// Ends are a source and a destination.
type Ends struct{ Source, Destination netip.AddrPort }

// Interface is where a stream comes in or leaves.
type Interface struct {
	Index int
	Name  string
}

// Carom sees what has been let through in a postrouting chain of this priority, in a table whose name starts so.
const (
	WitnessPriority = 1<<31 - 2
	WitnessTable    = "carom_witness"
)

// answer is whether a stream's packets pass a test.
type answer uint8

// The answers. That of several tests together is the highest.
const (
	always answer = iota
	// alike means that either all packets do or none does.
	alike
	// varies means that some packets may, and others not.
	varies
	never
)

func answerOf(passes bool) answer {
	if passes {
		return always
	}
	return never
}

func (a answer) inverted(inverts bool) answer {
	if inverts && (a == always || a == never) {
		return never - a
	}
	return a
}

// A step is one expression of a rule.
type step func(*trial)

// program is a rule.
type program struct {
	name  string
	steps []step
}

// routine is a chain.
type routine struct{ rules []program }

// entry is a base chain.
type entry struct {
	*routine
	family   uint8
	hook     uint32
	priority int32
	drops    bool // by policy
}

// verdictKind is what a rule does with the packets that match.
type verdictKind uint8

const (
	goesOn verdictKind = iota
	accepts
	drops
	returns
	jumps
	goesTo
)

type verdict struct {
	kind   verdictKind
	target *routine
}

// trial follows a stream through one base chain.
type trial struct {
	Stream
	entry *entry
	frame
	registers registers
	// doubted is the last rule that may have accepted only some packets.
	doubted string
	// ended remembers, of the chains that were followed, whether they surely end a packet's way.
	ended map[call]bool
	// found are the rules that keep the stream with Linux.
	found []string
}

// frame is the state of a trial in one chain.
type frame struct {
	call
	rule  string
	match answer
	// expires means that the match rests on an element of a set, which can time out unannounced.
	expires bool
	// left means that no packet gets to the next rule, and mayReturn that some have gone back to the calling chain.
	left, mayReturn bool
}

type call struct {
	*routine
	// partial means that only some of the stream's packets may have come this way.
	partial bool
}

func (t *trial) test(a answer) { t.match = max(t.match, a) }

func (t *trial) report(rule string) {
	if !slices.Contains(t.found, rule) {
		t.found = append(t.found, rule)
	}
}

// act is the step of anything that changes a packet, logs it, or keeps a state.
func act(t *trial) { t.report(t.rule) }

// decide obeys a verdict for the packets that match.
func (t *trial) decide(v verdict, match answer) {
	// An element that times out can only spare packets a drop. Anything else may stop applying to a stream.
	if t.expires && v.kind != drops {
		match = varies
	}
	partial, ends := t.partial || match == varies, true
	switch v.kind {
	case goesOn:
		return
	case accepts:
		if partial {
			t.doubted = t.rule
		}
	case drops:
		t.drop(partial)
	case returns:
		t.mayReturn = true
		t.partial = partial
	case jumps:
		ends = t.follow(call{v.target, partial})
	case goesTo:
		t.mayReturn = !t.follow(call{v.target, partial}) || t.mayReturn
		t.partial = partial
	}
	if match == varies && (v.kind == returns || v.kind == goesTo) {
		t.doubted = t.rule
	}
	t.left = t.left || ends && match == always
}

// drop is harmless if it takes all packets or none, since Linux has let one through.
func (t *trial) drop(partial bool) {
	if partial {
		t.report(t.rule)
	} else if t.doubted != "" {
		t.report(t.doubted)
	}
}

// follow reports whether a chain gives every packet a final verdict.
func (t *trial) follow(c call) bool {
	if ended, followed := t.ended[c]; followed || c.routine == nil {
		return ended
	}
	t.ended[c] = false // the kernel refuses loops, but a dump during a change can show one
	caller := t.frame
	t.frame = frame{call: c}
	for i := 0; i < len(c.rules) && !t.left; i++ {
		t.rule, t.match, t.expires = c.rules[i].name, always, false
		for _, step := range c.rules[i].steps {
			if t.match != never {
				step(t)
			}
		}
	}
	t.ended[c] = t.left && !t.mayReturn
	t.frame = caller
	return t.ended[c]
}

// try returns the rules that keep a stream with Linux.
func try(entries []entry, s Stream) []string {
	family := uint8(unix.NFPROTO_IPV4)
	if s.Is6 {
		family = unix.NFPROTO_IPV6
	}
	t := trial{Stream: s, ended: map[call]bool{}}
	for i := range entries {
		e := &entries[i]
		if e.family != family && e.family != unix.NFPROTO_INET {
			continue
		}
		t.entry, t.doubted = e, ""
		clear(t.ended)
		// What a chain after the witness has dropped is not known.
		unseen := e.hook == unix.NF_INET_POST_ROUTING && e.priority >= WitnessPriority
		if unseen {
			t.doubted = "the policy of a postrouting chain with the highest priority"
		}
		if !t.follow(call{e.routine, unseen}) && e.drops {
			t.drop(false)
		}
	}
	return t.found
}

// The priorities at which Linux tracks a packet and translates it.
const trackingPriority, destinationNATPriority, sourceNATPriority = -200, -100, 100

// ends returns a stream's ends as the trial's chain sees them.
func (t *trial) ends() Ends {
	seen := func(before, after netip.AddrPort, hook uint32, priority int32) netip.AddrPort {
		switch e := t.entry; {
		case e.hook < hook || e.hook == hook && e.priority < priority:
			return before
		case e.hook == hook && e.priority == priority && before != after:
			return netip.AddrPort{}
		}
		return after
	}
	return Ends{
		seen(t.Before.Source, t.After.Source, unix.NF_INET_POST_ROUTING, sourceNATPriority),
		seen(t.Before.Destination, t.After.Destination, unix.NF_INET_PRE_ROUTING, destinationNATPriority),
	}
}

// isTracked reports whether the trial's chain sees the packets as established.
func (t *trial) isTracked() bool {
	return t.entry.hook != unix.NF_INET_PRE_ROUTING || t.entry.priority > trackingPriority
}

// out is the interface that the trial's chain sees the packets leave by.
func (t *trial) out() Interface {
	if t.entry.hook == unix.NF_INET_PRE_ROUTING {
		return Interface{}
	}
	return t.Out
}
