package ospf

import (
	"fmt"
	"slices"

	"carom/control/internal/ospf/wire"
)

// The database exchange of RFC 2328 10.6 to 10.9.

func (i *iface) describedMTU() uint16 { return uint16(min(i.link.MTU, 0xffff)) }

func mtuMismatch(theirs, ours uint16) string {
	return fmt.Sprintf("MTU mismatch: theirs is %d, ours is %d", theirs, ours)
}

func (n *neighbor) description(flags uint8, headers []wire.Header) *wire.Packet {
	if n.master {
		flags |= wire.FlagMaster
	}
	return &wire.Packet{Type: wire.TypeDescription, Headers: headers, Description: wire.Description{
		Options: n.i.area.options() | n.r.dialect.exchange, Flags: flags, Seq: n.ddSeq,
	}}
}

// sendDescription sends or repeats lastSent, with the MTU as it is now.
func (n *neighbor) sendDescription() {
	n.lastSent.Description.MTU = n.i.describedMTU()
	n.i.send(n.destination(), n.lastSent)
	if n.describeAt = never; n.master {
		n.describeAt = n.r.now + n.i.config.retransmit()
	}
}

func (n *neighbor) describeNext() {
	var headers []wire.Header
	room := (n.i.room() - wire.DescriptionLen) / wire.LSAHeaderLen
	for ; len(n.summary) > 0 && len(headers) < room; n.summary = n.summary[1:] {
		key := n.summary[0]
		if e := n.i.database(key.Scope()).entries[key]; e != nil {
			headers = append(headers, e.header(n.r.now))
		}
	}
	var flags uint8
	if len(n.summary) > 0 {
		flags = wire.FlagMore
	}
	n.lastSent = n.description(flags, headers)
	n.sendDescription()
}

func (n *neighbor) receiveDescription(p *wire.Packet) {
	d := p.Description
	n.mtu = d.MTU
	if ours := n.i.describedMTU(); d.MTU > ours && !n.i.config.MTUIgnore {
		n.r.counters.Refused["mtu"]++
		if n.problem == "" {
			n.r.log.Warn("OSPF MTU mismatch", "interface", n.i.name, "neighbor", n.id.String(), "theirs", d.MTU, "ours", ours)
		}
		n.problem = mtuMismatch(d.MTU, ours)
		return
	}
	d.MTU, d.Flags = 0, d.Flags&(wire.FlagInit|wire.FlagMore|wire.FlagMaster)
	d.Options &= wire.OptionE | wire.OptionO // the L bit of RFC 5613 may come and go
	n.twoWayReceived()
	n.i.runScheduled()
	expected := n.ddSeq
	if !n.master {
		expected++
	}
	switch {
	case n.state < nbrExStart:
	case n.state == nbrExStart:
		n.negotiate(d, p.Headers)
	case d == n.lastReceived:
		if !n.master {
			n.sendDescription()
		}
	case n.state > nbrExchange || d.Flags&wire.FlagInit != 0:
		n.restartExchange("they began a new exchange")
	case (d.Flags&wire.FlagMaster != 0) == n.master:
		n.restartExchange("they changed sides as master or slave")
	case d.Options != n.lastReceived.Options:
		n.restartExchange("their options changed")
	case d.Seq != expected:
		n.restartExchange("a description came out of sequence")
	case len(n.requestOrder) >= 4*n.r.config.maxLSAs():
		n.problem = n.r.databaseFull() // as if lost: it comes again
	default:
		n.acceptDescription(d, p.Headers)
	}
}

func (n *neighbor) negotiate(d wire.Description, headers []wire.Header) {
	opening := d.Flags == wire.FlagInit|wire.FlagMore|wire.FlagMaster && len(headers) == 0
	switch {
	case opening && n.id > n.r.id:
		n.master = false
	case opening:
		// They have only now reached ExStart, and so ignored our first packet.
		n.describeAt = min(n.describeAt, n.r.now+helloGap)
		return
	case d.Flags&(wire.FlagInit|wire.FlagMaster) != 0 || d.Seq != n.ddSeq || n.id > n.r.id:
		return
	}
	n.lastReceived, n.requests, n.problem = d, map[wire.Key]wire.Header{}, ""
	n.setState(nbrExchange, "negotiation done")
	for _, scope := range []wire.Scope{wire.ScopeArea, wire.ScopeLink, wire.ScopeAS} {
		for _, e := range n.i.database(scope).sorted() {
			if !n.hears(e.Type()) {
				continue
			}
			// FRR 8's ospf6d stays in Loading if it has to ask for our grace-LSA, so that is sent unasked.
			if e.live() && (e.Type() != wire.TypeGrace || !e.ours) {
				n.summary = append(n.summary, e.Key)
			} else {
				n.expectAck(e)
			}
		}
	}
	n.acceptDescription(d, headers)
}

func (n *neighbor) acceptDescription(d wire.Description, headers []wire.Header) {
	n.lastReceived = d
	for _, h := range headers {
		db := n.i.databaseOf(h.Key)
		if db == nil {
			n.restartExchange(fmt.Sprintf("they described an LSA of type %v, which this area does not carry",
				h.TypeName()))
			return
		}
		if e := db.entries[h.Key]; e == nil || h.Compare(e.header(n.r.now)) > 0 {
			n.requests[h.Key], n.requestOrder = h, append(n.requestOrder, h.Key)
		}
	}
	theyAreDone := d.Flags&wire.FlagMore == 0
	weAreDone := func() bool { return n.lastSent.Description.Flags&wire.FlagMore == 0 }
	if n.master {
		n.ddSeq++
		if !theyAreDone || !weAreDone() {
			n.describeNext()
			return
		}
	} else {
		n.ddSeq = d.Seq
		if n.describeNext(); !theyAreDone || !weAreDone() {
			return
		}
	}
	n.describeAt, n.summary = never, nil
	n.setState(nbrLoading, "exchange done")
	n.finishLoading()
}

func (n *neighbor) finishLoading() {
	if n.state == nbrLoading && len(n.requests) == 0 {
		n.requests, n.requestOrder, n.asked, n.requestAt = nil, nil, nil, never
		n.setState(nbrFull, "loading done")
	}
}

// sendRequests keeps one request outstanding (RFC 2328 10.9).
func (n *neighbor) sendRequests() {
	answered := func(key wire.Key) bool { _, ok := n.requests[key]; return !ok }
	if n.asked = slices.DeleteFunc(n.asked, answered); len(n.asked) > 0 && n.r.now < n.requestAt {
		return
	}
	for room := n.i.room() / wire.RequestLen; len(n.requestOrder) > 0 && len(n.asked) < room; n.requestOrder = n.requestOrder[1:] {
		if key := n.requestOrder[0]; !answered(key) {
			n.asked = append(n.asked, key)
		}
	}
	if n.requestAt = never; len(n.asked) > 0 {
		n.i.send(n.destination(), &wire.Packet{Type: wire.TypeRequest, Requests: n.asked})
		n.requestAt = n.r.now + n.i.config.retransmit()
	}
}

func (n *neighbor) receiveRequest(keys []wire.Key) {
	for _, key := range keys {
		db := n.i.databaseOf(key)
		if db == nil || db.entries[key] == nil {
			n.restartExchange("they asked for an LSA that we do not have")
			return
		}
		n.updates.add(db.entries[key])
	}
}
