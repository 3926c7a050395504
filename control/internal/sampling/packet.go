package sampling

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

// flow is what the headers of a sample say of its sender and receiver.
type flow struct {
	source, destination netip.Addr
	// For ICMP, the destination port has the type and the code.
	sourcePort, destinationPort uint16
	protocol                    uint8
	vlan                        uint16
	sourceMAC                   [6]byte
}

// headers is all that is read of a sample.
type headers struct {
	flow
	class, tcpFlags uint8
	// length is that of the IP packet.
	length int
}

// readHeaders takes the start of any frame of a length. It fails if that has no whole IP header.
func readHeaders(frame []byte, length int) (h headers, ok bool) {
	const macs, vlanTag, serviceTag = 12, 0x8100, 0x88a8
	if len(frame) < macs+2 {
		return h, false
	}
	h.sourceMAC = [6]byte(frame[6:])
	rest := frame[macs:]
	for len(rest) >= 6 && (be16(rest) == vlanTag || be16(rest) == serviceTag) {
		h.vlan, rest = be16(rest[2:])&0xfff, rest[4:]
	}
	var transport []byte
	switch ip := rest[2:]; {
	case be16(rest) == unix.ETH_P_IP && len(ip) >= 20:
		transport = h.read4(ip)
	case be16(rest) == unix.ETH_P_IPV6 && len(ip) >= 40:
		transport = h.read6(ip)
	default:
		return h, false
	}
	// A sender cannot make its packets count for more than they are.
	h.length = min(h.length, length-(len(frame)-len(rest)+2))
	h.readTransport(transport)
	return h, true
}

func be16(b []byte) uint16 { return binary.BigEndian.Uint16(b) }

// read4 returns what the sample has of the transport header.
func (h *headers) read4(ip []byte) []byte {
	h.source, h.destination = netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:]))
	h.class, h.protocol, h.length = ip[1], ip[9], int(be16(ip[2:]))
	if be16(ip[6:])&0x1fff != 0 { // a later fragment
		return nil
	}
	return ip[min(max(int(ip[0]&15)*4, 20), len(ip)):]
}

func (h *headers) read6(ip []byte) []byte {
	h.source, h.destination = netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:]))
	h.class, h.protocol, h.length = uint8(be16(ip)>>4), ip[6], 40+int(be16(ip[4:]))
	rest := ip[40:]
	for len(rest) >= 8 {
		switch h.protocol {
		case unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_DSTOPTS:
			h.protocol, rest = rest[0], rest[min(8+8*int(rest[1]), len(rest)):]
		case unix.IPPROTO_FRAGMENT:
			h.protocol = rest[0]
			if be16(rest[2:])>>3 != 0 {
				return nil
			}
			rest = rest[8:]
		default:
			return rest
		}
	}
	return rest
}

func (h *headers) readTransport(b []byte) {
	const flagsAt = 13
	if len(b) < 4 {
		return
	}
	switch h.protocol {
	case unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_SCTP, unix.IPPROTO_UDPLITE:
		h.sourcePort, h.destinationPort = be16(b), be16(b[2:])
	case unix.IPPROTO_ICMP, unix.IPPROTO_ICMPV6:
		h.destinationPort = be16(b)
	}
	if h.protocol == unix.IPPROTO_TCP && len(b) > flagsAt {
		h.tcpFlags = b[flagsAt]
	}
}
