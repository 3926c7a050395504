// Package wire encodes, decodes and authenticates OSPF packets and LSAs.
//
// Its types are the same for both versions, and a Format lays them out: V2 by
// RFC 2328, 5250 and 5709, and V3 by RFC 5340 and 7166.
package wire

import "net/netip"

// Datagram is the payload of an IP packet, with its addresses.
type Datagram struct {
	Src, Dst netip.Addr
	Data     []byte
}

// Format is the layout of one version of OSPF.
type Format interface {
	PacketFormat
	LSAFormat
}

// PacketFormat reads and writes packets.
type PacketFormat interface {
	// Groups returns the multicast addresses AllSPFRouters and AllDRouters.
	Groups() (all, designated netip.Addr)
	// Overhead returns what the IP header, the OSPF header and a key's trailer take of each packet.
	Overhead(AuthKey) int
	// Decode reads a packet, whose LSA bodies then point into the datagram. It passes over an
	// LLS block (RFC 5613). The error is a Malformed, and comes with as much as could be read.
	Decode(Datagram) (Packet, error)
	// Encode authenticates the packet with a key and, if that is cryptographic, with p.Sequence.
	Encode(p *Packet, src, dst netip.Addr, key AuthKey) Datagram
	// Verify reports whether a datagram that decoded was sent with a key.
	Verify(Datagram, AuthKey) bool
}

// LSAFormat reads and writes LSAs. The methods that read a body need an LSA of
// the right type that has passed Check.
type LSAFormat interface {
	// Key returns the key of the LSA that a router advertises under an ID.
	Key(t LSAType, id, router ID) Key
	// Check returns the Malformed reason why an LSA must be discarded, or nil.
	Check(LSA) error

	Router(LSA) RouterBody
	Network(LSA) NetworkBody
	Summary(LSA) SummaryBody
	External(LSA) ExternalBody
	// Prefixes takes an LSA of any type, and returns the prefixes that it attaches to the area's graph.
	Prefixes(LSA) PrefixBody

	EncodeRouter(RouterBody) Content
	EncodeNetwork(NetworkBody) Content
	EncodeSummary(SummaryBody) Content
	EncodeExternal(ExternalBody) Content
}

// The two formats.
var (
	V2 Format = v2{}
	V3 Format = v3{}
)
