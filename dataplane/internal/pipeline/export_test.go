package pipeline

import (
	"fmt"
	"slices"

	"carom/dataplane/internal/frames"
)

const HoldPerNeighbor = holdPerNeighbor

var Pick = pick

var AllKernels = allKernels

// SkipVLANs returns how far it gets in a batch from the first wire, and what it does to the lengths and counters.
func (p *Pipeline) SkipVLANs(received [][]byte) (done int, lengths []uint32, counted [MaxPorts + 1]traffic) {
	p.Frames.Reserve(len(received))
	var batch []Desc
	for i, addr := range p.Frames.Take(len(received)) {
		addr += frames.Headroom
		clear(p.Frames.Memory[addr:][:64])
		batch = append(batch, Desc{Addr: addr, Len: uint32(copy(p.Frames.Memory[addr:], received[i]))})
	}
	before := slices.Clone(batch)
	defer p.Frames.PutAll(before)
	done = p.skipVLANs(p.BySlot[0].byVLAN, batch)
	for i, d := range batch {
		lengths = append(lengths, uint32(d.Addr-before[i].Addr), d.Len)
	}
	return done, lengths, p.Counters.ports
}

// Parse returns which of some frames the fast path takes, by family, with their destinations, hashes and filter keys.
func (p *Pipeline) Parse(received [][]byte, withoutTunnels bool) (taken []string) {
	p.Frames.Reserve(len(received))
	var batch []Desc
	place := map[uint64]int{}
	for i, addr := range p.Frames.Take(len(received)) {
		addr += frames.Headroom
		batch, place[addr] = append(batch, Desc{Addr: addr, Len: uint32(copy(p.Frames.Memory[addr:], received[i]))}), i
	}
	defer p.Frames.PutAll(slices.Clone(batch))
	usual, keys := p.readKeys(batch, withoutTunnels), &p.filters.keys
	for i := range batch {
		if usual[i/64]>>(i%64)&1 != 0 {
			taken = append(taken, fmt.Sprint("key ", i, keys.Addresses[i], keys.Numbers[i], keys.Bits[i]))
		}
	}
	p.hashing = true
	self := uint32(0)
	if withoutTunnels {
		self = p.fabric.address
	}
	n4, n6, odd := p.parse(batch, self)
	for i, d := range p.v4.descs[:n4] {
		taken = append(taken, fmt.Sprint(place[d.Addr], d.Len, d.Options, p.dst4[i], p.v4.hashes[i]))
	}
	for i, d := range p.v6.descs[:n6] {
		taken = append(taken, fmt.Sprint(place[d.Addr], d.Len, d.Options, p.dst6[i], p.v6.hashes[i]))
	}
	for _, d := range odd {
		taken = append(taken, fmt.Sprint("odd ", place[d.Addr], d.Len))
	}
	return taken
}
