package dataplane

import (
	"encoding/binary"
	"math/bits"
	"unsafe"

	"carom/fib"
	"carom/internal/linux/xsk"
)

// Sizes and numbers from the specifications.
const (
	ethLen  = 14
	ipv4Len = 20
	ipv6Len = 40

	etherIPv4 = 0x0800
	etherIPv6 = 0x86dd

	protoHopByHop = 0
	protoICMP     = 1
	protoTCP      = 6
	protoUDP      = 17
	protoRouting  = 43
	protoFragment = 44
	protoAH       = 51
	protoICMPv6   = 58
	protoDestOpts = 60
	protoSCTP     = 132

	flagDF       = 0x4000
	flagMF       = 0x2000
	fragmentMask = 0x1fff

	linkLocal4 = 169<<8 | 254

	minMTU4 = 68
	minMTU6 = 1280
)

var (
	be = binary.BigEndian
	le = binary.LittleEndian
)

type desc = xsk.Desc

// header is the start of a frame. Constant offsets into it need no bounds
// checks. It may reach past a short frame's end, though never out of the frame
// memory, so its users check lengths themselves.
type header [96]byte

func headerAt(base unsafe.Pointer, d desc) *header { return (*header)(unsafe.Add(base, d.Addr)) }

func (p *pipeline) base() unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(p.frames.memory)) }

func (p *pipeline) header(d desc) *header { return headerAt(p.base(), d) }

// ip returns a frame's content after the Ethernet header.
func (p *pipeline) ip(d desc) []byte {
	return p.frames.memory[d.Addr+ethLen : d.Addr+uint64(d.Len) : d.Addr+uint64(d.Len)]
}

func (h *header) is4() bool { return h.le16(12) == etherIPv4>>8 }

func (h *header) is6() bool { return h.le16(12) == etherIPv6>>8|etherIPv6&0xff<<8 }

// setEtherType makes the Ethernet header match the IP version.
func (h *header) setEtherType() {
	if be.PutUint16(h[12:], etherIPv6); h[ethLen]>>4 == 4 {
		be.PutUint16(h[12:], etherIPv4)
	}
}

func (h *header) setMACs(a *adjacency) {
	h.put64(0, a.macs0)
	h.put32(8, a.macs1)
}

// destination returns an IPv4 destination in its IPv4-mapped form.
func (h *header) destination() fib.Addr6 {
	if h.is4() {
		return fib.Addr6{Lo: 0xffff<<32 | uint64(h.be32(30))}
	}
	return fib.Addr6{Hi: h.be64(38), Lo: h.be64(46)}
}

// checksumOK4 checks an IPv4 header without options.
func (h *header) checksumOK4() bool {
	sum, carry := bits.Add64(h.le64(14), h.le64(22), 0)
	sum, carry = bits.Add64(sum, uint64(h.le32(30)), carry)
	return (sum+carry)%0xffff == 0
}

// decrementTTL4 updates the checksum incrementally (RFC 1624).
func (h *header) decrementTTL4() {
	// The TTL, the protocol and the checksum, all in the wire's byte order.
	word := h.le32(22) - 1
	sum := word>>16 + 1
	h.put32(22, word&0xffff|(sum+(sum+1)>>16)<<16)
}

// mix is a fast hash of two words and a key.
func mix(a, b, key uint64) uint64 {
	hi, lo := bits.Mul64(a^key^0x9e3779b97f4a7c15, b^bits.RotateLeft64(key, 29)^0xd6e8feb86659fd93)
	hi, lo = bits.Mul64(hi^lo, 0xa0761d6478bd642f)
	return hi ^ lo
}

// portMask keeps the first four bytes of a transport header if they are ports.
var portMask = [256]uint32{protoTCP: 0xffffffff, protoUDP: 0xffffffff, protoSCTP: 0xffffffff}

func hasPorts(protocol uint8) bool { return portMask[protocol] != 0 }

// flow4 returns the words that identify the flow of an IPv4 packet without
// options. A fragment has no ports, so that all parts of a datagram agree.
func (h *header) flow4(length uint32) (addrs, rest uint64) {
	protocol := h[23]
	if h.le16(20)&0xff3f == 0 && length >= ethLen+ipv4Len+4 {
		rest = uint64(h.le32(34)&portMask[protocol]) << 8
	}
	return h.le64(26), rest | uint64(protocol)
}

// hash6 hashes an IPv6 flow, by its flow label where no ports follow the header.
func (h *header) hash6(length uint32, salt uint64) uint64 {
	rest := uint64(h.be32(14) & 0xfffff)
	if hasPorts(h[20]) && length >= ethLen+ipv6Len+4 {
		rest = uint64(h.le32(54))<<8 | uint64(h[20])
	}
	source, destination := mix(h.le64(22), h.le64(30), salt), mix(h.le64(38), h.le64(46), ^salt)
	return mix(source^destination, rest, salt)
}

// oddFirstByte marks the first bytes of IPv4 addresses that may be martians.
var oddFirstByte = func() (odd [256]uint8) {
	for b := range odd {
		if b == 0 || b == 127 || b >= 224 {
			odd[b] = 1
		}
	}
	return odd
}()

// martian4 reports an address that no forwarded packet may carry: network 0,
// loopback, multicast and class E (RFC 1812 5.3.7), and link-local (RFC 3927 2.7).
func martian4(addr uint32) bool { return oddFirstByte[addr>>24] != 0 || addr>>16 == linkLocal4 }

// martian6 is the same for IPv6 (RFC 4291): unspecified, loopback,
// IPv4-mapped, multicast and link-local.
func martian6(hi, lo uint64) bool {
	if hi == 0 {
		return lo <= 1 || lo>>32 == 0xffff
	}
	return hi>>56 == 0xff || hi>>54 == 0xfe80>>6
}

// upperLayer6 skips the extension headers of an IPv6 packet. It stops at a
// fragment header, or at a routing header for which stop returns true, and
// returns an offset beyond the packet if that is cut short.
func upperLayer6(ip []byte, stop func(routing []byte) bool) (protocol uint8, offset int) {
	protocol, offset = ip[6], ipv6Len
	for protocol == protoHopByHop || protocol == protoDestOpts || protocol == protoRouting || protocol == protoAH {
		if offset+8 > len(ip) {
			return protocol, len(ip) + 1
		}
		size := 8 * (int(ip[offset+1]) + 1)
		if protocol == protoAH {
			size = 4 * (int(ip[offset+1]) + 2)
		} else if protocol == protoRouting && stop != nil && stop(ip[offset:]) {
			break
		}
		protocol, offset = ip[offset], offset+size
	}
	return protocol, offset
}
