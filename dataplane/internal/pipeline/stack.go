package pipeline

import (
	"cmp"
	"math/bits"
	"slices"

	"carom/dataplane/internal/packet"
	"carom/internal/traffic/abi"
)

// VLANs, bonds and macvlans have no rings. Their frames come and go on wires:
// ports that an engine serves. On the way in a frame loses its tags, and on the
// way out it gets its port's, so the stages between know nothing of them.

// Identity is what marks a port's frames on a wire.
type Identity struct {
	MAC  MAC
	Tags packet.Tags
	// Port is the one that has these, and Receiver the one that receives for it.
	Port, Receiver *Interface
}

// receivers is an open-addressed hash table of a wire's identities.
type receivers []receiver

type receiver struct {
	mac  uint64
	tags packet.Tags
	port *Interface
}

const macMask = 1<<48 - 1

// vlans is a faster table for frames with one 802.1Q tag. By ID, it has a port's
// MAC address, and above that its slot with knownVLAN.
type vlans [1 << 12]uint64

const knownVLAN = 1 << 15

// slotOf returns that of the port of a tagged frame.
func (v *vlans) slotOf(tagged *packet.Frame) uint16 { return uint16(v[tagged.VLAN()] >> 48 % MaxPorts) }

// tagOf returns where a frame started before skipVLANs moved past its tag.
func tagOf(d Desc) Desc { return Desc{Addr: d.Addr - packet.TagLen} }

func (r receivers) find(mac uint64, tags packet.Tags) *receiver {
	for i := (mac ^ uint64(tags)) * 0x9e3779b97f4a7c15 >> 48; ; i++ {
		if e := &r[i&uint64(len(r)-1)]; e.mac == mac && e.tags == tags || e.port == nil {
			return e
		}
	}
}

func (s *Snapshot) compileStacks(slots map[string]uint16, x Exceptions) {
	named := func(name string) *Interface {
		if slot, ok := slots[name]; ok {
			return s.BySlot[slot]
		}
		return nil
	}
	// The stacked ports come first, so that a bond has its address before a member that is a port too.
	for _, stacked := range []bool{true, false} {
		for _, slot := range s.Slots {
			p := s.BySlot[slot]
			p.Receiver = cmp.Or(named(p.AliasOf), p)
			if p.Stacked != stacked || p.WireOnly {
				continue
			}
			if stacked {
				p.compileStack(named, p.Up && !x.Failed[p.Name])
			} else if !x.Failed[p.Name] {
				p.Identities = append(p.Identities, Identity{p.MAC, 0, p, p.Receiver})
			}
		}
	}
	for _, slot := range s.Slots {
		s.BySlot[slot].compileReceivers()
	}
}

// compileStack enters a stacked port on its wires.
func (p *Interface) compileStack(named func(string) *Interface, inService bool) {
	for _, v := range p.Stack.VLANs {
		p.Tags = p.Tags.With(v.EtherType, v.ID)
	}
	id := Identity{p.MAC, p.Tags, p, p.Receiver}
	for _, name := range p.Stack.Active {
		if wire := named(name); wire != nil && inService {
			p.Wires = append(p.Wires, wire)
			wire.Identities = append(wire.Identities, id)
		}
	}
	for _, name := range p.Stack.Wires {
		switch wire := named(name); {
		case wire == nil || slices.Contains(p.Wires, wire):
		case inService && slices.Contains(p.Stack.Listening, name):
			wire.Identities = append(wire.Identities, id)
		default:
			wire.Idle = append(wire.Idle, id)
		}
	}
}

func (wire *Interface) compileReceivers() {
	if !slices.ContainsFunc(wire.Identities, func(id Identity) bool { return id.Tags != 0 || id.Receiver != wire.Identities[0].Receiver }) {
		if len(wire.Identities) > 0 {
			wire.Receiver = wire.Identities[0].Receiver
		}
		return
	}
	wire.receivers, wire.byVLAN = make(receivers, 4<<bits.Len(uint(len(wire.Identities)))), &vlans{}
	if untagged := slices.DeleteFunc(slices.Clone(wire.Identities), func(id Identity) bool { return id.Tags != 0 }); len(untagged) > 0 &&
		!slices.ContainsFunc(untagged, func(id Identity) bool { return id.Receiver != untagged[0].Receiver }) {
		wire.untagged = untagged[0].Receiver
	}
	for _, id := range slices.Backward(wire.Identities) {
		mac, _ := packet.MACWords(id.MAC, MAC{})
		*wire.receivers.find(mac, id.Tags) = receiver{mac, id.Tags, id.Receiver}
		if vlan, ok := id.Tags.VLAN(); ok && id.Receiver != wire {
			wire.byVLAN[vlan] = mac | uint64(id.Receiver.Slot|knownVLAN)<<48
		}
	}
}

// compileTogether finds the wires whose frames can go through the stages as one batch. Their ports must have one guard.
func (s *Snapshot) compileTogether() {
	for _, slot := range s.Slots {
		wire := s.BySlot[slot]
		if wire.receivers == nil {
			continue
		}
		first := wire.Identities[0].Receiver.Guard
		differs := func(id Identity) bool {
			return id.Receiver.Reverse != first.Reverse || !slices.Equal(id.Receiver.In, first.In)
		}
		if !slices.ContainsFunc(wire.Identities, differs) {
			wire.together = &Interface{Guard: Guard{Reverse: first.Reverse, In: first.In}, isSeveral: true}
		}
	}
}

// portOf returns the port of a frame whose batch came in by in, which may stand for several. It restores
// the frame's addresses, so it is called at most once for a frame, when that leaves the batch.
func (p *Pipeline) portOf(in *Interface, d Desc) *Interface {
	if !in.isSeveral {
		return in
	}
	return p.BySlot[p.takeSlot(d)]
}

func (p *Pipeline) takeSlot(d Desc) uint16 {
	if p.skipped != nil {
		return p.settle(p.skipped, d)
	}
	return p.slotOf(d)
}

// slotOf returns that of the port of a frame from a shared wire, and changes nothing.
func (p *Pipeline) slotOf(d Desc) uint16 {
	if p.skipped != nil {
		return p.skipped.slotOf(p.Frame(tagOf(d)))
	}
	row, _ := p.rowOf(d)
	return p.facts.ingress[row]
}

// divideWire takes a batch from a wire that several ports share.
func (p *Pipeline) divideWire(wire *Interface, batch []Desc) {
	all := wire.WireFeatures | p.brought
	if untaggedPath.Covers(all) && wire.untagged != nil && len(batch) > 0 && p.Frame(batch[0]).Tags() == 0 {
		batch = p.takeUntagged(wire, batch)
		if len(batch) == 0 {
			return
		}
	}
	done, mixed := p.skipVLANs(wire.byVLAN, batch), wire.together != nil && mixedVLANPath.Covers(all)
	if done == len(batch) {
		p.skipped = wire.byVLAN
	} else {
		batch = p.untag(wire, batch, done)
	}
	p.lap(lapTags)
	if mixed {
		p.forward(wire.together, all, batch)
		p.skipped = nil
	} else {
		p.receiveByPort(batch)
	}
}

// portSorter is the room in which a batch is sorted by port.
type portSorter struct {
	slots  [BatchSize]uint16
	sorted [BatchSize]Desc
	// ports are the slots that the batch has. ends has, by slot, first a count and then a place in sorted.
	ports [BatchSize]uint16
	ends  [MaxPorts]uint16
}

// receiveByPort gives each port its frames of a batch, in their order.
func (p *Pipeline) receiveByPort(batch []Desc) {
	s, ports := &p.sorter, 0
	for i, d := range batch {
		slot := p.takeSlot(d) % MaxPorts
		if s.ends[slot] == 0 {
			s.ports[uint8(ports)] = slot
			ports++
		}
		s.slots[uint8(i)] = slot
		s.ends[slot]++
	}
	var start uint16
	for _, slot := range s.ports[:ports] {
		s.ends[slot], start = start, start+s.ends[slot]
	}
	for i, d := range batch {
		end := &s.ends[s.slots[uint8(i)]%MaxPorts]
		s.sorted[uint8(*end)] = d
		*end++
	}
	p.skipped, start = nil, 0
	p.lap(lapTags)
	for _, slot := range s.ports[:ports] {
		end := s.ends[slot]
		p.receive(p.BySlot[slot], s.sorted[start:end:end])
		s.ends[slot], start = 0, end
	}
}

// takeUntagged forwards those frames with no pass of its own over the batch, and
// returns the others, which parse has set aside.
func (p *Pipeline) takeUntagged(wire *Interface, batch []Desc) []Desc {
	bytes := 0
	if wire.untagged != wire {
		bytes = bytesIn(batch)
	}
	p.tagged = batch[:0]
	p.forward(wire.untagged, 0, batch)
	tagged := p.tagged
	p.tagged = nil
	if wire.untagged != wire {
		p.Counters.ports[wire.untagged.Slot].receive(len(batch)-len(tagged), bytes-bytesIn(tagged))
	}
	return tagged
}

// skipVLANs moves the descriptors of frames past their tags, for as long as the table has
// them, and returns how many. Writing to the frames would double its time, so settle does that.
func (p *Pipeline) skipVLANs(table *vlans, batch []Desc) int {
	if p.Kernels.lanes > 0 {
		return p.skipVLANsVector(table, batch)
	}
	base, counters := p.base(), &p.Counters.ports
	for i := range batch {
		d := &batch[i]
		f, size := frameAt(base, *d), d.Len-packet.TagLen
		first, _ := f.MACs()
		port := table[f.VLAN()]
		if int64(port) >= 0 || (port^first)<<16 != 0 || !f.HasOneVLANTag() || int32(size) < packet.EthLen {
			return i
		}
		d.Addr, d.Len = d.Addr+packet.TagLen, size
		counters[port>>48%MaxPorts].receive(1, int(size))
	}
	return len(batch)
}

// settle moves the addresses of a frame past the tag that skipVLANs skipped, and returns the slot of its port.
func (p *Pipeline) settle(table *vlans, d Desc) uint16 {
	tagged := p.Frame(tagOf(d))
	slot := table.slotOf(tagged)
	p.Frame(d).SetMACs(tagged.MACs())
	return slot
}

// untag notes each frame's port and removes its tags, after skipVLANs has done
// some. It drops those whose port has just gone.
func (p *Pipeline) untag(wire *Interface, batch []Desc, done int) []Desc {
	kept := batch[:0]
	for {
		for _, d := range batch[:done] {
			p.facts.ingress[p.newRow(d)] = p.settle(wire.byVLAN, d)
			kept = append(kept, d)
		}
		if done == len(batch) {
			return kept
		} else if d := batch[done]; p.untagAny(wire, &d) {
			kept = append(kept, d)
		} else {
			p.Drop(d, DropPortDown)
		}
		batch = batch[done+1:]
		done = p.skipVLANs(wire.byVLAN, batch)
	}
}

func (p *Pipeline) untagAny(wire *Interface, d *Desc) bool {
	first, rest := p.Frame(*d).MACs()
	tags := p.Frame(*d).Tags()
	in, size := wire.receivers.find(first&macMask, tags).port, tags.Len()
	if in == nil || d.Len < packet.EthLen+size {
		return false
	}
	d.Addr, d.Len = d.Addr+uint64(size), d.Len-size
	p.Frame(*d).SetMACs(first, rest)
	p.facts.ingress[p.newRow(*d)] = in.Slot
	if in != wire {
		p.Counters.ports[in.Slot].receive(1, int(d.Len))
	}
	return true
}

// lowered is an Adjacency with what lower would do, where that is one tag for one wire.
type lowered struct {
	// header is the 16 bytes before the EtherType, and grows how many of them the tag has.
	header    [16]byte
	MTU, Slot uint16
	grows     uint32
	// counted is the slot of a stacked port, or else MaxPorts.
	counted uint64
}

func (s *Snapshot) compileLowered() {
	lowers := func(a Adjacency) bool {
		out := s.BySlot[a.Slot]
		return a.MTU != 0 && len(out.Wires) == 1 && out.Tags.Len() == packet.TagLen
	}
	if !slices.ContainsFunc(s.adjacencies, lowers) {
		return
	}
	for _, a := range s.adjacencies {
		var f packet.Frame
		f.SetMACs(a.MACs0, a.MACs1)
		l := lowered{MTU: a.MTU, Slot: a.Slot, counted: MaxPorts}
		if out := s.BySlot[a.Slot]; lowers(a) {
			f.SetTags(out.Tags)
			l.Slot, l.grows, l.counted = out.Wires[0].Slot, packet.TagLen, uint64(a.Slot)
		}
		copy(l.header[packet.TagLen-l.grows:], f[:])
		s.lowered = append(s.lowered, l)
	}
}

// lower moves a stacked port's frames to its wires. A flow keeps to one.
func (p *Pipeline) lower(out *Interface, batch []Desc) {
	if len(out.Wires) == 1 {
		p.tag(out.Tags, batch)
		p.push(out.Wires[0].Slot, batch...)
		return
	}
	for i, d := range batch {
		member := uint16(p.flowHash(d) >> abi.MemberShift)
		p.tag(out.Tags, batch[i:i+1])
		p.push(out.Wires[int(member)*len(out.Wires)>>16].Slot, batch[i])
	}
}

func (p *Pipeline) tag(tags packet.Tags, batch []Desc) {
	base, size := p.base(), tags.Len()
	for i := 0; i < len(batch) && size > 0; i++ {
		d := &batch[i]
		first, rest := frameAt(base, *d).MACs()
		d.Addr, d.Len = d.Addr-uint64(size), d.Len+size
		frameAt(base, *d).SetMACs(first, rest)
		frameAt(base, *d).SetTags(tags)
	}
}
