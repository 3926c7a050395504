package wire

import "encoding/binary"

// GraceID is the link state ID of a grace-LSA: opaque type 3, and ID 0.
const GraceID ID = 3 << 24

// The reasons for a restart that we give.
const (
	RestartUnknown  = 0
	RestartSoftware = 1
)

// Grace is the body of a grace-LSA (RFC 3623 appendix A).
type Grace struct {
	Seconds uint32
	Reason  uint8
	// Addr is the restarting router's on the link, or 0.
	Addr ID
}

const (
	tlvPeriod = 1 + iota
	tlvReason
	tlvAddr
)

// Encode returns the three TLVs.
func (g Grace) Encode() (b []byte) {
	for _, word := range []uint32{tlvPeriod<<16 | 4, g.Seconds, tlvReason<<16 | 1, uint32(g.Reason) << 24, tlvAddr<<16 | 4, uint32(g.Addr)} {
		b = binary.BigEndian.AppendUint32(b, word)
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
			g.Addr = ID(binary.BigEndian.Uint32(b))
		}
		b = b[min((length+3)&^3, len(b)):]
	}
	return g
}
