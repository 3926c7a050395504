package wire

import (
	"encoding/binary"
	"iter"
	"net/netip"
	"slices"
)

// Code is the type of a path attribute.
type Code uint8

// The attributes that this package knows.
const (
	Origin              Code = 1
	Path                Code = 2
	nextHop             Code = 3
	MED                 Code = 4
	LocalPref           Code = 5
	AtomicAggregate     Code = 6
	Aggregator          Code = 7
	Communities         Code = 8
	OriginatorID        Code = 9
	ClusterList         Code = 10
	mpReach             Code = 14
	mpUnreach           Code = 15
	ExtendedCommunities Code = 16
	as4Path             Code = 17
	as4Aggregator       Code = 18
	IPv6Communities     Code = 25
	AIGP                Code = 26
	LargeCommunities    Code = 32
	OnlyToCustomer      Code = 35
)

// The flags of an attribute.
const (
	Optional       = 0x80
	Transitive     = 0x40
	Partial        = 0x20
	extendedLength = 0x10
)

// The well-known communities.
const (
	GracefulShutdown  uint32 = 0xffff0000 // RFC 8326
	LongLivedStale    uint32 = 0xffff0006 // RFC 9494
	NoLongLived       uint32 = 0xffff0007
	Blackhole         uint32 = 0xffff029a // RFC 7999
	NoExport          uint32 = 0xffffff01 // RFC 1997
	NoAdvertise       uint32 = 0xffffff02
	NoExportSubconfed uint32 = 0xffffff03
)

// categories has the Optional and Transitive flags of each known attribute, and 0 for the others.
var categories = [256]uint8{
	Origin: Transitive, Path: Transitive, nextHop: Transitive, LocalPref: Transitive, AtomicAggregate: Transitive,
	MED: Optional, OriginatorID: Optional, ClusterList: Optional, mpReach: Optional, mpUnreach: Optional, AIGP: Optional,
	Aggregator: Optional | Transitive, Communities: Optional | Transitive, ExtendedCommunities: Optional | Transitive,
	as4Path: Optional | Transitive, as4Aggregator: Optional | Transitive, IPv6Communities: Optional | Transitive,
	LargeCommunities: Optional | Transitive, OnlyToCustomer: Optional | Transitive,
}

// Attrs is a set of path attributes with its next hop. Equal sets are equal
// strings, and the empty string is the empty set. Only this package makes others.
//
// The first byte is the length of the next hop, which follows it. Then come the
// attributes as on the wire, in the order of their codes, with AS numbers of four
// bytes. NEXT_HOP, MP_REACH_NLRI, MP_UNREACH_NLRI and the AS4 attributes are never among them.
type Attrs string

// Attribute is one of a set.
type Attribute struct {
	Flags uint8
	Code  Code
	Value string
}

// Known reports whether this package checks attributes of its type.
func (a Attribute) Known() bool { return categories[a.Code] != 0 }

// Append appends the attribute as on the wire.
func (a Attribute) Append(b []byte) []byte { return appendAttribute(b, a.Flags, a.Code, a.Value) }

type octets interface{ ~string | ~[]byte }

func be16[T octets](b T) uint16 { return uint16(b[0])<<8 | uint16(b[1]) }
func be32[T octets](b T) uint32 { return uint32(be16(b))<<16 | uint32(be16(b[2:])) }

func appendHeader(b []byte, flags uint8, code Code, size int) []byte {
	flags &= Optional | Transitive | Partial
	if size > 255 {
		return append(b, flags|extendedLength, byte(code), byte(size>>8), byte(size))
	}
	return append(b, flags, byte(code), byte(size))
}

func appendAttribute[T octets](b []byte, flags uint8, code Code, value T) []byte {
	return append(appendHeader(b, flags, code, len(value)), value...)
}

func (a Attrs) split() (hop, list string) {
	if a == "" {
		return "", ""
	}
	return string(a[1 : 1+a[0]]), string(a[1+a[0]:])
}

func cutAttribute(list string) (first Attribute, rest string) {
	start, size := 3, int(list[2])
	if list[0]&extendedLength != 0 {
		start, size = 4, int(be16(list[2:]))
	}
	return Attribute{list[0] &^ extendedLength, Code(list[1]), list[start : start+size]}, list[start+size:]
}

// All yields the attributes in the order of their codes. The next hop is not one of them.
func (a Attrs) All() iter.Seq[Attribute] {
	return func(yield func(Attribute) bool) {
		for _, list := a.split(); list != ""; {
			var it Attribute
			it, list = cutAttribute(list)
			if !yield(it) {
				return
			}
		}
	}
}

// Get returns the value of an attribute.
func (a Attrs) Get(code Code) (string, bool) {
	for it := range a.All() {
		if it.Code == code {
			return it.Value, true
		} else if it.Code > code {
			break
		}
	}
	return "", false
}

// maxValue is the longest value that an attribute's length can state, rounded down to whole communities.
const maxValue = 65520

// with sets a known attribute. A longer value than maxValue fits in no message, and is cut.
func (a Attrs) with(code Code, value []byte) Attrs {
	hop, list := a.split()
	flags, rest := categories[code], list
	for rest != "" && Code(rest[1]) < code {
		_, rest = cutAttribute(rest)
	}
	before := list[:len(list)-len(rest)]
	if rest != "" && Code(rest[1]) == code {
		flags |= rest[0] & Partial
		_, rest = cutAttribute(rest)
	}
	b := append(make([]byte, 0, 256), byte(len(hop)))
	b = append(append(b, hop...), before...)
	b = appendAttribute(b, flags, code, value[:min(len(value), maxValue)])
	return Attrs(append(b, rest...))
}

// Without returns the set less some attributes.
func (a Attrs) Without(codes ...Code) Attrs {
	return a.Filter(func(it Attribute) bool { return !slices.Contains(codes, it.Code) })
}

// Filter returns the attributes that keep accepts, with the same next hop.
func (a Attrs) Filter(keep func(Attribute) bool) Attrs {
	hop, _ := a.split()
	b := append(append(make([]byte, 0, 256), byte(len(hop))), hop...)
	for it := range a.All() {
		if keep(it) {
			b = it.Append(b)
		}
	}
	if len(b) == len(a) {
		return a
	} else if len(b) == 1 {
		return ""
	}
	return Attrs(b)
}

func addrOf(s string) netip.Addr {
	var raw [16]byte
	addr, _ := netip.AddrFromSlice(raw[:copy(raw[:], s)])
	return addr
}

// NextHop returns the next hop, which is the global one of a pair. A FlowSpec rule may have none.
func (a Attrs) NextHop() netip.Addr {
	hop, _ := a.split()
	return addrOf(hop).Unmap()
}

// LinkLocal returns the second of a pair of next hops (RFC 2545), if there is one.
func (a Attrs) LinkLocal() netip.Addr {
	hop, _ := a.split()
	return addrOf(hop[min(len(hop), 16):])
}

// WithNextHop replaces the next hop, and drops any link-local one beside it.
func (a Attrs) WithNextHop(addr netip.Addr) Attrs { return a.WithNextHops(addr, netip.Addr{}) }

// WithNextHops sets a pair of next hops. The second counts only if both are IPv6.
func (a Attrs) WithNextHops(addr, linkLocal netip.Addr) Attrs {
	_, list := a.split()
	b := appendNextHops(make([]byte, 0, 256), addr, linkLocal)
	if len(b)+len(list) == 1 {
		return ""
	}
	return Attrs(append(b, list...))
}

// appendNextHops appends the length and the addresses.
func appendNextHops(b []byte, addr, linkLocal netip.Addr) []byte {
	addr = addr.Unmap()
	first, second := addr.As16(), linkLocal.As16()
	switch {
	case !addr.IsValid():
		return append(b, 0)
	case addr.Is4():
		return append(append(b, 4), first[12:]...)
	case !linkLocal.Is6():
		return append(append(b, 16), first[:]...)
	}
	return append(append(append(b, 32), first[:]...), second[:]...)
}

// Origin returns ORIGIN: 0 for IGP, 1 for EGP and 2 for INCOMPLETE.
func (a Attrs) Origin() uint8 {
	if value, ok := a.Get(Origin); ok {
		return value[0]
	}
	return 0
}

// WithOrigin sets ORIGIN.
func (a Attrs) WithOrigin(origin uint8) Attrs { return a.with(Origin, []byte{min(origin, 2)}) }

// Number returns MED, LocalPref, OriginatorID or OnlyToCustomer.
func (a Attrs) Number(code Code) (uint32, bool) {
	if value, _ := a.Get(code); len(value) == 4 {
		return be32(value), true
	}
	return 0, false
}

// WithNumber sets MED, LocalPref, OriginatorID or OnlyToCustomer.
func (a Attrs) WithNumber(code Code, n uint32) Attrs {
	return a.with(code, binary.BigEndian.AppendUint32(make([]byte, 0, 4), n))
}

// List returns Communities or ClusterList.
func (a Attrs) List(code Code) []uint32 { return listOf(a, code, 4, be32[string]) }

// Has reports whether Communities or ClusterList has a number.
func (a Attrs) Has(code Code, n uint32) bool {
	for value, _ := a.Get(code); len(value) >= 4; value = value[4:] {
		if be32(value) == n {
			return true
		}
	}
	return false
}

// WithList sets Communities or ClusterList. An empty list removes the attribute.
func (a Attrs) WithList(code Code, list []uint32) Attrs {
	return withList(a, code, list, binary.BigEndian.AppendUint32)
}

// WithCommunity adds a community, unless the set has it.
func (a Attrs) WithCommunity(community uint32) Attrs {
	if a.Has(Communities, community) {
		return a
	}
	return a.WithList(Communities, append(a.List(Communities), community))
}

// Extended returns the extended communities (RFC 4360).
func (a Attrs) Extended() []uint64 {
	return listOf(a, ExtendedCommunities, 8, func(s string) uint64 { return uint64(be32(s))<<32 | uint64(be32(s[4:])) })
}

// WithExtended sets the extended communities.
func (a Attrs) WithExtended(list []uint64) Attrs {
	return withList(a, ExtendedCommunities, list, binary.BigEndian.AppendUint64)
}

// Large returns the large communities (RFC 8092).
func (a Attrs) Large() [][3]uint32 {
	return listOf(a, LargeCommunities, 12, func(s string) [3]uint32 { return [3]uint32{be32(s), be32(s[4:]), be32(s[8:])} })
}

// WithLarge sets the large communities.
func (a Attrs) WithLarge(list [][3]uint32) Attrs {
	return withList(a, LargeCommunities, list, func(b []byte, c [3]uint32) []byte {
		for _, part := range c {
			b = binary.BigEndian.AppendUint32(b, part)
		}
		return b
	})
}

func listOf[T any](a Attrs, code Code, size int, read func(string) T) (list []T) {
	value, _ := a.Get(code)
	for list = slices.Grow(list, len(value)/size); len(value) >= size; value = value[size:] {
		list = append(list, read(value))
	}
	return list
}

func withList[T any](a Attrs, code Code, list []T, write func([]byte, T) []byte) Attrs {
	if len(list) == 0 {
		return a.Without(code)
	}
	var value []byte
	for _, item := range list {
		value = write(value, item)
	}
	return a.with(code, value)
}
