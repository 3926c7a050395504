package filter

import (
	"math/bits"
	"net/netip"
	"slices"

	"carom/internal/traffic/abi"
)

// box is one combination of a match's lists, in the form of a Key.
type box struct {
	value, mask [4]uint64
	low, high   uint64
	bits        Bits
	rule        uint32
}

// The fields that hash tables can be keyed by.
const (
	source = iota
	destination
	sourcePort
	destinationPort
	protocol
	fields
)

// everything has the highest value of each number.
const everything = 1<<(abi.KeyProtocol+9) - 1 - abi.KeySpares

// Size returns at least how many entries a rule compiles to, without making them.
func (r *Rule) Size() (n float64) {
	for _, m := range r.Matches {
		size := 1.0
		for _, list := range []int{
			len(m.Protocols), len(m.SourcePorts), len(m.DestinationPorts), len(m.ICMPTypes), len(m.ICMPCodes),
			len(m.Lengths), len(m.TCPFlags), len(m.DSCP), len(m.Fragments),
		} {
			size *= float64(max(list, 1))
		}
		for _, is6 := range []bool{false, true} {
			if m.allows(is6) {
				n += size * float64(len(ofFamily(m.Sources, is6))) * float64(len(ofFamily(m.Destinations, is6)))
			}
		}
	}
	return n
}

func (m *Match) allows(is6 bool) bool { return m.Version == 0 || (m.Version == 6) == is6 }

var everywhere = map[bool][]netip.Prefix{false: {netip.PrefixFrom(netip.IPv4Unspecified(), 0)}, true: {netip.PrefixFrom(netip.IPv6Unspecified(), 0)}}

func ofFamily(list []netip.Prefix, is6 bool) []netip.Prefix {
	if list == nil {
		return everywhere[is6]
	}
	return slices.DeleteFunc(slices.Clone(list), func(p netip.Prefix) bool { return p.Addr().Is6() != is6 })
}

// appendBoxes adds those of one family. They leave the rule's Lists out.
func (r *Rule) appendBoxes(boxes []box, rule uint32, is6 bool) []box {
	if !r.Lists.allow(is6) {
		return boxes
	}
	for _, m := range r.Matches {
		boxes = m.appendBoxes(boxes, rule, is6)
	}
	return boxes
}

func (m *Match) appendBoxes(boxes []box, rule uint32, is6 bool) []box {
	if !m.allows(is6) {
		return boxes
	}
	own := []box{{high: everything, rule: rule}}
	own = multiply(own, ofFamily(m.Sources, is6), func(b *box, p netip.Prefix) bool { return b.setPrefix(source, p) })
	own = multiply(own, ofFamily(m.Destinations, is6), func(b *box, p netip.Prefix) bool { return b.setPrefix(destination, p) })
	own = multiply(own, m.Protocols, func(b *box, r Range) bool {
		if kind := slices.Index(extensionHeaders, r.First); is6 && kind >= 0 && r.First == r.Last {
			return b.require(1 << (abi.KeyHeaders + kind))
		}
		return b.narrow(abi.KeyProtocol, r)
	})
	icmp := uint16(protoICMP)
	if is6 {
		icmp = protoICMPv6
	}
	ports := func(shift int) func(*box, Range) bool {
		return func(b *box, r Range) bool {
			first, last := b.numbers(abi.KeyProtocol)
			return (first != last || HasPorts(uint8(first))) && b.require(abi.KeyPorts) && b.narrow(shift, r)
		}
	}
	icmpField := func(shift int) func(*box, Range) bool {
		return func(b *box, r Range) bool {
			return b.narrow(abi.KeyProtocol, Range{icmp, icmp}) && b.bits.Value&abi.KeyPorts == 0 && b.require(abi.KeyIcmp) && b.narrow(shift, r)
		}
	}
	own = multiply(own, m.SourcePorts, ports(abi.KeySourcePort))
	own = multiply(own, m.DestinationPorts, ports(abi.KeyDestinationPort))
	own = multiply(own, m.ICMPTypes, icmpField(abi.KeySourcePort))
	own = multiply(own, m.ICMPCodes, icmpField(abi.KeyDestinationPort))
	own = multiply(own, m.Lengths, func(b *box, r Range) bool { return b.narrow(abi.KeyLength, r) })
	own = multiply(own, m.TCPFlags, func(b *box, flags Bits) bool {
		return b.narrow(abi.KeyProtocol, Range{protoTCP, protoTCP}) && b.require(abi.KeyPorts) && b.setBits(0, flags)
	})
	own = multiply(own, m.DSCP, func(b *box, dscp Bits) bool { return b.setBits(abi.KeyDscp, dscp) })
	own = multiply(own, m.Fragments, func(b *box, f Bits) bool {
		return (f.Value&LaterFragment == 0 || b.bits.Value&(abi.KeyPorts|abi.KeyIcmp) == 0) && b.setBits(fragmentShift, f)
	})
	return append(boxes, own...)
}

// multiply narrows each box by each element of a list that is not nil, and keeps those that are not empty.
func multiply[T netip.Prefix | Range | Bits](boxes []box, list []T, narrow func(*box, T) bool) []box {
	if list == nil {
		return boxes
	}
	product := boxes[:0]
	if len(list) > 1 {
		product = make([]box, 0, len(boxes)*len(list))
	}
	for _, b := range boxes {
		for _, element := range list {
			if product = append(product, b); !narrow(&product[len(product)-1], element) {
				product = product[:len(product)-1]
			}
		}
	}
	return product
}

func (b *box) setPrefix(field int, p netip.Prefix) bool {
	mask := prefixMask(field, p.Bits(), p.Addr().Is6())
	var wire [32]byte
	copy(wire[field*p.Addr().BitLen()/8:], p.Addr().AsSlice())
	for i := range mask {
		b.value[i], b.mask[i] = b.value[i]|le.Uint64(wire[8*i:])&mask[i], b.mask[i]|mask[i]
	}
	return true
}

// prefixMask selects the first bits of the source or the destination.
func prefixMask(field, length int, is6 bool) (mask [4]uint64) {
	first := func(n int) uint64 { return bits.ReverseBytes64(^(^uint64(0) >> max(n, 0))) }
	if !is6 {
		mask[0] = first(length) << (32 * field)
	} else {
		mask[2*field], mask[2*field+1] = first(length), first(length-64)
	}
	return mask
}

func widthAt(shift int) int {
	if shift == abi.KeyProtocol {
		return 8
	}
	return 16
}

func (b *box) numbers(shift int) (first, last uint16) {
	mask := uint64(1)<<widthAt(shift) - 1
	return uint16(b.low >> shift & mask), uint16(b.high >> shift & mask)
}

func (b *box) narrow(shift int, r Range) bool {
	first, last := b.numbers(shift)
	r = Range{max(r.First, first), min(r.Last, last)}
	b.low, b.high = b.low^uint64(first^r.First)<<shift, b.high^uint64(last^r.Last)<<shift
	return r.First <= r.Last
}

func (b *box) require(bit uint32) bool { return b.setBits(0, Bits{bit, bit}) }

func (b *box) setBits(shift int, bits Bits) bool {
	b.bits = Bits{b.bits.Value | bits.Value<<shift, b.bits.Mask | bits.Mask<<shift}
	return true
}
