package pipeline

import (
	"fmt"
	"slices"

	"carom/dataplane/internal/frames"
)

const HoldPerNeighbor = holdPerNeighbor

var Pick = pick

var AllKernels = allKernels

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
	usual, others := p.readKeys(slices.Clone(batch), withoutTunnels)
	for i, d := range p.filters.usual[:usual] {
		taken = append(taken, fmt.Sprint("key ", place[d.Addr], p.filters.keys.Addresses[i], p.filters.keys.Numbers[i], p.filters.keys.Bits[i]))
	}
	for _, d := range others {
		taken = append(taken, fmt.Sprint("no key ", place[d.Addr]))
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
