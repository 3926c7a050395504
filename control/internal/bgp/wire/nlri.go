package wire

import (
	"encoding/binary"
	"errors"
	"iter"
	"net/netip"
)

// MaxFlow is the longest FlowSpec rule that its length can state.
const MaxFlow = 0xfff

// List is some NLRI as on the wire, whose lengths have been checked.
type List struct {
	Family  Family
	addPath bool
	raw     []byte
}

// Empty reports whether it has no NLRI.
func (l List) Empty() bool { return len(l.raw) == 0 }

// measure returns where the value of the first NLRI starts and ends. The end is 0 if it is malformed.
func (l List) measure(b []byte) (start, end int) {
	if l.addPath {
		start = 4
	}
	if len(b) <= start {
		return 0, 0
	}
	size := int(b[start])
	start++
	switch {
	case !l.Family.IsFlow():
		if size > 128 || size > 32 && l.Family == IPv4 {
			return 0, 0
		}
		size = (size + 7) / 8
	case size >= 0xf0: // RFC 8955, 4.1
		if len(b) == start {
			return 0, 0
		}
		size = size&0xf<<8 | int(b[start])
		start++
	}
	if start+size > len(b) {
		return 0, 0
	}
	return start, start + size
}

func (l List) valid() bool {
	for b := l.raw; len(b) > 0; {
		_, end := l.measure(b)
		if end == 0 {
			return false
		}
		b = b[end:]
	}
	return true
}

// All yields the NLRI in order.
func (l List) All() iter.Seq[NLRI] {
	return func(yield func(NLRI) bool) {
		for b := l.raw; len(b) > 0; {
			var n NLRI
			start, end := l.measure(b)
			if l.addPath {
				n.ID = be32(b)
			}
			if l.Family.IsFlow() {
				n.Flow = string(b[start:end])
			} else {
				n.Prefix = prefixOf(l.Family, b[start:end], int(b[start-1]))
			}
			if !yield(n) {
				return
			}
			b = b[end:]
		}
	}
}

func prefixOf(f Family, value []byte, bits int) netip.Prefix {
	var raw [16]byte
	copy(raw[:], value)
	if bits%8 != 0 {
		raw[bits/8] &= 0xff << (8 - bits%8)
	}
	if f == IPv4 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte(raw[:])), bits)
	}
	return netip.PrefixFrom(netip.AddrFrom16(raw), bits)
}

// ParseNLRI reads one NLRI with its length, and without a path identifier.
func ParseNLRI(f Family, raw []byte) (NLRI, error) {
	list := List{Family: f, raw: raw}
	if _, end := list.measure(raw); end == len(raw) {
		for n := range list.All() {
			return n, nil
		}
	}
	return NLRI{}, errors.New("the NLRI has an impossible length")
}

// AppendNLRI appends an NLRI with its length.
func AppendNLRI(b []byte, f Family, n NLRI, addPath bool) []byte {
	if addPath {
		b = binary.BigEndian.AppendUint32(b, n.ID)
	}
	if f.IsFlow() {
		if len(n.Flow) >= 0xf0 {
			b = append(b, 0xf0|byte(len(n.Flow)>>8))
		}
		return append(append(b, byte(len(n.Flow))), n.Flow...)
	}
	raw, bits := n.Prefix.Addr().As16(), n.Prefix.Bits()
	start := 16 - n.Prefix.Addr().BitLen()/8
	return append(append(b, byte(bits)), raw[start:start+(bits+7)/8]...)
}

// WellFormedFlow reports whether a rule's components are as RFC 8955 (4.2) and RFC 8956 (3) have them.
// Another must not be passed on, because it may end the next router's session.
func WellFormedFlow(f Family, rule string) bool {
	const source, fragment, flowLabel, endOfList = 2, 12, 13, 0x80
	last := byte(0)
	for rule != "" {
		kind, size := rule[0], 0
		rule = rule[1:]
		switch {
		case kind <= last || kind > flowLabel || kind > fragment && !f.Is6() || rule == "":
			return false
		case kind > source:
			for ended := false; !ended; {
				if size >= len(rule) {
					return false
				}
				ended = rule[size]&endOfList != 0
				size += 1 + 1<<(rule[size]>>4&3)
			}
		case !f.Is6():
			if rule[0] > 32 {
				return false
			}
			size = 1 + (int(rule[0])+7)/8
		default:
			if len(rule) < 2 || rule[0] > 128 || rule[1] > 0 && rule[1] >= rule[0] {
				return false
			}
			size = 2 + (int(rule[0]-rule[1])+7)/8
		}
		if size > len(rule) {
			return false
		}
		last, rule = kind, rule[size:]
	}
	return last != 0
}
