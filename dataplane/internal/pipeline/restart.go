package pipeline

import (
	"slices"
	"unsafe"

	"carom/dataplane/internal/packet"
	"carom/internal/traffic/abi"
)

// After a nonstop restart, the earlier run's program keeps the ports until this
// run has learned its routes. That is the hold. The program gives our workers the
// packets that it cannot forward, and all of them once this run has decided
// anything new. It puts before each what its own routes and learned rules say.
// So the filters, blackholes and addresses are this run's, and the routes are the earlier one's.

// Held mirrors bpf/nonstop.h.
type Held struct {
	// Mark is abi.HeldMark, which starts no unicast frame.
	Mark, Verdict uint8
	// With abi.HeldForward, the rest is the next hop.
	MAC     MAC
	Ifindex uint32
	MTU     uint16
	_       uint16
}

const heldLen = uint32(unsafe.Sizeof(Held{}))

// takeHeld moves what an earlier run has put before some frames to their facts. It reports whether there was any.
func (p *Pipeline) takeHeld(batch []Desc) (found bool) {
	for i := range batch {
		d := &batch[i]
		held := (*Held)(unsafe.Pointer(p.Frame(*d)))
		if held.Mark == abi.HeldMark && d.Len >= heldLen {
			p.facts.held[p.newRow(*d)] = *held
			d.Addr += uint64(heldLen)
			d.Len -= heldLen
			found = true
		}
	}
	return found
}

// obeyEarlierRun is the stage of the hold. It gives Linux what is for an address
// that the earlier run did not know, and drops what that run's checks have refused.
func (p *Pipeline) obeyEarlierRun(in *Interface, batch []Desc) []Desc {
	return slices.DeleteFunc(batch, func(d Desc) bool {
		if ip := p.payload(d); ip.HasHeader() && p.isForHost(ip) {
			if !p.handToLinux(in, d) {
				p.Drop(d, DropNotAPort)
			}
			return true
		}
		held := p.heldFor(d)
		switch {
		case held != nil && held.Verdict == abi.HeldFiltered:
			p.note("restart", "a rule that the earlier run had learned stops it")
			p.Drop(d, DropFiltered)
		case held != nil && held.Verdict == abi.HeldReversed:
			p.note("restart", "the earlier run's route to the source does not allow it here")
			p.Drop(d, DropReversePath)
		default:
			return false
		}
		return true
	})
}

var heldBlackhole = Route{action: Blackhole}

// routeInHold returns the route of a packet, given this run's. The earlier
// run's comes first, unless this run has a blackhole that it had not.
func (p *Pipeline) routeInHold(d Desc, ip packet.IP, ours *Route) *Route {
	held := p.heldFor(d)
	if held == nil || ours.Discards() && p.hold.Contains(ip.Destination()) {
		return ours
	}
	if held.Verdict == abi.HeldBlackhole {
		p.note("restart", "the earlier run's route discards it")
		return &heldBlackhole
	}
	out := p.ByIndex[int(held.Ifindex)]
	if held.Verdict != abi.HeldForward || out == nil {
		return ours
	}
	p.note("restart", "by the earlier run's route")
	p.heldHop[0] = Hop{Adjacency: out.towards(held.MAC), Out: out}
	p.heldRoute = Route{Hops: p.heldHop[:], Tracked: out.Tracked}
	if int(held.MTU) < out.MTU {
		p.heldRoute.mtu = int(held.MTU)
	}
	return &p.heldRoute
}
