package kernelimport

import (
	"encoding/binary"
	"iter"
	"net/netip"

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
	}
)

func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.SizeofRtAttr {
			size := int(native.Uint16(b))
			if size < unix.SizeofRtAttr || size > len(b) || !yield(native.Uint16(b[2:])&^unix.NLA_F_NESTED, b[unix.SizeofRtAttr:size]) {
				return
			}
			b = b[min((size+3)&^3, len(b)):]
		}
	}
}

func number(b []byte) uint32 {
	if len(b) != 4 {
		return 0
	}
	return native.Uint32(b)
}

// target is where a route or a next-hop object leads.
type target struct {
	rib.Path
	// dead means that a next hop was left out, which a new address may revive in silence.
	dead bool
	// encapsulated means that a next hop adds a header that Carom does not.
	encapsulated bool
}

// message is a route of the main table.
type message struct {
	target
	prefix netip.Prefix
	metric uint32
	object uint32
	// wanted is false for connected routes, our own, and those that forward nothing.
	wanted bool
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
	var multipath []byte
	for kind, value := range attributes(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_DST:
			addr, _ = netip.AddrFromSlice(value)
		case unix.RTA_PRIORITY:
			m.metric = number(value)
		case rtaNextHopID:
			m.object = number(value)
		case unix.RTA_MULTIPATH:
			multipath = value
		}
	}
	m.prefix, m.selective = netip.PrefixFrom(addr, int(b[rtmDstLen])).Masked(), b[rtmSrcLen] != 0 || b[rtmTOS] != 0
	m.Action, m.wanted = actions[b[rtmType]]
	m.wanted = m.wanted && b[rtmProtocol] != unix.RTPROT_KERNEL && b[rtmProtocol] != kernel.Protocol &&
		!addr.IsMulticast() && !addr.IsLinkLocalUnicast()
	if m.Action == dataplane.Forward && multipath == nil {
		m.addHop(rib.NextHop{}, uint8(native.Uint32(b[rtmFlags:])), b[unix.SizeofRtMsg:])
	}
	for len(multipath) >= unix.SizeofRtNexthop {
		size := min(max(int(native.Uint16(multipath)), unix.SizeofRtNexthop), len(multipath))
		m.addHop(rib.NextHop{Ifindex: int(native.Uint32(multipath[4:])), Weight: uint16(multipath[3]) + 1}, multipath[2], multipath[unix.SizeofRtNexthop:size])
		multipath = multipath[size:]
	}
	return m, m.prefix.IsValid()
}

func (t *target) addHop(hop rib.NextHop, flags uint8, attrs []byte) {
	for kind, value := range attributes(attrs) {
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
	if flags&unix.RTNH_F_DEAD != 0 {
		t.dead = true
	} else if hop.Ifindex != 0 {
		t.NextHops = append(t.NextHops, hop)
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
	for kind, value := range attributes(b[min(sizeofNhMsg, len(b)):]) {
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
