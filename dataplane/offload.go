package dataplane

import (
	"hash/crc32"
	"math/bits"

	"carom/internal/traffic/checksum"
)

// A host behind a virtual port leaves transport checksums to a NIC that is not
// there: the field holds only the sum of the pseudo-header, and XDP is not told.
// A field with exactly that value is finished here. If it was right already,
// that changes nothing, and any other wrong value stays wrong.

func (p *pipeline) finishChecksums(batch []desc) {
	base := p.base()
	for _, d := range batch {
		h := headerAt(base, d)
		if h.is4() && h[14] == 0x45 && h[23] != protoSCTP {
			field := h.le16(40)
			if h[23] == protoTCP {
				field = h.le16(50)
			}
			// Summed in the wire's byte order, which one's complement allows.
			pseudo := uint64(h.le32(26)) + uint64(h.le32(30)) + uint64(h[23])<<8 +
				uint64(bits.ReverseBytes16(h.be16(16)-ipv4Len))
			if checksum.Fold(pseudo) != field {
				continue
			}
		} else if h.is6() && (h[20] == protoTCP || h[20] == protoUDP) {
			field := h.le16(60)
			if h[20] == protoTCP {
				field = h.le16(70)
			}
			sum, carry := bits.Add64(h.le64(22), h.le64(30), 0)
			sum, carry = bits.Add64(sum, h.le64(38), carry)
			sum, carry = bits.Add64(sum, h.le64(46), carry)
			if checksum.Fold(sum>>32+sum&0xffffffff+carry+uint64(h[20])<<8+uint64(h.le16(18))) != field {
				continue
			}
		}
		if d.Len >= ethLen+ipv4Len && finishChecksum(p.ip(d)) {
			p.note("offload", "finished the transport checksum")
			p.count(eventChecksumFinished)
		}
	}
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// finishChecksum reports whether the packet's checksum was unfinished.
func finishChecksum(ip []byte) bool {
	var addrs []byte
	var protocol uint8
	var at, end int
	switch {
	case ip[0]>>4 == 4 && be.Uint16(ip[6:])&(flagMF|fragmentMask) == 0:
		addrs, protocol, at, end = ip[12:20], ip[9], headerLen4(ip), int(be.Uint16(ip[2:]))
	case ip[0]>>4 == 6 && len(ip) >= ipv6Len:
		protocol, at = upperLayer6(ip, nil)
		addrs, end = ip[8:40], ipv6Len+int(be.Uint16(ip[4:]))
	}
	if at < ipv4Len || at > end || end > len(ip) {
		return false
	}
	segment, field := ip[at:end], 0
	switch {
	case protocol == protoUDP && len(segment) >= 8:
		field = 6
	case protocol == protoTCP && len(segment) >= 20:
		field = 16
	case protocol == protoSCTP && len(segment) >= 12 && le.Uint32(segment[8:]) == 0:
		le.PutUint32(segment[8:], crc32.Checksum(segment, castagnoli))
		return true
	default:
		return false
	}
	if be.Uint16(segment[field:]) != checksum.Pseudo(addrs, protocol, len(segment)) {
		return false
	}
	sum := ^checksum.Sum(segment, 0)
	if sum == 0 {
		sum = 0xffff // 0 would tell UDP that there is no checksum
	}
	be.PutUint16(segment[field:], sum)
	return true
}
