package audit

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// What a trial knows of the bytes that a rule looks at.

// octet is one of them. A bit that is neither known nor varying is the same in all packets of a stream.
type octet struct{ value, known, varying uint8 }

type field []octet

// registers are those of nftables, end to end.
type registers [64]octet

// at returns some bytes from a register on. The kernel has checked that they fit.
func (r *registers) at(register, length uint32) field {
	start := (register - unix.NFT_REG32_00) * 4
	if register < unix.NFT_REG32_00 {
		start = (register - unix.NFT_REG_1) * 16
	}
	start = min(start, uint32(len(r)))
	return r[start:min(start+length, uint32(len(r)))]
}

func known(b ...byte) field {
	f := make(field, len(b))
	for i, value := range b {
		f[i] = octet{value: value, known: 0xff}
	}
	return f
}

func steady(length int) field  { return make(field, length) }
func varying(length int) field { return slices.Repeat(field{{varying: 0xff}}, length) }

// uncertain returns the answer of a test that depends on all of a field in a way that is not known.
func (f field) uncertain() answer {
	if slices.ContainsFunc(f, func(o octet) bool { return o.varying != 0 }) {
		return varies
	}
	return alike
}

// exact returns the bytes, if they are all known.
func (f field) exact() ([]byte, bool) {
	b := make([]byte, len(f))
	for i, o := range f {
		if o.known != 0xff {
			return nil, false
		}
		b[i] = o.value
	}
	return b, true
}

// masked clears the bits that a mask lacks, and then flips those that another has.
func (f field) masked(mask, flip []byte) field {
	result := make(field, min(len(f), len(mask)))
	for i := range result {
		result[i] = octet{f[i].value & mask[i], f[i].known | ^mask[i], f[i].varying & mask[i]}
		if i < len(flip) {
			result[i].value ^= flip[i]
		}
	}
	return result
}

func (f field) equals(b []byte) answer {
	if len(f) != len(b) {
		return varies
	}
	for i, o := range f {
		if (o.value^b[i])&o.known != 0 {
			return never
		}
	}
	if _, ok := f.exact(); ok {
		return always
	}
	return f.uncertain()
}

// within compares big-endian numbers. A nil limit is none.
func (f field) within(low, high []byte) answer {
	b, ok := f.exact()
	if !ok {
		return f.uncertain()
	}
	return answerOf((low == nil || bytes.Compare(low, b) <= 0) && (high == nil || bytes.Compare(b, high) <= 0))
}

func (i Interface) name() field {
	if i.Index == 0 {
		return steady(unix.IFNAMSIZ)
	}
	return known(append([]byte(i.Name), make([]byte, unix.IFNAMSIZ)...)[:unix.IFNAMSIZ]...)
}

func (i Interface) index() field {
	if i.Index == 0 {
		return steady(4)
	}
	return known(binary.NativeEndian.AppendUint32(nil, uint32(i.Index))...)
}

func (t *trial) address(end netip.AddrPort) field {
	switch {
	case end.IsValid():
		return known(end.Addr().AsSlice()...)
	case t.Is6:
		return steady(16)
	}
	return steady(4)
}

func portOf(end netip.AddrPort) field {
	if !end.IsValid() {
		return steady(2)
	}
	return known(byte(end.Port()>>8), byte(end.Port()))
}

// network returns the IP header. Carom takes no packet that is a fragment, or has options or extension headers.
func (t *trial) network() field {
	ends := t.ends()
	addresses := append(t.address(ends.Source), t.address(ends.Destination)...)
	if t.Is6 {
		version := field{{value: 0x60, known: 0xf0, varying: 0x0f}}
		return slices.Concat(version, varying(5), known(t.Protocol), varying(1), addresses)
	}
	const dontFragment = 0x40
	fragment := field{{known: 0x3f, varying: 0x80 | dontFragment}, {known: 0xff}}
	return slices.Concat(known(0x45), varying(5), fragment, varying(1), known(t.Protocol), varying(2), addresses)
}

// tcpFlags has ACK, and none of FIN, SYN and RST.
var tcpFlags = octet{value: 0x10, known: 0x17, varying: 0xe8}

// transport returns the start of the TCP or UDP header.
func (t *trial) transport() field {
	ends := t.ends()
	ports := append(portOf(ends.Source), portOf(ends.Destination)...)
	if t.Protocol == unix.IPPROTO_TCP {
		return slices.Concat(ports, varying(9), field{tcpFlags})
	}
	return ports
}

// part returns some bytes of a header. Those past its end vary.
func (f field) part(offset, length uint32) field {
	part := varying(int(length))
	copy(part, f[min(offset, uint32(len(f))):])
	return part
}
