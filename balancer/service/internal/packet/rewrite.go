package packet

import (
	"math/bits"

	"carom/internal/traffic/checksum"
)

// Adjust returns a checksum after the sum of its data has grown by delta (RFC
// 1624 equation 3). One that was wrong stays wrong.
func Adjust(sum uint16, delta uint64) uint16 { return ^checksum.Fold(uint64(^sum) + delta) }

// difference is what a sum grows by when a word is replaced.
func difference(from, to uint64) uint64 { return ^from>>32 + ^from&0xffffffff + to>>32 + to&0xffffffff }

// SetAddr changes an address, and the checksums that cover it.
func (p *Packet) SetAddr(s Side, to Addr) {
	from, b := p.Addr(s), p.addrBytes(s)
	delta := difference(from.Hi, to.Hi) + difference(from.Lo, to.Lo)
	if p.is4() {
		le.PutUint32(b, uint32(to.Lo>>32))
		le.PutUint16(p.Header[10:], Adjust(le.Uint16(p.Header[10:]), delta))
	} else {
		le.PutUint64(b, to.Hi)
		le.PutUint64(b[8:], to.Lo)
	}
	if !p.Later && p.Protocol != ICMP { // which has no pseudo-header
		p.adjustPayload(delta)
	}
}

// SetEnd changes one end of a packet that has ports.
func (p *Packet) SetEnd(s Side, to End) {
	p.SetAddr(s, to.Addr)
	p.adjustPayload(uint64(^le.Uint16(p.Payload[2*s:])) + uint64(to.Port))
	le.PutUint16(p.Payload[2*s:], to.Port)
}

// SetQuotedEnd changes one end of the packet that the error p quotes.
func (p *Packet) SetQuotedEnd(quoted *Packet, s Side, to End) {
	changing := p.Payload[icmpLen:][:len(quoted.Header)+min(len(quoted.Payload), tcpLen)]
	before := checksum.Sum(changing, 0)
	quoted.SetEnd(s, to)
	p.adjustPayload(uint64(bits.ReverseBytes16(^before)) + uint64(bits.ReverseBytes16(checksum.Sum(changing, 0))))
}

// adjustPayload adjusts the payload's checksum, unless that is cut off.
func (p *Packet) adjustPayload(delta uint64) {
	at := 2
	switch p.Protocol {
	case TCP:
		at = 16
	case UDP:
		at = 6
	}
	if at+2 > len(p.Payload) {
		return
	}
	if sum := le.Uint16(p.Payload[at:]); p.Protocol == UDP {
		le.PutUint16(p.Payload[at:], adjustUDP(sum, delta))
	} else {
		le.PutUint16(p.Payload[at:], Adjust(sum, delta))
	}
}

// adjustUDP is Adjust where 0 stands for no checksum (RFC 768).
func adjustUDP(sum uint16, delta uint64) uint16 {
	if sum == 0 {
		return 0
	}
	if sum = Adjust(sum, delta); sum == 0 {
		return 0xffff
	}
	return sum
}
