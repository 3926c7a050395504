package ospf

import (
	"fmt"
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
)

func (a *area) options() uint8 {
	if a.Stub {
		return 0
	}
	return wire.OptionE
}

// hello returns our Hello (RFC 2328 9.5).
func (i *iface) hello() wire.Hello {
	h := wire.Hello{
		Mask: i.mask, Options: i.area.options(), Priority: i.config.priority(), DR: i.dr, BDR: i.bdr,
		Interval: uint16(i.config.hello() / time.Second), Dead: uint32(i.config.dead() / time.Second),
	}
	if i.unnumbered() {
		h.Mask = 0
	}
	for _, n := range i.neighbors {
		h.Neighbors = append(h.Neighbors, n.id)
	}
	return h
}

// helloSoon tells the neighbours of a change without waiting out the interval.
func (i *iface) helloSoon() { i.helloAt = min(i.helloAt, max(i.r.now, i.lastHello+helloGap)) }

// leave takes a working interface down. A last Hello that lists nobody spares
// the neighbours the dead interval.
func (i *iface) leave(reason string) {
	if i.speaks() {
		h := i.hello()
		h.Neighbors, h.Priority, h.DR, h.BDR = nil, 0, 0, 0
		i.send(wire.AllSPFRouters, &wire.Packet{Type: wire.TypeHello, Hello: h})
	}
	i.down(reason)
}

// helloMismatch compares a Hello's parameters with ours.
func (i *iface) helloMismatch(h wire.Hello) (reason, problem string) {
	hello, dead := time.Duration(h.Interval)*time.Second, time.Duration(h.Dead)*time.Second
	kind := func(options uint8) string {
		if options&wire.OptionE == 0 {
			return "a stub area"
		}
		return "an ordinary area"
	}
	switch {
	case !i.config.pointToPoint() && h.Mask != i.mask:
		return "subnet", fmt.Sprintf("mask mismatch: theirs is %v, ours is %v", h.Mask, i.mask)
	case hello != i.config.hello():
		return "timers", fmt.Sprintf("hello interval mismatch: theirs is %v, ours is %v", hello, i.config.hello())
	case dead != i.config.dead():
		return "timers", fmt.Sprintf("dead interval mismatch: theirs is %v, ours is %v", dead, i.config.dead())
	case h.Options&wire.OptionN != 0:
		return "area", "area type mismatch: theirs is an NSSA, which is not supported"
	case h.Options&wire.OptionE != i.area.options():
		return "area", fmt.Sprintf("area type mismatch: theirs is %s, ours is %s", kind(h.Options), kind(i.area.options()))
	}
	return "", ""
}

// receiveHello is RFC 2328 10.5. It takes the sender if that is known already,
// and returns it unless the Hello was refused.
func (i *iface) receiveHello(n *neighbor, src ID, p *wire.Packet) *neighbor {
	h := p.Hello
	if reason, problem := i.helloMismatch(h); reason != "" {
		i.refuse(src, p, reason, problem)
		return nil
	}
	heard := candidate{p.Router, src, h.Priority, h.DR, h.BDR}
	if n == nil {
		if len(i.neighbors) >= maxNeighbors {
			i.refuse(src, p, "too_many_neighbors", fmt.Sprintf("the interface has reached its limit of %d neighbours", maxNeighbors))
			return nil
		}
		n = &neighbor{i: i, r: i.r, candidate: heard, ddSeq: uint32(i.r.wall.UnixMilli())}
		i.neighbors = append(i.neighbors, n)
	}
	i.strangers = slices.DeleteFunc(i.strangers, func(s stranger) bool { return s.addr == src })
	if n.id != heard.id {
		n.setState(nbrDown, "router ID changed")
	}
	old := n.candidate
	if n.helped() { // it keeps its role, which it may have forgotten
		heard, h.Priority, h.DR, h.BDR = old, old.priority, old.dr, old.bdr
	}
	n.candidate, n.deadAt = heard, i.r.now+i.config.dead()
	if old.addr != src {
		i.r.linksStale = true
	}
	twoWay := slices.Contains(h.Neighbors, i.r.id)
	if n.state == nbrDown || !twoWay && n.state > nbrInit {
		n.setState(nbrInit, "their Hello does not list us")
		i.helloSoon()
	}
	if !twoWay {
		return n
	}
	i.adoptRoles(h)
	n.twoWayReceived()
	isDR, isBDR := h.DR == src, h.BDR == src
	if i.state == ifWaiting && (isBDR || isDR && h.BDR == 0) {
		i.elect() // BackupSeen
	} else if old.priority != h.Priority || isDR != (old.dr == src) || isBDR != (old.bdr == src) {
		i.electionDue = true
	}
	return n
}
