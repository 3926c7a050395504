package ospf

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
)

// stranger is a sender whose packets we refuse, kept to tell the operator why.
type stranger struct {
	id      ID
	addr    netip.Addr
	problem string
	until   instant
}

// Receive handles the payload of an IP packet (RFC 2328 8.2). It keeps no
// reference to the payload.
func (r *Router) Receive(now time.Time, name string, d wire.Datagram) {
	r.setTime(now)
	i, src := r.byName[name], d.Src
	if i == nil || !i.speaks() || r.announcing() || src == i.addr() || src.IsUnspecified() {
		r.counters.Ignored["not_listening"]++
		return
	}
	if d.Dst != r.allRouters && d.Dst != i.addr() && (d.Dst != r.allDesignated || !i.designated()) {
		r.counters.Ignored["not_for_us"]++
		return
	}
	p, err := r.dialect.Decode(d)
	if err != nil {
		r.countMalformed(err)
		return
	}
	if p.Instance != 0 {
		r.counters.Ignored["other_instance"]++
		return
	}
	r.counters.Received[p.Type.String()]++
	if !i.admits(d, &p) {
		return
	}
	n := i.neighbor(p.Router, src)
	if n != nil && n.replayed(&p) {
		i.refuse(src, &p, "replay", "authentication failed: their cryptographic sequence number fell")
		return
	}
	switch {
	case p.Type == wire.TypeHello:
		n = i.receiveHello(n, src, &p)
	case n == nil || n.id != p.Router:
		r.counters.Ignored["unknown_neighbor"]++
		return
	case p.Type == wire.TypeDescription:
		n.receiveDescription(&p)
	case n.state < nbrExchange:
		r.counters.Ignored["not_adjacent"]++
	case p.Type == wire.TypeRequest:
		n.receiveRequest(p.Requests)
	case p.Type == wire.TypeUpdate:
		n.receiveUpdate(p.LSAs)
	case p.Type == wire.TypeAck:
		n.receiveAck(p.Headers)
	}
	if n != nil {
		*n.lastSequence(p.Type) = p.Sequence
	}
	i.runScheduled()
}

func (r *Router) countMalformed(err error) {
	reason, _ := errors.AsType[wire.Malformed](err)
	r.counters.Malformed[string(reason)]++
}

// admits makes the checks that are common to all packet types.
func (i *iface) admits(d wire.Datagram, p *wire.Packet) bool {
	switch src := d.Src; {
	case p.Area != i.area.ID:
		i.refuse(src, p, "area", fmt.Sprintf("area mismatch: theirs is %v, ours is %v", p.Area, i.area.ID))
	case src.Is6() && !src.IsLinkLocalUnicast():
		i.refuse(src, p, "subnet", "they do not send from a link-local address")
	case i.r.dialect.perSubnet && !i.config.pointToPoint() && !i.own.Contains(src) && !i.follow(d, p):
		i.refuse(src, p, "subnet", fmt.Sprintf("subnet mismatch: their address is outside %v", i.address().Masked()))
	case p.Router == i.r.id || p.Router == 0:
		i.refuse(src, p, "router_id", fmt.Sprintf("their router ID is %v: each router needs its own, other than 0.0.0.0", p.Router))
	default:
		problem := i.authenticate(d, p)
		if problem == "" {
			return true
		}
		i.refuse(src, p, "authentication", problem)
	}
	return false
}

// refuse counts a packet that does not fit our configuration, and remembers
// the problem. Each place in the list logs at most once until it expires.
func (i *iface) refuse(src netip.Addr, p *wire.Packet, reason, problem string) {
	i.r.counters.Refused[reason]++
	s := stranger{p.Router, src, problem, i.r.now + max(i.config.dead(), 40*time.Second)}
	i.strangers = slices.DeleteFunc(i.strangers, func(s stranger) bool { return i.r.now >= s.until })
	if at := slices.IndexFunc(i.strangers, func(s stranger) bool { return s.addr == src }); at >= 0 {
		i.strangers[at] = s
	} else if len(i.strangers) < maxStrangers {
		i.strangers = append(i.strangers, s)
		i.r.log.Warn("OSPF packet refused", "interface", i.name, "neighbor", p.Router.String(), "address", src.String(), "problem", problem)
	}
}

// neighbor finds a sender: by router ID on a point-to-point link, and by
// its alias on others.
func (i *iface) neighbor(id ID, src netip.Addr) *neighbor {
	byID, alias := i.config.pointToPoint(), i.r.dialect.alias(id, src)
	for _, n := range i.neighbors {
		if byID && n.id == id || !byID && n.alias == alias {
			return n
		}
	}
	return nil
}
