package packet

import (
	"hash/crc32"
	"math/bits"

	"carom/internal/traffic/checksum"
)

// A host behind a virtual port leaves transport checksums to a NIC that is not
// there: the field holds only the sum of the pseudo-header, and XDP is not told.
// A field with exactly that value is finished here. If it was right already,
// that changes nothing, and any other wrong value stays wrong.

// The next two are quick tests that clear most frames. They sum in the wire's
// byte order, which one's complement allows.

// Finished4 reports that FinishChecksum would do nothing.
func (f *Frame) Finished4() bool {
	protocol, field := f[EthLen+ip4Protocol], f.le16(transport4+udpChecksum)
	if protocol == ProtoTCP {
		field = f.le16(transport4 + tcpChecksum)
	}
	return protocol != ProtoSCTP && field != checksum.Fold(uint64(f.le32(EthLen+ip4Source))+uint64(f.le32(EthLen+ip4Destination))+
		uint64(protocol)<<8+uint64(bits.ReverseBytes16(f.be16(EthLen+ip4Length)-IPv4Len)))
}

// Finished6 is Finished4 for IPv6.
func (f *Frame) Finished6() bool {
	const source = EthLen + ip6Source
	next, field := f[EthLen+ip6Next], f.le16(transport6+udpChecksum)
	if next == ProtoTCP {
		field = f.le16(transport6 + tcpChecksum)
	} else if next != ProtoUDP {
		return false
	}
	sum, carry := bits.Add64(f.le64(source), f.le64(source+8), 0)
	sum, carry = bits.Add64(sum, f.le64(source+16), carry)
	sum, carry = bits.Add64(sum, f.le64(source+24), carry)
	return field != checksum.Fold(sum>>32+sum&0xffffffff+carry+uint64(next)<<8+uint64(f.le16(EthLen+ip6Length)))
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// FinishChecksum takes any bytes, and reports whether their checksum was unfinished.
func (ip IP) FinishChecksum() bool {
	var protocol uint8
	var at int
	switch {
	case !ip.HasHeader():
	case ip.Is6():
		protocol, at = ip.upperLayer6(nil)
	case !ip.IsFragment4():
		protocol, at = ip[ip4Protocol], ip.HeaderLen4()
	}
	if at < IPv4Len || at > ip.Length() || ip.Length() > len(ip) {
		return false
	}
	segment, field := ip[at:ip.Length()], 0
	switch {
	case protocol == ProtoUDP && len(segment) >= udpLen:
		field = udpChecksum
	case protocol == ProtoTCP && len(segment) >= tcpLen:
		field = tcpChecksum
	case protocol == ProtoSCTP && len(segment) >= sctpLen && le.Uint32(segment[sctpChecksum:]) == 0:
		le.PutUint32(segment[sctpChecksum:], crc32.Checksum(segment, castagnoli))
		return true
	default:
		return false
	}
	if be.Uint16(segment[field:]) != checksum.Pseudo(ip.addresses(), protocol, len(segment)) {
		return false
	}
	sum := ^checksum.Sum(segment, 0)
	if sum == 0 {
		sum = 0xffff // 0 would tell UDP that there is no checksum
	}
	be.PutUint16(segment[field:], sum)
	return true
}
