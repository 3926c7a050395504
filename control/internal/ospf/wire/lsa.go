package wire

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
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

// Options are the bits of an options field.
type Options uint32

// The options.
const (
	OptionV6 = 0x01 // OSPFv3: the router takes part in IPv6 routing
	OptionE  = 0x02 // the area carries AS-external-LSAs
	OptionN  = 0x08 // the area is an NSSA
	OptionR  = 0x10 // OSPFv3: the router forwards transit traffic
	OptionO  = 0x40 // OSPFv2: opaque LSAs are understood
)

// LSAType is what an LSA describes. The types that OSPFv2 has are its own numbers.
type LSAType uint8

// The LS types.
const (
	TypeUnknown     LSAType = 0
	TypeRouter      LSAType = 1
	TypeNetwork     LSAType = 2
	TypeSummary     LSAType = 3 // in OSPFv3, inter-area-prefix
	TypeASBRSummary LSAType = 4 // in OSPFv3, inter-area-router
	TypeExternal    LSAType = 5
	TypeNSSA        LSAType = 7
	TypeOpaqueLink  LSAType = 9
	TypeOpaqueArea  LSAType = 10
	TypeOpaqueAS    LSAType = 11
	TypeLink        LSAType = 12
	TypePrefixes    LSAType = 13
	TypeGrace       LSAType = 14
)

var lsaTypeNames = map[LSAType]string{
	TypeRouter: "router", TypeNetwork: "network", TypeSummary: "summary", TypeASBRSummary: "asbr-summary",
	TypeExternal: "external", TypeNSSA: "nssa",
	TypeOpaqueLink: "opaque-link", TypeOpaqueArea: "opaque-area", TypeOpaqueAS: "opaque-as",
	TypeLink: "link", TypePrefixes: "intra-area-prefix", TypeGrace: "grace",
}

// Opaque reports whether the type is one of RFC 5250.
func (t LSAType) Opaque() bool { return t >= TypeOpaqueLink && t <= TypeOpaqueAS }

// Routing reports whether routes are calculated from LSAs of the type.
func (t LSAType) Routing() bool { return t >= TypeRouter && t <= TypeNSSA || t == TypePrefixes }

// Scope is how far an LSA is flooded.
type Scope uint8

// The scopes. ScopeNone is that of an LSA which cannot be accepted.
const (
	ScopeNone Scope = iota
	ScopeLink
	ScopeArea
	ScopeAS
)

// Key identifies an LSA within its flooding scope. It has no padding, so that
// maps hash it in one step.
type Key struct {
	code   uint16 // the LS type field, from which the next two follow
	typ    LSAType
	scope  Scope
	ID     ID
	Router ID
}

// Type returns what the LSA describes.
func (k Key) Type() LSAType { return k.typ }

// Scope returns how far the LSA is flooded.
func (k Key) Scope() Scope { return k.scope }

// TypeName names the type, by its number if it is unknown.
func (k Key) TypeName() string {
	if k.typ == TypeUnknown {
		return fmt.Sprintf("%#04x", k.code)
	}
	return lsaTypeNames[k.typ]
}

// Order sorts keys by type, ID and router.
func (k Key) Order(o Key) int {
	return cmp.Or(cmp.Compare(k.code, o.code), cmp.Compare(k.ID, o.ID), cmp.Compare(k.Router, o.Router))
}

// Header identifies one instance of an LSA.
type Header struct {
	Key
	Seq      int32
	Age      uint16
	Checksum uint16
	Length   uint16
	Options  uint8 // only in OSPFv2, where they take the first byte of the type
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

// parseInstance reads the part of a header that is the same in both versions.
func parseInstance(b []byte) Header {
	return Header{
		Age: be.Uint16(b), Seq: int32(be.Uint32(b[12:])), Checksum: be.Uint16(b[16:]), Length: be.Uint16(b[18:]),
	}
}

func (h Header) append(b []byte) []byte {
	b = be.AppendUint16(be.AppendUint16(b, h.Age), uint16(h.Options)<<8|h.code)
	b = appendIDs(b, h.ID, h.Router, ID(h.Seq))
	return be.AppendUint16(be.AppendUint16(b, h.Checksum), h.Length)
}

// LSA is a header and the bytes after it, which are flooded as they came.
type LSA struct {
	Header
	Body []byte
}

// NewLSA returns an LSA of age 0 with its length and checksum filled in.
func NewLSA(key Key, seq int32, c Content) LSA {
	l := LSA{Header{Key: key, Options: c.Options, Seq: seq, Length: uint16(LSAHeaderLen + len(c.Body))}, c.Body}
	// The two bytes that bring both Fletcher sums to zero (RFC 905 annex B).
	c0, c1 := l.fletcher()
	x := ((int64(len(c.Body))+3)*c0 - c1 + 255) % 255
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

// Has reports whether the LSA has a content.
func (l LSA) Has(c Content) bool { return l.Options == c.Options && bytes.Equal(l.Body, c.Body) }

// check is the part of Check that is the same in both versions.
func (l LSA) check(bodyFits bool) error {
	switch c0, c1 := l.fletcher(); {
	case c0 != 0 || c1 != 0 || l.Checksum == 0:
		return BadLSAChecksum
	case l.Seq < InitialSeq:
		return BadLSAHeader
	case l.scope == ScopeNone:
		return BadLSAType
	case !bodyFits:
		return BadLSABody
	}
	return nil
}
