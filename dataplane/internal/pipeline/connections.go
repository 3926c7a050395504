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
	// others collects the packets that the stage does not forward.
	others []Desc
	room   [BatchSize]Desc
	// sink takes loads that are made only to fill the cache.
	sink uint64
}

// forwardConnections returns the packets that are for the later steps.
func (p *Pipeline) forwardConnections(in *Interface, batch []Desc) []Desc {
	if p.Connections != nil {
		p.hashing = false
		n4, n6, odd := p.parse(batch, 0)
		p.connections.others = append(p.connections.room[:0], odd...)
		p.forward4(in, p.v4.descs[:n4])
		p.forward6(in, p.v6.descs[:n6])
		p.hashing, batch = p.multipath || in.edge, p.connections.others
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

// guessSlots looks some hashes up. Each pass is short, so that the processor overlaps the cache misses of many packets.
func (p *Pipeline) guessSlots(n int) []uint32 {
	table, hashes, slots := p.Connections, p.connections.hashes[:n], p.connections.slots[:n]
	for i, hash := range hashes {
		slots[i] = table.Home(hash)
	}
	for i, hash := range hashes {
		slots[i] = table.Guess(hash, slots[i])
	}
	var sink uint64
	for _, slot := range slots {
		r, _ := table.At(slot)
		sink += r.First[0]
	}
	p.connections.sink = sink
	return slots
}

func (p *Pipeline) forward4(in *Interface, batch []Desc) {
	base, table, c := p.base(), p.Connections, &p.connections
	for i, d := range batch {
		addrs, rest := frameAt(base, d).Tuple4()
		c.hashes[uint8(i)] = conntable.Hash4(table.Salt(), addrs, rest)
	}
	slots, n := p.guessSlots(len(batch)), 0
	for i, d := range batch {
		f := frameAt(base, d)
		addrs, rest := f.Tuple4()
		r, own := table.At(slots[i])
		if slots[i] == 0 || r.First[own&1] != addrs || r.Rest[own&1] != rest || !f.IsMidStream4(d.Len) {
			c.others = append(c.others, d)
			continue
		}
		batch[n], slots[n] = d, slots[i]
		p.dst4[uint8(n)] = fib.Addr4(bits.ReverseBytes32(uint32(r.First[own&1^1])))
		n++
	}
	p.Table.Lookup4(p.dst4[:n], p.answers[:n])
	sent := 0
	for i, d := range batch[:n] {
		r, own := table.At(slots[i])
		a := p.nextHopOf(in, d, r, own, p.answers[uint8(i)])
		if a == nil {
			c.others = append(c.others, d)
			continue
		}
		f := frameAt(base, d)
		f.Translate4(r.First[own&1^1], r.Rest[own&1^1])
		f.DecrementTTL4()
		f.SetMACs(a.MACs0, a.MACs1)
		batch[sent], p.slots[uint8(sent)] = d, a.Slot
		sent++
	}
	p.sendTranslated(batch[:sent])
}

func (p *Pipeline) forward6(in *Interface, batch []Desc) {
	table, c := p.Connections, &p.connections
	for i, d := range batch {
		tuple := tupleOf(p.Frame(d))
		c.hashes[i] = tuple.Hash(table.Salt())
	}
	slots, n := p.guessSlots(len(batch)), 0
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
