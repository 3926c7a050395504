package ospf

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
)

// stranger is a sender whose packets we refuse, kept to tell the operator why.
type stranger struct {
	id, addr ID
	problem  string
	until    instant
}

// Receive handles the payload of an IP packet (RFC 2328 8.2). It keeps no
// reference to the payload.
func (r *Router) Receive(now time.Time, name string, src, dst ID, payload []byte) {
	r.setTime(now)
	i := r.byName[name]
	if i == nil || !i.speaks() || r.announcing() || src == i.addr || src == 0 {
		r.counters.Ignored["not_listening"]++
		return
	}
	if dst != wire.AllSPFRouters && dst != i.addr && (dst != wire.AllDRouters || !i.designated()) {
		r.counters.Ignored["not_for_us"]++
		return
	}
	p, err := wire.Decode(payload)
	if err != nil {
		r.countMalformed(err)
		return
	}
	r.counters.Received[p.Type.String()]++
	if !i.admits(src, &p, payload) {
		return
	}
	n := i.neighbor(p.Router, src)
	var seq uint32
	if p.AuthType == wire.AuthCryptographic {
		if _, seq = wire.CryptoFields(payload); n != nil && seq < n.cryptoSeq {
			i.refuse(src, &p, "replay", "authentication failed: their cryptographic sequence number fell")
			return
		}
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
		n.cryptoSeq = seq
	}
	i.runScheduled()
}

func (r *Router) countMalformed(err error) {
	reason, _ := errors.AsType[wire.Malformed](err)
	r.counters.Malformed[string(reason)]++
}

// admits makes the checks that are common to all packet types.
func (i *iface) admits(src ID, p *wire.Packet, payload []byte) bool {
	switch {
	case p.Area != i.area.ID:
		i.refuse(src, p, "area", fmt.Sprintf("area mismatch: theirs is %v, ours is %v", p.Area, i.area.ID))
	case !i.config.pointToPoint() && !i.onSubnet(src) && !i.follow(src, p, payload):
		i.refuse(src, p, "subnet", fmt.Sprintf("subnet mismatch: their address is outside %v", i.address().Masked()))
	case p.Router == i.r.id || p.Router == 0:
		i.refuse(src, p, "router_id", fmt.Sprintf("their router ID is %v: each router needs its own, other than 0.0.0.0", p.Router))
	default:
		problem := i.config.authenticate(i.r.wall, p.AuthType, payload)
		if problem == "" {
			return true
		}
		i.refuse(src, p, "authentication", problem)
	}
	return false
}

// refuse counts a packet that does not fit our configuration, and remembers
// the problem. Each place in the list logs at most once until it expires.
func (i *iface) refuse(src ID, p *wire.Packet, reason, problem string) {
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
// address on others.
func (i *iface) neighbor(id, src ID) *neighbor {
	byID := i.config.pointToPoint()
	for _, n := range i.neighbors {
		if byID && n.id == id || !byID && n.addr == src {
			return n
		}
	}
	return nil
}
