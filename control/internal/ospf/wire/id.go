package wire

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"net/netip"
	"strconv"
	"strings"
)

var be = binary.BigEndian

// ID is a 32-bit value written as a dotted quad: a router, area, interface or link state ID.
// OSPFv2 fills some of those with an IPv4 address or a mask.
type ID uint32

// IDOf converts an IPv4 address. Any other address gives 0.
func IDOf(addr netip.Addr) ID {
	if addr = addr.Unmap(); !addr.Is4() {
		return 0
	}
	b := addr.As4()
	return idAt(b[:])
}

// Mask returns the network mask of a prefix length.
func Mask(length int) ID { return ^ID(0) << (32 - length) }

// MaskLength returns the prefix length of a mask, and whether it has one.
func (id ID) MaskLength() (int, bool) {
	length := bits.OnesCount32(uint32(id))
	return length, id == Mask(length)
}

// Addr returns the ID as an IPv4 address.
func (id ID) Addr() netip.Addr {
	return netip.AddrFrom4([4]byte{byte(id >> 24), byte(id >> 16), byte(id >> 8), byte(id)})
}

func (id ID) String() string { return id.Addr().String() }

// MarshalText implements encoding.TextMarshaler.
func (id ID) MarshalText() ([]byte, error) { return id.Addr().MarshalText() }

// UnmarshalText reads a dotted quad or a decimal number.
func (id *ID) UnmarshalText(text []byte) error {
	s := strings.TrimSpace(string(text))
	if n, err := strconv.ParseUint(s, 10, 32); err == nil {
		*id = ID(n)
	} else if addr, err := netip.ParseAddr(s); err == nil && addr.Is4() {
		*id = IDOf(addr)
	} else {
		return fmt.Errorf(`%q is not an OSPF ID: write a dotted quad such as "0.0.0.1", or a number`, text)
	}
	return nil
}

func idAt(b []byte) ID { return ID(be.Uint32(b)) }

func appendIDs(b []byte, ids ...ID) []byte {
	for _, id := range ids {
		b = be.AppendUint32(b, uint32(id))
	}
	return b
}

func parseIDs(b []byte) []ID {
	ids := make([]ID, len(b)/4)
	for i := range ids {
		ids[i] = idAt(b[4*i:])
	}
	return ids
}

// Malformed is the reason why bytes did not decode, fit to name a counter.
type Malformed string

// The reasons.
const (
	BadLength      Malformed = "bad_length"
	BadVersion     Malformed = "bad_version"
	BadType        Malformed = "bad_type"
	BadChecksum    Malformed = "bad_checksum"
	BadLSAChecksum Malformed = "bad_lsa_checksum"
	BadLSAType     Malformed = "bad_lsa_type"
	BadLSAHeader   Malformed = "bad_lsa_header"
	BadLSABody     Malformed = "bad_lsa_body"
)

func (m Malformed) Error() string { return "malformed OSPF: " + string(m) }
