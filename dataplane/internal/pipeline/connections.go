package pipeline

import (
	"math/bits"
	"slices"

	"carom/dataplane/internal/packet"
	"carom/fib"
	"carom/internal/traffic/conntable"
)

// The traffic of a tracked port is Linux's, in both directions, because the host's rules could
// touch it. The exception is the connections in State.Connections, which those rules have accepted.
// This stage forwards their packets as Linux would translate them. A packet that needs anything
// more, such as an ICMP error or a neighbour, goes to Linux unchanged.

// connectionBatch is the stage's room. Each array has a place for each parsed packet of one family.
type connectionBatch struct {
	hashes [BatchSize]uint64
	slots  [BatchSize]uint32
	// places are what to fetch: first in the index, and then among the records.
	places  [BatchSize]uint32
	matches [BatchSize]match
	// others collects the packets that the stage does not forward.
	others []Desc
	room   [BatchSize]Desc
}

// match is what an IPv4 packet needs of its connection: the other direction's tuple, and the way out.
type match struct {
	addrs, rest uint64
	out, slot   uint32
	// used means that the connection has that mark already.
	used bool
}

// exit is a group's only next hop, if a connection's packet needs no closer look there. Otherwise no packet fits it.
type exit struct {
	Adjacency
	ifindex uint32
}

func (s *Snapshot) compileExits() {
	if !s.tracks {
		return
	}
	s.exits = make([]exit, len(s.Routes))
	for id := range s.Routes {
		if g := &s.Routes[id]; len(g.Hops) == 1 && !g.Slow && g.Hops[0].Out.Out == nil && s.claims == nil {
			s.exits[id] = exit{g.Hops[0].Adjacency, uint32(g.Hops[0].Out.Index)}
		}
	}
}

// forwardConnections returns the packets that are for the later steps.
func (p *Pipeline) forwardConnections(in *Interface, batch []Desc) []Desc {
	if p.Connections != nil {
		// A connection's packet needs no flow hash.
		hashing := p.hashing
		p.hashing = false
		n4, n6, odd := p.parse(batch, 0)
		p.hashing = hashing
		p.connections.others = append(p.connections.room[:0], odd...)
		p.forward4(in, p.v4.descs[:n4])
		p.forward6(in, p.v6.descs[:n6])
		batch = p.connections.others
	}
	return slices.DeleteFunc(batch, func(d Desc) bool { return p.leaveToLinux(in, d) })
}

// leaveToLinux reports whether a packet that the stage has not forwarded is Linux's, and then gives it back.
func (p *Pipeline) leaveToLinux(in *Interface, d Desc) bool {
	if !p.payload(d).HasHeader() {
		return false
	}
	// Linux must see how a connection ends, up to the last acknowledgement.
	if f := p.Frame(d); p.Connections != nil && f.OpensOrCloses(d.Len) {
		if r, _ := p.Connections.Find(tupleOf(f)); r != nil {
			r.Ended.Store(true)
		}
	}
	if !in.Tracked && !p.isForHost(p.IP(d)) {
		return false
	}
	p.note("connection", "Linux's rules decide on it")
	if !p.handToLinux(in, d) {
		p.Drop(d, DropNotAPort)
	}
	return true
}

func tupleOf(f *packet.Frame) (t conntable.Tuple) {
	if f.Is4() {
		t.Addrs[0], t.Rest = f.Tuple4()
	} else {
		t.Addrs, t.Rest = f.Tuple6()
	}
	return t
}

// guessSlots looks some hashes up, and asks for the memory of their records.
func (p *Pipeline) guessSlots(from, to int) {
	table, c := p.Connections, &p.connections
	for i := from; i < to; i++ {
		hash := c.hashes[uint8(i)]
		slot := table.Guess(hash, table.Home(hash))
		c.slots[uint8(i)], c.places[uint8(i)] = slot, conntable.NumberOf(slot)
	}
	table.FetchRecords(c.places[from:to])
}

// forward4 takes a packet through three steps to find its connection. Each
// step runs some packets behind the one before, so that the memory has time to answer.
func (p *Pipeline) forward4(in *Interface, batch []Desc) {
	const stride, lag = 16, 32
	n, found := len(batch), 0
	for at := 0; at < n+2*lag; at += stride {
		if at < n {
			p.hashTuples4(batch, at, min(at+stride, n))
		}
		if from := at - 2*lag; from >= 0 {
			found = p.match4(in, batch, from, min(from+stride, n), found)
		}
		if from := at - lag; from >= 0 && from < n {
			p.guessSlots(from, min(from+stride, n))
		}
	}
	p.Table.Lookup4(p.dst4[:found], p.answers[:found])
	p.sendTranslated(batch[:p.translate4(in, batch[:found])])
}

func (p *Pipeline) hashTuples4(batch []Desc, from, to int) {
	base, table, c := p.base(), p.Connections, &p.connections
	for i := from; i < to; i++ {
		addrs, rest := frameAt(base, batch[i]).Tuple4()
		hash := conntable.Hash4(table.Salt(), addrs, rest)
		c.hashes[uint8(i)], c.places[uint8(i)] = hash, table.PlaceOf(hash)
	}
	table.FetchSlots(c.places[from:to])
}

// match4 moves the packets that have a connection to those found, at the front, and returns their new number.
func (p *Pipeline) match4(in *Interface, batch []Desc, from, to, found int) int {
	base, table, c := p.base(), p.Connections, &p.connections
	for i := from; i < to; i++ {
		d, slot := batch[i], c.slots[uint8(i)]
		f := frameAt(base, d)
		addrs, rest := f.Tuple4()
		r, own := table.At(slot)
		way := r.Way(own)
		differences := (r.First[own&1] ^ addrs) | (r.Rest[own&1] ^ rest) | uint64(way.In^uint32(in.Index))
		if slot == 0 || differences != 0 || r.Ended.Load() || !f.IsMidStream4(d.Len) {
			c.others = append(c.others, d)
			continue
		}
		other := r.First[own&1^1]
		batch[found], c.matches[uint8(found)] = d, match{other, r.Rest[own&1^1], way.Out, slot, r.Used.Load()}
		p.dst4[uint8(found)] = fib.Addr4(bits.ReverseBytes32(uint32(other)))
		found++
	}
	return found
}

// translate4 rewrites the found packets that can leave, moves them to the front, and returns their number.
func (p *Pipeline) translate4(in *Interface, batch []Desc) (sent int) {
	base, exits, c := p.base(), p.exits, &p.connections
	for i, d := range batch {
		m, id := &c.matches[uint8(i)], p.answers[uint8(i)]
		a := &exits[id].Adjacency
		if !m.used || exits[id].ifindex != m.out || d.Len-packet.EthLen > uint32(a.MTU) {
			r, own := p.Connections.At(m.slot)
			a = p.nextHopOf(in, d, r, own, id)
		}
		if a == nil {
			c.others = append(c.others, d)
			continue
		}
		f := frameAt(base, d)
		f.Translate4(m.addrs, m.rest)
		f.SetMACs(a.MACs0, a.MACs1)
		batch[sent], p.slots[uint8(sent)] = d, a.Slot
		sent++
	}
	return sent
}

func (p *Pipeline) forward6(in *Interface, batch []Desc) {
	table, c := p.Connections, &p.connections
	for i, d := range batch {
		tuple := tupleOf(p.Frame(d))
		c.hashes[i] = tuple.Hash(table.Salt())
		c.places[i] = table.PlaceOf(c.hashes[i])
	}
	table.FetchSlots(c.places[:len(batch)])
	p.guessSlots(0, len(batch))
	slots, n := c.slots[:len(batch)], 0
	for i, d := range batch {
		r, own := table.At(slots[i])
		if slots[i] == 0 || r.Tuple(own) != tupleOf(p.Frame(d)) || !p.Frame(d).IsMidStream6(d.Len) {
			c.others = append(c.others, d)
			continue
		}
		other := r.Tuple(own ^ 1)
		batch[n], slots[n] = d, slots[i]
		p.dst6[n] = fib.Addr6{Hi: bits.ReverseBytes64(other.Addrs[0]), Lo: bits.ReverseBytes64(other.Addrs[1])}
		n++
	}
	p.Table.Lookup6(p.dst6[:n], p.answers[:n])
	sent := 0
	for i, d := range batch[:n] {
		r, own := table.At(slots[i])
		a := p.nextHopOf(in, d, r, own, p.answers[i])
		if a == nil {
			c.others = append(c.others, d)
			continue
		}
		f, other := p.Frame(d), r.Tuple(own^1)
		f.Translate6(other.Addrs, other.Rest)
		f.DecrementHopLimit6()
		f.SetMACs(a.MACs0, a.MACs1)
		batch[sent], p.slots[sent] = d, a.Slot
		sent++
	}
	p.sendTranslated(batch[:sent])
}

func (p *Pipeline) sendTranslated(batch []Desc) {
	if p.trace != nil && len(batch) > 0 {
		p.note("connection", "leaves by "+p.BySlot[p.slots[0]].Name+" as "+p.IP(batch[0]).Describe())
	}
	p.Counters.events[EventAccelerated].Add(len(batch))
	p.distribute(batch, p.slots[:len(batch)])
}

// nextHopOf returns where a packet of a connection goes by its route, or nil if that is for Linux to say.
// The host's rules have accepted the connection only between the two interfaces of its way.
func (p *Pipeline) nextHopOf(in *Interface, d Desc, r *conntable.Record, own conntable.Direction, id fib.Group) *Adjacency {
	way, g := r.Way(own), &p.Routes[id]
	if int(way.In) != in.Index || r.Ended.Load() || len(g.Hops) == 0 || g.Slow {
		return nil
	}
	next := &g.Hops[0]
	if len(g.Hops) > 1 {
		next = hopBy(g.Hops, int(way.Out), p.Frame(d).Hash(d.Len, p.salt))
	}
	if next.Out.Index != int(way.Out) || next.Out.Out != nil {
		return nil
	}
	a := &next.Adjacency
	if a.MTU == 0 {
		a = p.attachedHost(next, r.Translated(own))
	}
	if d.Len-packet.EthLen > uint32(a.MTU) || p.claims != nil && p.claimsTuple(r.Translated(own)) {
		return nil
	}
	if !r.Used.Load() {
		r.Used.Store(true)
	}
	return a
}

// hopBy returns a flow's hop if that leaves by an interface, and else the first that does. If none does, it returns any.
func hopBy(hops []Hop, ifindex int, hash uint64) *Hop {
	next := pick(hops, hash)
	for i := 0; next.Out.Index != ifindex && i < len(hops); i++ {
		next = &hops[i]
	}
	return next
}

// attachedHost is resolve, for a packet that is not translated yet.
func (p *Pipeline) attachedHost(next *Hop, translated conntable.Tuple) *Adjacency {
	if next.Via.IsValid() {
		return &next.Adjacency
	}
	return p.useHost(next.Out.Slot, fib.From6(translated.Destination().Addr()))
}

func (s *Snapshot) claimsTuple(t conntable.Tuple) bool {
	from, to := t.Source(), t.Destination()
	return s.claimed(packet.Flow{
		Source: from.Addr(), Destination: to.Addr(), Protocol: t.Protocol(), SourcePort: from.Port(), DestinationPort: to.Port(),
	})
}
