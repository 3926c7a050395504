// Package maglev is the consistent hashing of Eisenbud et al., "Maglev: A Fast
// and Reliable Software Network Load Balancer" (NSDI 2016).
package maglev

import (
	"crypto/sha256"
	"encoding/binary"
)

// Size is the number of slots. It is prime, so that every step visits them all.
const Size = 65537

// Table gives each slot the index of a backend.
type Table [Size]uint16

// New fills a table for at least one backend. The backends take turns to claim
// the next free slot of their own permutation, which depends on the name alone.
func New(names []string) *Table {
	type walk struct{ at, step uint64 }
	walks := make([]walk, len(names))
	for i, name := range names {
		sum := sha256.Sum256([]byte(name))
		walks[i] = walk{binary.BigEndian.Uint64(sum[:]) % Size, binary.BigEndian.Uint64(sum[8:])%(Size-1) + 1}
	}
	table, taken := &Table{}, make([]bool, Size)
	for turn := range Size {
		w := &walks[turn%len(walks)]
		for taken[w.at] {
			w.at = (w.at + w.step) % Size
		}
		table[w.at], taken[w.at] = uint16(turn%len(walks)), true
	}
	return table
}

// Pick returns the backend for a client's address and port. The hash has no
// secret, so that all routers agree.
func (t *Table) Pick(hi, lo uint64, port uint16) int {
	var h uint64
	for _, word := range [...]uint64{hi, lo, uint64(port)} {
		h = (h ^ word) * 0x9e3779b97f4a7c15
		h = (h ^ h>>32) * 0xd6e8feb86659fd93
		h ^= h >> 32
	}
	return int(t[h%Size])
}
