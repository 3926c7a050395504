package pipeline

import (
	"slices"

	"carom/dataplane/internal/packet"
	"carom/fib"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/filter"
)

// Where packets meet a port's Guard.

// Guard is what a port checks of transit traffic.
type Guard struct {
	// Reverse is abi.ReverseOff, ReverseLoose or ReverseStrict.
	Reverse uint8
	// In has up to abi.FiltersIn, which judge in turn after the reverse-path check.
	In  []*filter.Filter
	Out *filter.Filter
	// Learned means that the first of In has rules from neighbours, which the next run lacks until they are back.
	Learned bool
}

// ChecksIn reports whether it has anything for the way in.
func (g *Guard) ChecksIn() bool { return g.Reverse != abi.ReverseOff || len(g.In) > 0 }

// The values of Snapshot.origins that are no slot.
const (
	unrouted = MaxPorts + iota
	severalPorts
)

// compileGuards follows the routes.
func (s *Snapshot) compileGuards() {
	var reverse, out, fabricOut bool
	for _, slot := range s.Slots {
		p := s.BySlot[slot]
		p.Guard = s.Guards[p.Name]
		reverse, out, fabricOut = reverse || p.Reverse != abi.ReverseOff, out || p.Out != nil, fabricOut || p.Out != nil && p.area != nil
	}
	s.filtersOut, s.fabricFiltersOut = out, fabricOut
	// A port that only receives, such as VRRP's macvlan, can have the route to a source too.
	receivers := map[int]uint16{}
	for _, slot := range s.Slots {
		p := s.BySlot[slot]
		p.Caution = s.caution(p)
		if s.ByIndex[p.Index] == p || p.AliasOf != "" {
			receivers[p.Index] = p.Receiver.Slot
		}
	}
	for id := range s.Routes {
		s.Routes[id].filtered = slices.ContainsFunc(s.Routes[id].Hops, func(h Hop) bool { return h.Out != nil && h.Out.Out != nil })
	}
	if !reverse {
		return
	}
	s.origins, s.Origins = make([]uint16, len(s.Routes)), make([][]uint16, len(s.Routes))
	s.origins[0] = unrouted
	for id := 1; id < len(s.Groups); id++ {
		// Every next hop counts, also one that is not resolved.
		var slots []uint16
		g := s.Groups[id]
		for _, next := range g.NextHops {
			if slot, ok := receivers[next.Ifindex]; ok && !slices.Contains(slots, slot) {
				slots = append(slots, slot)
			}
		}
		switch {
		case !g.Linux && (g.Action != Forward || len(g.NextHops) == 0):
			s.origins[id], slots = unrouted, nil
		case len(slots) == 1:
			s.origins[id] = slots[0]
		default:
			s.origins[id] = severalPorts
		}
		s.Origins[id] = slots
	}
}

// Routed reports whether a group passes the loose reverse-path check.
func (s *Snapshot) Routed(id int) bool { return s.origins[id] != unrouted }

// filterIn returns the packets that a port's filters let in.
func (p *Pipeline) filterIn(in *Interface, batch []Desc) []Desc {
	for _, f := range in.In {
		batch = p.sift(f, in, batch, in.area != nil)
	}
	return batch
}

// checkSources is the reverse-path check of RFC 3704.
func (p *Pipeline) checkSources(in *Interface, batch []Desc) []Desc {
	base, n4, n6 := p.base(), p.sources4(batch), 0
	for _, d := range batch[n4:] {
		if f := frameAt(base, d); f.Is4() {
			batch[n4], p.dst4[uint8(n4)] = d, fib.Addr4(f.Source4())
			n4++
		} else {
			hi, lo := f.Source6()
			p.v6.descs[uint8(n6)], p.dst6[uint8(n6)] = d, fib.Addr6{Hi: hi, Lo: lo}
			n6++
		}
	}
	p.Table.Lookup4(p.dst4[:n4], p.answers[:n4])
	p.Table.Lookup6(p.dst6[:n6], p.answers[n4:n4+n6])
	copy(batch[n4:], p.v6.descs[:n6])
	kept := 0
	for i := 0; i < len(batch); i++ {
		end := p.firstDoubtful(in, batch, i)
		kept, i = kept+copy(batch[kept:], batch[i:end]), end
		if i < len(batch) && p.checkSource(in, batch[i], p.answers[i]) {
			batch[kept] = batch[i]
			kept++
		}
	}
	return batch[:kept]
}

// firstDoubtful returns the place of the first packet, from one on, whose source needs a closer look.
func (p *Pipeline) firstDoubtful(in *Interface, batch []Desc, i int) int {
	origins := p.origins
	switch {
	case in.Reverse == abi.ReverseLoose:
		for i < len(batch) && origins[p.answers[uint8(i)]] != unrouted {
			i++
		}
	case in.isSeveral && p.skipped != nil:
		for base, table := p.base(), p.skipped; i < len(batch); i++ {
			if origins[p.answers[uint8(i)]] != table.slotOf(frameAt(base, tagOf(batch[i]))) {
				break
			}
		}
	case in.isSeveral:
		for i < len(batch) && origins[p.answers[uint8(i)]] == p.slotOf(batch[i]) {
			i++
		}
	default:
		for i < len(batch) && origins[p.answers[uint8(i)]] == in.Slot {
			i++
		}
	}
	return i
}

// checkSource reports whether the route to a packet's source allows it, and otherwise drops it.
func (p *Pipeline) checkSource(in *Interface, d Desc, id fib.Group) bool {
	slot := in.Slot
	if in.isSeveral {
		slot = p.slotOf(d)
	}
	// During a hold the earlier run has checked by its routes, and ours are not complete.
	if slices.Contains(p.Origins[id], slot) || p.heldFor(d) != nil {
		return true
	}
	if d, ok := p.validate(p.portOf(in, d), d); ok {
		p.note("urpf", "the route to the source does not allow it here")
		p.Drop(d, DropReversePath)
	}
	return false
}

// sources4 notes the sources of the IPv4 packets that a batch starts with, and returns their number.
func (p *Pipeline) sources4(batch []Desc) int {
	base, sources := p.base(), p.dst4[:len(batch)]
	for i := range batch {
		f := frameAt(base, batch[i])
		if !f.Is4() {
			return i
		}
		sources[i] = fib.Addr4(f.Source4())
	}
	return len(batch)
}

// screen judges parsed packets by the filters of the ports that they will leave
// by. It returns those that go on, with their groups in answers, and leaves to
// the slow path any whose way out is not yet certain.
func (p *Pipeline) screen(in *Interface, batch []Desc) []Desc {
	if !p.filtersOut {
		return batch
	}
	s, kept, waiting := &p.leaving, 0, 0
	for i, d := range batch {
		id := p.answers[i]
		g := &p.Routes[id]
		var f *filter.Filter
		certain := !g.Slow && (!in.edge || g.area == nil || !p.fabricFiltersOut)
		if certain && g.filtered {
			next := &g.Hops[0]
			if len(g.Hops) > 1 {
				next = pick(g.Hops, p.Frame(d).Hash(d.Len, p.salt))
			}
			f, certain = next.Out.Out, d.Len-packet.EthLen <= uint32(p.resolve(next, p.Frame(d)).MTU)
		}
		switch {
		case !certain || f != nil && p.fabricFiltersOut && p.Frame(d).DestinationPort4() == packet.TunnelPort:
			p.slow(in, d)
		case f == nil:
			batch[kept], p.answers[kept] = d, id
			kept++
		default:
			p.facts.group[p.newRow(d)] = id
			s.descs[waiting], s.filters[waiting] = d, f
			waiting++
		}
	}
	for waiting > 0 {
		f, same, rest := s.filters[0], batch[kept:kept], 0
		for i, d := range s.descs[:waiting] {
			if s.filters[i] == f {
				same = append(same, d)
			} else {
				s.descs[rest], s.filters[rest] = d, s.filters[i]
				rest++
			}
		}
		for _, d := range p.sift(f, in, same, false) {
			row, _ := p.rowOf(d)
			p.answers[kept] = p.facts.group[row]
			kept++
		}
		waiting = rest
	}
	p.lap(lapFilter)
	return batch[:kept]
}

// leavingBatch has the packets that wait for a filter on their way out.
type leavingBatch struct {
	descs   [BatchSize]Desc
	filters [BatchSize]*filter.Filter
}

// letsOut is screen for the slow path. A packet that may yet be refused or held
// for another reason is not final: it is counted only if the filter stops it.
func (p *Pipeline) letsOut(in *Interface, d Desc, out *Interface, final bool) bool {
	var key filter.Key
	if _, ok := p.readKey(&key, d, out.area != nil); ok && !final {
		if action := out.Out.Lookup(&key, 0).Action; action == filter.Accept || action == filter.Police {
			return true
		}
	}
	return p.judge(out.Out, in, d, out.area != nil, p.Ledger.Monotonic())
}
