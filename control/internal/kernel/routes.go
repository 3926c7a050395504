package kernel

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	mdnetlink "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"carom/dataplane"
)

const (
	// Protocol marks Carom's routes in the kernel.
	Protocol = 202
	// Metric keeps them apart from those of `ip route`, FRR and BIRD, so that
	// replacing one of ours never replaces theirs.
	Metric = 202
)

// Route is a route in the kernel's main table.
type Route struct {
	Action dataplane.Action
	// NextHops repeats a neighbour, side by side, by its weight.
	NextHops []dataplane.NextHop
}

var routeTypes = []uint8{
	dataplane.Forward: unix.RTN_UNICAST, dataplane.Blackhole: unix.RTN_BLACKHOLE,
	dataplane.Unreachable: unix.RTN_UNREACHABLE, dataplane.Prohibit: unix.RTN_PROHIBIT, dataplane.Throw: unix.RTN_THROW,
}

var native = binary.NativeEndian

// Exported returns the routes in the kernel that carry our protocol number.
func Exported() (map[netip.Prefix]Route, error) {
	messages, err := dumpRoutes(unix.RT_TABLE_MAIN, Protocol)
	routes := make(map[netip.Prefix]Route, len(messages))
	for _, m := range messages {
		if action := slices.Index(routeTypes, m.Data[rtmType]); action > 0 {
			routes[routePrefix(m.Data)] = Route{Action: dataplane.Action(action)}
		} else if action == 0 {
			routes[routePrefix(m.Data)] = Route{NextHops: parseNextHops(m.Data[unix.SizeofRtMsg:], 0, 1)}
		}
	}
	return routes, err
}

func parseNextHops(attrs []byte, ifindex, weight int) (hops []dataplane.NextHop) {
	hop := dataplane.NextHop{Ifindex: ifindex}
	for kind, value := range Attributes(attrs) {
		switch {
		case kind == unix.RTA_OIF && len(value) == 4:
			hop.Ifindex = int(native.Uint32(value))
		case kind == unix.RTA_GATEWAY:
			hop.Addr, _ = netip.AddrFromSlice(value)
		case kind == unix.RTA_VIA && len(value) > 2:
			hop.Addr, _ = netip.AddrFromSlice(value[2:])
		case kind == unix.RTA_MULTIPATH:
			for len(value) >= unix.SizeofRtNexthop {
				size := min(max(int(native.Uint16(value)), unix.SizeofRtNexthop), len(value))
				hops = append(hops, parseNextHops(value[unix.SizeofRtNexthop:size], int(native.Uint32(value[4:])), int(value[3])+1)...)
				value = value[size:]
			}
		}
	}
	if hops != nil {
		return hops
	}
	return slices.Repeat([]dataplane.NextHop{hop}, weight)
}

func appendAttribute(b []byte, kind uint16, value []byte) []byte {
	b = append(native.AppendUint16(native.AppendUint16(b, uint16(unix.SizeofRtAttr+len(value))), kind), value...)
	return append(b, make([]byte, -len(value)&3)...)
}

func appendGateway(b []byte, prefix netip.Prefix, gateway netip.Addr) []byte {
	switch {
	case !gateway.IsValid():
		return b
	case gateway.Is4() == prefix.Addr().Is4():
		return appendAttribute(b, unix.RTA_GATEWAY, gateway.AsSlice())
	}
	return appendAttribute(b, unix.RTA_VIA, append(native.AppendUint16(nil, uint16(familyOf(gateway))), gateway.AsSlice()...))
}

func familyOf(addr netip.Addr) uint8 {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

// routeMessage replaces our route to a prefix, or deletes it if route is nil.
func routeMessage(prefix netip.Prefix, route *Route) mdnetlink.Message {
	const rtmScope, rtmFlags = 6, 8
	b := make([]byte, unix.SizeofRtMsg)
	b[rtmFamily], b[rtmDstLen], b[rtmTable], b[rtmProtocol] = familyOf(prefix.Addr()), uint8(prefix.Bits()), unix.RT_TABLE_MAIN, Protocol
	b = appendAttribute(b, unix.RTA_DST, prefix.Addr().AsSlice())
	b = appendAttribute(b, unix.RTA_PRIORITY, native.AppendUint32(nil, Metric))
	header := mdnetlink.Header{Type: unix.RTM_DELROUTE, Flags: mdnetlink.Request | mdnetlink.Acknowledge}
	if route == nil {
		b[rtmScope] = unix.RT_SCOPE_NOWHERE
		return mdnetlink.Message{Header: header, Data: b}
	}
	header.Type, header.Flags, b[rtmType] = unix.RTM_NEWROUTE, header.Flags|mdnetlink.Create|mdnetlink.Replace, routeTypes[route.Action]
	// The RIB has resolved each gateway already, perhaps over an unnumbered link.
	onLink := func(n dataplane.NextHop) uint8 {
		if n.Addr.Is4() {
			return unix.RTNH_F_ONLINK
		}
		return 0
	}
	switch distinct := slices.Compact(slices.Clone(route.NextHops)); len(distinct) {
	case 0:
	case 1:
		native.PutUint32(b[rtmFlags:], uint32(onLink(distinct[0])))
		b = appendAttribute(b, unix.RTA_OIF, native.AppendUint32(nil, uint32(distinct[0].Ifindex)))
		b = appendGateway(b, prefix, distinct[0].Addr)
	default:
		var hops []byte
		for _, n := range distinct {
			weight := len(route.NextHops) - len(slices.DeleteFunc(slices.Clone(route.NextHops), func(o dataplane.NextHop) bool { return o == n }))
			gateway := appendGateway(nil, prefix, n.Addr)
			hops = append(native.AppendUint16(hops, uint16(unix.SizeofRtNexthop+len(gateway))), onLink(n), uint8(weight-1))
			hops = append(native.AppendUint32(hops, uint32(n.Ifindex)), gateway...)
		}
		b = appendAttribute(b, unix.RTA_MULTIPATH, hops)
	}
	return mdnetlink.Message{Header: header, Data: b}
}

// RouteWriter changes our routes in the kernel.
type RouteWriter struct{ conn *mdnetlink.Conn }

// NewRouteWriter opens a netlink socket.
func NewRouteWriter() (*RouteWriter, error) {
	conn, err := mdnetlink.Dial(unix.NETLINK_ROUTE, &mdnetlink.Config{Strict: true})
	return &RouteWriter{conn}, err
}

// Set replaces our route to a prefix, or deletes it if route is nil.
func (w *RouteWriter) Set(prefix netip.Prefix, route *Route) error {
	_, err := w.conn.Execute(routeMessage(prefix, route))
	if route == nil && errors.Is(err, unix.ESRCH) {
		return nil
	}
	return err
}

// Close closes the socket.
func (w *RouteWriter) Close() { _ = w.conn.Close() }
