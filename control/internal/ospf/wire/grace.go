package wire

import (
	"encoding/binary"
	"net/netip"
)

// GraceID is the link state ID of a grace-LSA in OSPFv2: opaque type 3, and ID 0.
const GraceID ID = 3 << 24

// IsGrace reports whether the key is that of a grace-LSA.
func (k Key) IsGrace() bool { return k.typ == TypeGrace || k.typ == TypeOpaqueLink && k.ID == GraceID }

// The reasons for a restart that we give.
const (
	RestartUnknown  = 0
	RestartSoftware = 1
)

// Grace is the body of a grace-LSA (RFC 3623 appendix A, RFC 5187 2.2).
type Grace struct {
	Seconds uint32
	Reason  uint8
	// Addr is the restarting router's on the link. Only an IPv4 address is encoded.
	Addr netip.Addr
}

const (
	tlvPeriod = 1 + iota
	tlvReason
	tlvAddr
)

// Encode returns the TLVs.
func (g Grace) Encode() []byte {
	b := appendIDs(nil, tlvPeriod<<16|4, ID(g.Seconds), tlvReason<<16|1, ID(g.Reason)<<24)
	if g.Addr.Is4() {
		b = appendIDs(b, tlvAddr<<16|4, IDOf(g.Addr))
	}
	return b
}

// DecodeGrace passes over what it does not know. Seconds is 0 if the body gives no period.
func DecodeGrace(b []byte) (g Grace) {
	for len(b) >= 4 {
		kind, length := binary.BigEndian.Uint16(b), int(binary.BigEndian.Uint16(b[2:]))
		if b = b[4:]; length > len(b) {
			return Grace{}
		}
		switch {
		case kind == tlvPeriod && length == 4:
			g.Seconds = binary.BigEndian.Uint32(b)
		case kind == tlvReason && length == 1:
			g.Reason = b[0]
		case kind == tlvAddr && length == 4:
			g.Addr = idAt(b).Addr()
		}
		b = b[min((length+3)&^3, len(b)):]
	}
	return g
}
