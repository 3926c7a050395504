// Package abi has the constants that the XDP programs share with Go.
// `make generate` writes them to bpf/abi.h, in capitals.
package abi

// TunnelPort is that of GRE in UDP (RFC 8086).
const TunnelPort = 4754

// The odd multipliers of the flow hash.
const (
	MixFirst  = 0x9e3779b97f4a7c15
	MixSecond = 0xd6e8feb86659fd93
	MixFinal  = 0xa0761d6478bd642f
)

// Whose an address is.
const (
	OwnerRouted = iota
	OwnerLocal
	OwnerBeyond
)

// The filters in front of the owners' trie: their size, and their hash.
const (
	FilterBits       = 12
	FilterMultiplier = 0x9e3779b1
)

// The shortcut's capacities. A group whose hops find no room goes to the
// workers, and so do all attached hosts if their table is too large.
const (
	Ports = 4096
	// Members bounds the wires of a port.
	Members = 8
	Groups  = 65536
	Hops    = 16384
	Hosts   = 8192
)

// MemberShift leaves the 16 bits of a flow hash that choose the member of a bond.
const MemberShift = 32

// TagMask leaves the protocol and the ID of a VLAN tag that is read as a little-endian word.
const TagMask = 0xff0fffff

// The kernel's copy of a trie is an array of rows. An entry up to MaxLeaf is a group.
const (
	RowWords = 256
	MaxLeaf  = 0xffff
)
