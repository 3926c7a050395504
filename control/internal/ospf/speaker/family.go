package speaker

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"carom/control/internal/ospf"
	"carom/control/internal/ospf/wire"
)

// family is what differs between raw sockets for IPv4 and for IPv6.
type family struct {
	domain  int
	format  wire.Format
	options []option
	join    func(fd, index int, group netip.Addr) error
	// route returns the control message and the address with which a datagram is sent.
	route func(index int, d wire.Datagram) (from []byte, to unix.Sockaddr)
	parse func(packet, control []byte, from unix.Sockaddr) (wire.Datagram, bool)
}

type option struct {
	name                 string
	level, option, value int
}

var families = [...]family{
	ospf.V2: {
		domain: unix.AF_INET, format: wire.V2, join: join4, route: route4, parse: parse4,
		options: []option{
			{"IP_TOS", unix.IPPROTO_IP, unix.IP_TOS, tosInternetworkControl},
			{"IP_TTL", unix.IPPROTO_IP, unix.IP_TTL, 1},
			{"IP_MULTICAST_TTL", unix.IPPROTO_IP, unix.IP_MULTICAST_TTL, 1},
			{"IP_MULTICAST_LOOP", unix.IPPROTO_IP, unix.IP_MULTICAST_LOOP, 0},
			{"IP_MTU_DISCOVER", unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT},
		},
	},
	// The kernel is not asked for checksums, since a packet with an authentication trailer has none.
	ospf.V3: {
		domain: unix.AF_INET6, format: wire.V3, join: join6, route: route6, parse: parse6,
		options: []option{
			{"IPV6_TCLASS", unix.IPPROTO_IPV6, unix.IPV6_TCLASS, tosInternetworkControl},
			{"IPV6_UNICAST_HOPS", unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, 1},
			{"IPV6_MULTICAST_HOPS", unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS, 1},
			{"IPV6_MULTICAST_LOOP", unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP, 0},
			{"IPV6_RECVPKTINFO", unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1},
		},
	},
}

func join4(fd, index int, group netip.Addr) error {
	request := &unix.IPMreqn{Multiaddr: group.As4(), Ifindex: int32(index)}
	return unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, request)
}

func join6(fd, index int, group netip.Addr) error {
	request := &unix.IPv6Mreq{Multiaddr: group.As16(), Interface: uint32(index)}
	return unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, request)
}

func route4(index int, d wire.Datagram) ([]byte, unix.Sockaddr) {
	from := &unix.Inet4Pktinfo{Ifindex: int32(index), Spec_dst: d.Src.As4()}
	return unix.PktInfo4(from), &unix.SockaddrInet4{Addr: d.Dst.As4()}
}

func route6(index int, d wire.Datagram) ([]byte, unix.Sockaddr) {
	from := &unix.Inet6Pktinfo{Ifindex: uint32(index), Addr: d.Src.As16()}
	return unix.PktInfo6(from), &unix.SockaddrInet6{Addr: d.Dst.As16(), ZoneId: uint32(index)}
}

// parse4 takes the addresses from the IP header, which the kernel has checked.
func parse4(packet, _ []byte, _ unix.Sockaddr) (wire.Datagram, bool) {
	if len(packet) < 20 || len(packet) < 4*int(packet[0]&0x0f) {
		return wire.Datagram{}, false
	}
	src, dst := netip.AddrFrom4([4]byte(packet[12:])), netip.AddrFrom4([4]byte(packet[16:]))
	return wire.Datagram{Src: src, Dst: dst, Data: packet[4*int(packet[0]&0x0f):]}, true
}

// parse6 takes the destination from the one control message that was asked for.
func parse6(packet, control []byte, from unix.Sockaddr) (wire.Datagram, bool) {
	src, ok := from.(*unix.SockaddrInet6)
	if !ok || len(control) < unix.CmsgLen(unix.SizeofInet6Pktinfo) {
		return wire.Datagram{}, false
	}
	dst := netip.AddrFrom16([16]byte(control[unix.CmsgLen(0):]))
	return wire.Datagram{Src: netip.AddrFrom16(src.Addr), Dst: dst, Data: packet}, true
}
