package rib

import (
	"net/netip"
	"slices"
)

// undoLog records the paths that prefixes had. A whole table passes through
// it, so it is compact, holds few pointers and never moves what it has.
type undoLog struct {
	chunks [][]undoRecord
	paths  []*Path
	ids    map[*Path]uint32
}

type undoRecord struct {
	addr [16]byte
	path uint32
	bits uint8
	is4  bool
}

func (u *undoLog) add(prefix netip.Prefix, old *Path) {
	id, known := u.ids[old]
	if !known {
		if u.ids == nil {
			u.ids = map[*Path]uint32{}
		}
		id, u.paths = uint32(len(u.paths)), append(u.paths, old)
		u.ids[old] = id
	}
	if n := len(u.chunks); n == 0 || len(u.chunks[n-1]) == chunkSize {
		u.chunks = append(u.chunks, make([]undoRecord, 0, min(n, 1)*chunkSize))
	}
	last := &u.chunks[len(u.chunks)-1]
	*last = append(*last, undoRecord{prefix.Addr().As16(), id, uint8(prefix.Bits()), prefix.Addr().Is4()})
}

// backward yields the changes that undo the recorded ones.
func (u *undoLog) backward(yield func(netip.Prefix, *Path) bool) {
	for _, chunk := range slices.Backward(u.chunks) {
		for _, record := range slices.Backward(chunk) {
			addr := netip.AddrFrom16(record.addr)
			if record.is4 {
				addr = addr.Unmap()
			}
			if !yield(netip.PrefixFrom(addr, int(record.bits)), u.paths[record.path]) {
				return
			}
		}
	}
}
