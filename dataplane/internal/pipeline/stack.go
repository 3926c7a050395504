package pipeline

import (
	"cmp"
	"math/bits"
	"slices"
	"unsafe"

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
			if p.Receiver = cmp.Or(named(p.AliasOf), p); p.Stacked != stacked || p.WireOnly || x.Failed[p.Name] {
				continue
			}
			wires := []*Interface{p}
			if stacked {
				for _, v := range p.Stack.VLANs {
					p.Tags = p.Tags.With(v.EtherType, v.ID)
				}
				for _, name := range p.Stack.Active {
					if wire := named(name); wire != nil && p.Up {
						p.Wires = append(p.Wires, wire)
					}
				}
				wires = p.Wires
			}
			for _, wire := range wires {
				wire.Identities = append(wire.Identities, Identity{p.MAC, p.Tags, p, p.Receiver})
			}
		}
	}
	for _, slot := range s.Slots {
		s.BySlot[slot].compileReceivers()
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

// several stands for the ports of a batch that has more than one. Each frame then notes its own.
var several = &Interface{}

// noteOf is where that is, in the headroom.
func noteOf(base unsafe.Pointer, d Desc) *uint16 { return (*uint16)(unsafe.Add(base, d.Addr-2)) }

// notedPort returns the port of a frame of several. It is called once for each.
func (p *Pipeline) notedPort(d Desc) *Interface {
	if p.skipped != nil {
		p.settle(p.skipped, d)
	}
	return p.BySlot[*noteOf(p.base(), d)%MaxPorts]
}

// divideWire takes a batch from a wire that several ports share.
func (p *Pipeline) divideWire(wire *Interface, batch []Desc) {
	// Then only the slow path cares where a packet came in.
	together := p.fabric == nil && p.passing == nil && p.Translator == nil && p.claims == nil && len(p.Taps) == 0 && !wire.Offloaded && !wire.Guarded && !p.filtersOut
	if together && !p.offloaded && wire.untagged != nil && !wire.untagged.Offloaded && len(batch) > 0 && p.Frame(batch[0]).Tags() == 0 {
		if batch = p.takeUntagged(wire, batch); len(batch) == 0 {
			return
		}
	}
	done := p.skipVLANs(wire.byVLAN, batch)
	if together && done == len(batch) {
		p.skipped = wire.byVLAN
	} else {
		batch = p.untag(wire, batch, done)
	}
	if p.lap(stageTags); together {
		p.stages(several, batch)
		p.skipped = nil
		return
	}
	slices.SortStableFunc(batch, func(a, b Desc) int { return int(*noteOf(p.base(), a)) - int(*noteOf(p.base(), b)) })
	for len(batch) > 0 {
		in, n := p.notedPort(batch[0]), 1
		for n < len(batch) && p.notedPort(batch[n]) == in {
			n++
		}
		p.receive(in, batch[:n])
		batch = batch[n:]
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
	p.stages(wire.untagged, batch)
	tagged := p.tagged
	if p.tagged = nil; wire.untagged != wire {
		p.Counters.ports[wire.untagged.Slot].receive(len(batch)-len(tagged), bytes-bytesIn(tagged))
	}
	return tagged
}

// skipVLANs moves the descriptors of frames past their tags, for as long as the table has
// them, and returns how many. Writing to the frames would double its time, so settle does that.
func (p *Pipeline) skipVLANs(table *vlans, batch []Desc) int {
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

func (p *Pipeline) settle(table *vlans, d Desc) {
	tagged := p.Frame(Desc{Addr: d.Addr - packet.TagLen})
	slot := uint16(table[tagged.VLAN()] >> 48 % MaxPorts)
	p.Frame(d).SetMACs(tagged.MACs())
	*noteOf(p.base(), d) = slot
}

// untag notes each frame's port and removes its tags, after skipVLANs has done
// some. It drops those whose port has just gone.
func (p *Pipeline) untag(wire *Interface, batch []Desc, done int) []Desc {
	kept := batch[:0]
	for {
		for _, d := range batch[:done] {
			p.settle(wire.byVLAN, d)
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
	if *noteOf(p.base(), *d) = in.Slot; in != wire {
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
