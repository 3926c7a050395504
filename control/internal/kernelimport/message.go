package kernelimport

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"carom/control/internal/kernel"
	"carom/control/internal/rib"
	"carom/dataplane"
)

// The offsets in struct rtmsg, and what package unix lacks.
const (
	rtmFamily, rtmDstLen, rtmSrcLen, rtmTOS, rtmTable, rtmProtocol, rtmType, rtmFlags = 0, 1, 2, 3, 4, 5, 7, 8

	rtaNextHopID = 30
	sizeofNhMsg  = 8
)

var (
	native  = binary.NativeEndian
	actions = map[uint8]dataplane.Action{
		unix.RTN_UNICAST: dataplane.Forward, unix.RTN_BLACKHOLE: dataplane.Blackhole,
		unix.RTN_UNREACHABLE: dataplane.Unreachable, unix.RTN_PROHIBIT: dataplane.Prohibit,
		// Only Linux knows what these come to.
		unix.RTN_THROW: dataplane.Unreachable, unix.RTN_LOCAL: dataplane.Unreachable,
	}
)

func number(b []byte) uint32 {
	if len(b) != 4 {
		return 0
	}
	return native.Uint32(b)
}

// target is where a route or a next-hop object leads.
type target struct {
	rib.Path
	// dead has the links of the next hops that Linux does not use for now.
	dead []int
	// encapsulated means that a next hop adds a header that Carom does not.
	encapsulated bool
}

// message is a route of the main table.
type message struct {
	target
	prefix netip.Prefix
	metric uint32
	object uint32
	// wanted is false for our own routes, and those that forward nothing.
	wanted bool
	// connected marks the subnet of a link, whoever configured that.
	connected bool
	// selective means that it matches on more than the destination.
	selective bool
}

func parseRoute(b []byte) (m message, ok bool) {
	if len(b) < unix.SizeofRtMsg || b[rtmTable] != unix.RT_TABLE_MAIN || native.Uint32(b[rtmFlags:])&unix.RTM_F_CLONED != 0 {
		return m, false
	}
	addr := netip.IPv6Unspecified()
	if b[rtmFamily] == unix.AF_INET {
		addr = netip.IPv4Unspecified()
	} else if b[rtmFamily] != unix.AF_INET6 {
		return m, false
	}
	var multipath, metrics []byte
	for kind, value := range kernel.Attributes(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_DST:
			addr, _ = netip.AddrFromSlice(value)
		case unix.RTA_PREFSRC:
			if len(value) == 4 { // an IPv6 error does not go by it
				m.Source = netip.AddrFrom4([4]byte(value))
			}
		case unix.RTA_PRIORITY:
			m.metric = number(value)
		case rtaNextHopID:
			m.object = number(value)
		case unix.RTA_MULTIPATH:
			multipath = value
		case unix.RTA_METRICS:
			metrics = value
		}
	}
	m.prefix, m.selective = netip.PrefixFrom(addr, int(b[rtmDstLen])).Masked(), b[rtmSrcLen] != 0 || b[rtmTOS] != 0
	m.Action, m.wanted = actions[b[rtmType]]
	m.wanted = m.wanted && b[rtmProtocol] != kernel.Protocol &&
		!addr.IsMulticast() && !addr.IsLinkLocalUnicast()
	if m.Action == dataplane.Forward && multipath == nil {
		m.addHop(rib.NextHop{}, uint8(native.Uint32(b[rtmFlags:])), b[unix.SizeofRtMsg:])
	}
	for len(multipath) >= unix.SizeofRtNexthop {
		size := min(max(int(native.Uint16(multipath)), unix.SizeofRtNexthop), len(multipath))
		m.addHop(rib.NextHop{Ifindex: int(native.Uint32(multipath[4:])), Weight: uint16(multipath[3]) + 1}, multipath[2], multipath[unix.SizeofRtNexthop:size])
		multipath = multipath[size:]
	}
	m.MTU, m.Linux = forwardingMTU(metrics, addr.Is4()), b[rtmType] == unix.RTN_THROW || b[rtmType] == unix.RTN_LOCAL
	m.LastResort, m.Shadows = m.prefix.Bits() == 0, m.metric < kernel.Metric
	const loopback = 1
	if len(m.NextHops) == 1 && !m.NextHops[0].Addr.IsValid() && !m.encapsulated && !m.LastResort && slices.Contains(subnetProtocols, b[rtmProtocol]) {
		m.connected, m.wanted = true, m.wanted && m.NextHops[0].Ifindex != loopback
	}
	return m, m.prefix.IsValid()
}

// subnetProtocols are those with which the kernel and network managers add a link's subnet.
var subnetProtocols = []uint8{unix.RTPROT_KERNEL, unix.RTPROT_RA, unix.RTPROT_DHCP}

// forwardingMTU returns the MTU in a route's metrics, if Linux forwards by it. For IPv6 it must be locked.
func forwardingMTU(metrics []byte, is4 bool) (mtu int) {
	applies := is4
	for kind, value := range kernel.Attributes(metrics) {
		if kind == unix.RTAX_MTU {
			mtu = int(min(number(value), 0xffff))
		}
		applies = applies || kind == unix.RTAX_LOCK && number(value)&(1<<unix.RTAX_MTU) != 0
	}
	if !applies {
		return 0
	}
	return mtu
}

func (t *target) addHop(hop rib.NextHop, flags uint8, attrs []byte) {
	for kind, value := range kernel.Attributes(attrs) {
		switch {
		case kind == unix.RTA_OIF:
			hop.Ifindex = int(number(value))
		case kind == unix.RTA_GATEWAY:
			hop.Addr, _ = netip.AddrFromSlice(value)
		case kind == unix.RTA_VIA && len(value) > 2:
			hop.Addr, _ = netip.AddrFromSlice(value[2:])
		case kind == unix.RTA_ENCAP:
			t.encapsulated = true
		}
	}
	if hop.Ifindex != 0 {
		t.NextHops = append(t.NextHops, hop)
	}
	if flags&unix.RTNH_F_DEAD != 0 {
		t.dead = append(t.dead, hop.Ifindex)
	}
}

// object is a next-hop object: one next hop, or a group of others.
type object struct {
	target
	members []member
}

type member struct {
	id     uint32
	weight uint16
}

func parseObject(b []byte) (id uint32, o object) {
	const sizeofMember = 8
	var hop rib.NextHop
	for kind, value := range kernel.Attributes(b[min(sizeofNhMsg, len(b)):]) {
		switch kind {
		case unix.NHA_ID:
			id = number(value)
		case unix.NHA_OIF:
			hop.Ifindex = int(number(value))
		case unix.NHA_GATEWAY:
			hop.Addr, _ = netip.AddrFromSlice(value)
		case unix.NHA_BLACKHOLE:
			o.Action = dataplane.Blackhole
		case unix.NHA_ENCAP:
			o.encapsulated = true
		case unix.NHA_GROUP_TYPE:
			const resilient = 1 // NEXTHOP_GRP_TYPE_RES
			o.Resilient = len(value) == 2 && native.Uint16(value) == resilient
		case unix.NHA_GROUP:
			for ; len(value) >= sizeofMember; value = value[sizeofMember:] {
				weight := min(int(value[4])|int(value[5])<<8+1, 0xffff)
				o.members = append(o.members, member{native.Uint32(value), uint16(weight)})
			}
		}
	}
	if hop.Ifindex != 0 {
		o.NextHops = []rib.NextHop{hop}
	}
	return id, o
}
