package ospf

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
)

func (a *area) options() wire.Options { return a.kind() | a.db.r.dialect.forwarding }

// hello returns our Hello (RFC 2328 9.5).
func (i *iface) hello() wire.Hello {
	h := wire.Hello{
		Mask: i.mask(), InterfaceID: i.interfaceID, Options: i.area.options(),
		Priority: i.config.priority(), DR: i.dr, BDR: i.bdr,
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
		i.send(i.r.allRouters, &wire.Packet{Type: wire.TypeHello, Hello: h})
	}
	i.down(reason)
}

func kindName(kind wire.Options) string {
	switch kind {
	case 0:
		return "a stub area"
	case wire.OptionE:
		return "an ordinary area"
	}
	return "an NSSA"
}

// helloMismatch compares a Hello's parameters with ours.
func (i *iface) helloMismatch(h wire.Hello) (reason, problem string) {
	hello, dead := time.Duration(h.Interval)*time.Second, time.Duration(h.Dead)*time.Second
	kind := h.Options & (wire.OptionE | wire.OptionN)
	switch {
	case !i.config.pointToPoint() && h.Mask != i.mask():
		return "subnet", fmt.Sprintf("mask mismatch: theirs is %v, ours is %v", h.Mask, i.mask())
	case hello != i.config.hello():
		return "timers", fmt.Sprintf("hello interval mismatch: theirs is %v, ours is %v", hello, i.config.hello())
	case dead != i.config.dead():
		return "timers", fmt.Sprintf("dead interval mismatch: theirs is %v, ours is %v", dead, i.config.dead())
	case kind != i.area.kind():
		return "area", fmt.Sprintf("area type mismatch: theirs is %s, ours is %s", kindName(kind),
			kindName(i.area.kind()))
	}
	return "", ""
}

// receiveHello is RFC 2328 10.5. It takes the sender if that is known already,
// and returns it unless the Hello was refused.
func (i *iface) receiveHello(n *neighbor, src netip.Addr, p *wire.Packet) *neighbor {
	h := p.Hello
	if reason, problem := i.helloMismatch(h); reason != "" {
		i.refuse(src, p, reason, problem)
		return nil
	}
	heard := candidate{p.Router, i.r.dialect.alias(p.Router, src), h.Priority, h.DR, h.BDR}
	if n == nil {
		if len(i.neighbors) >= maxNeighbors {
			i.refuse(src, p, "too_many_neighbors", fmt.Sprintf("the interface has reached its limit of %d neighbours", maxNeighbors))
			return nil
		}
		n = &neighbor{i: i, r: i.r, candidate: heard, addr: src, ddSeq: uint32(i.r.wall.UnixMilli())}
		i.neighbors = append(i.neighbors, n)
	}
	// The sender may have mended its mistake by taking another address.
	i.strangers = slices.DeleteFunc(i.strangers, func(s stranger) bool {
		return s.addr == src || s.id == p.Router && n.state == nbrDown
	})
	if n.id != heard.id {
		n.setState(nbrDown, "router ID changed")
	}
	old := n.candidate
	if n.helped() { // it keeps its role, which it may have forgotten
		heard, h.Priority, h.DR, h.BDR = old, old.priority, old.dr, old.bdr
		src, h.InterfaceID = n.addr, n.interfaceID
	}
	n.candidate, n.deadAt = heard, i.r.now+i.config.dead()
	if n.addr != src || n.interfaceID != h.InterfaceID {
		n.addr, n.interfaceID, i.r.linksStale = src, h.InterfaceID, true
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
	isDR, isBDR := h.DR == n.alias, h.BDR == n.alias
	if i.state == ifWaiting && (isBDR || isDR && h.BDR == 0) {
		i.elect() // BackupSeen
	} else if old.priority != h.Priority || isDR != (old.dr == n.alias) || isBDR != (old.bdr == n.alias) {
		i.electionDue = true
	}
	return n
}
