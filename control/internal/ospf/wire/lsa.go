package wire

import (
	"cmp"
	"math"
	"strconv"
)

// Architectural constants (RFC 2328 appendix B). Ages are in seconds.
const (
	MaxAge     = 3600
	MaxAgeDiff = 900
	Infinity   = 0xffffff
	InitialSeq = math.MinInt32 + 1
	MaxSeq     = math.MaxInt32

	LSAHeaderLen = 20
)

// Bits of the options field.
const (
	OptionE = 0x02 // the area carries AS-external-LSAs
	OptionN = 0x08 // the area is an NSSA
	OptionO = 0x40 // opaque LSAs are understood
)

// LSAType is the LS type field.
type LSAType uint8

// The LS types.
const (
	TypeRouter      LSAType = 1
	TypeNetwork     LSAType = 2
	TypeSummary     LSAType = 3
	TypeASBRSummary LSAType = 4
	TypeExternal    LSAType = 5
	TypeNSSA        LSAType = 7
	TypeOpaqueLink  LSAType = 9
	TypeOpaqueArea  LSAType = 10
	TypeOpaqueAS    LSAType = 11
)

var lsaTypeNames = map[LSAType]string{
	TypeRouter: "router", TypeNetwork: "network", TypeSummary: "summary", TypeASBRSummary: "asbr-summary",
	TypeExternal: "external", TypeNSSA: "nssa", TypeOpaqueLink: "opaque-link", TypeOpaqueArea: "opaque-area", TypeOpaqueAS: "opaque-as",
}

func (t LSAType) String() string { return cmp.Or(lsaTypeNames[t], strconv.Itoa(int(t))) }

// Opaque reports whether the type is one of RFC 5250.
func (t LSAType) Opaque() bool { return t >= TypeOpaqueLink && t <= TypeOpaqueAS }

// Key identifies an LSA within its flooding scope. It has no padding, so that
// maps hash it in one step.
type Key struct {
	typ    uint32
	ID     ID
	Router ID
}

// NewKey returns the key of the LSA that a router advertises under an ID.
func NewKey(t LSAType, id, router ID) Key { return Key{uint32(t), id, router} }

// Type returns the LS type, or 0 if a request named one too large to exist.
func (k Key) Type() LSAType {
	if k.typ > math.MaxUint8 {
		return 0
	}
	return LSAType(k.typ)
}

// Order sorts keys by type, ID and router.
func (k Key) Order(o Key) int {
	return cmp.Or(cmp.Compare(k.typ, o.typ), cmp.Compare(k.ID, o.ID), cmp.Compare(k.Router, o.Router))
}

// Header identifies one instance of an LSA.
type Header struct {
	Key
	Seq      int32
	Age      uint16
	Checksum uint16
	Length   uint16
	Options  uint8
}

// Compare is positive if h is the more recent instance, negative if o is, and
// 0 if they are the same (RFC 2328 13.1).
func (h Header) Compare(o Header) int {
	if c := cmp.Or(cmp.Compare(h.Seq, o.Seq), cmp.Compare(h.Checksum, o.Checksum)); c != 0 {
		return c
	}
	a, b := int(h.Seconds()), int(o.Seconds())
	switch {
	case a == MaxAge || b == MaxAge:
		return cmp.Compare(a, b)
	case max(a-b, b-a) > MaxAgeDiff:
		return cmp.Compare(b, a)
	}
	return 0
}

// Seconds returns the age without the DoNotAge bit of RFC 1793, at most MaxAge.
func (h Header) Seconds() uint16 { return min(h.Age&0x7fff, MaxAge) }

func parseHeader(b []byte) Header {
	return Header{
		Age: be.Uint16(b), Options: b[2], Key: NewKey(LSAType(b[3]), idAt(b[4:]), idAt(b[8:])),
		Seq: int32(be.Uint32(b[12:])), Checksum: be.Uint16(b[16:]), Length: be.Uint16(b[18:]),
	}
}

func (h Header) append(b []byte) []byte {
	b = append(be.AppendUint16(b, h.Age), h.Options, byte(h.typ))
	b = appendIDs(b, h.ID, h.Router, ID(h.Seq))
	return be.AppendUint16(be.AppendUint16(b, h.Checksum), h.Length)
}

// LSA is a header and the bytes after it, which are flooded as they came.
type LSA struct {
	Header
	Body []byte
}

// NewLSA returns an LSA of age 0 with its length and checksum filled in.
func NewLSA(key Key, options uint8, seq int32, body []byte) LSA {
	l := LSA{Header{Key: key, Options: options, Seq: seq, Length: uint16(LSAHeaderLen + len(body))}, body}
	// The two bytes that bring both Fletcher sums to zero (RFC 905 annex B).
	c0, c1 := l.fletcher()
	x := ((int64(len(body))+3)*c0 - c1 + 255) % 255
	y := (510 - c0 - x) % 255
	l.Checksum = uint16(cmp.Or(x, 255)<<8 | cmp.Or(y, 255))
	return l
}

// fletcher sums all but the age (RFC 2328 12.1.7).
func (l LSA) fletcher() (c0, c1 int64) {
	var header [LSAHeaderLen]byte
	for _, part := range [2][]byte{l.append(header[:0])[2:], l.Body} {
		for _, b := range part {
			c0 += int64(b)
			c1 += c0
		}
	}
	return c0 % 255, c1 % 255
}

// Check returns the Malformed reason why the LSA must be discarded, or nil.
func (l LSA) Check() error {
	if c0, c1 := l.fletcher(); c0 != 0 || c1 != 0 || l.Checksum == 0 {
		return BadLSAChecksum
	}
	if l.Seq < InitialSeq || l.Type() == TypeRouter && l.ID != l.Router {
		return BadLSAHeader
	}
	n, ok := len(l.Body), false
	switch l.Type() {
	case TypeRouter:
		ok = walkLinks(l.Body, func([]byte) {})
	case TypeNetwork, TypeSummary, TypeASBRSummary:
		ok = n >= 8 && n%4 == 0
	case TypeExternal, TypeNSSA:
		ok = n >= 16 && n%12 == 4
	case TypeOpaqueLink, TypeOpaqueArea, TypeOpaqueAS:
		ok = n%4 == 0
	default:
		return BadLSAType
	}
	if !ok {
		return BadLSABody
	}
	return nil
}
