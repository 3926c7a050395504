// Package kernel mirrors the links, addresses and neighbours that Linux owns,
// and exports routes to it.
package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"slices"
	"sync"

	"carom/dataplane"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Host is the kernel's links and addresses at one moment. It is never changed.
type Host struct {
	Links []Link // by index
	// Local are the prefixes of the local routing table: the host's addresses,
	// and its subnets' broadcast and anycast addresses.
	Local []netip.Prefix

	indexed sync.Once
	names   map[string]int
	members map[int][]Link // by their master
}

// Link is a network interface.
type Link struct {
	Index int
	Name  string
	// Kind is the driver of a virtual link, or "device".
	Kind string
	MAC  net.HardwareAddr
	MTU  int
	// Up is the administrative state. Running also needs carrier.
	Up, Running bool
	Loopback    bool
	Ethernet    bool
	// Master is the index of its bridge, bond or VRF, or 0.
	Master int
	Addrs  []Addr
	// Parent is the index of the link that a VLAN or a macvlan is on, or 0 if that is in another namespace.
	Parent int
	// VLAN is the tag of a VLAN.
	VLAN dataplane.VLAN
	// Mode is that of a bond or a macvlan, as `ip` names it.
	Mode string
	// Standby marks a member that its bond keeps from carrying traffic.
	Standby bool
	// Delayed marks a member that its bond does not count as up, as during updelay or before the bond has seen
	// its carrier. Unless it is on standby, the bond receives on it, and does not send.
	Delayed bool
}

// Addr is an address of a link.
type Addr struct {
	netip.Prefix
	// Peer and its Subnet are valid only for a point-to-point address.
	Peer   netip.Addr
	Subnet netip.Prefix
	// Scoped means link or host scope, and Secondary that the link has an older address in the subnet.
	Scoped, Secondary bool
	// Tentative means that duplicate address detection has yet to finish.
	Tentative bool
}

// Link returns the link with a name, or one with only that name.
func (h *Host) Link(name string) Link {
	h.indexed.Do(h.index)
	if i, ok := h.names[name]; ok {
		return h.Links[i]
	}
	return Link{Name: name}
}

func (h *Host) index() {
	h.names, h.members = make(map[string]int, len(h.Links)), map[int][]Link{}
	for i, l := range h.Links {
		if h.names[l.Name] = i; l.Master != 0 {
			h.members[l.Master] = append(h.members[l.Master], l)
		}
	}
}

// LinkAt returns the link with an index, or the zero Link.
func (h *Host) LinkAt(index int) Link {
	if i, found := slices.BinarySearchFunc(h.Links, index, func(l Link, index int) int { return l.Index - index }); found {
		return h.Links[i]
	}
	return Link{}
}

// IsLocal reports whether an address is assigned to a link that is up.
func (h *Host) IsLocal(addr netip.Addr) bool {
	return slices.ContainsFunc(h.Links, func(l Link) bool {
		return l.Up && slices.ContainsFunc(l.Addrs, func(a Addr) bool { return a.Addr() == addr })
	})
}

// Prefixes returns a link's addresses with their lengths.
func (l Link) Prefixes() []netip.Prefix {
	prefixes := make([]netip.Prefix, len(l.Addrs))
	for i, a := range l.Addrs {
		prefixes[i] = a.Prefix
	}
	return prefixes
}

// retry repeats a dump that a concurrent change interrupted.
func retry[T any](dump func() (T, error)) (result T, err error) {
	for range 20 {
		if result, err = dump(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return result, err
}

// ReadHost asks the kernel.
func ReadHost() (*Host, error) {
	links, err := retry(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list links: %w", err)
	}
	addrs, err := retry(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, fmt.Errorf("list addresses: %w", err)
	}
	byLink := map[int][]Addr{}
	for _, a := range addrs {
		if a.Flags&unix.IFA_F_DADFAILED == 0 {
			byLink[a.LinkIndex] = append(byLink[a.LinkIndex], convertAddr(a))
		}
	}
	h := &Host{}
	for _, link := range links {
		h.Links = append(h.Links, convertLink(link, byLink[link.Attrs().Index]))
	}
	slices.SortFunc(h.Links, func(a, b Link) int { return a.Index - b.Index })
	h.Local, err = readLocal()
	return h, err
}

func convertLink(link netlink.Link, addrs []Addr) Link {
	a := link.Attrs()
	l := Link{
		Index: a.Index, Name: a.Name, Kind: link.Type(), MAC: a.HardwareAddr, MTU: a.MTU, Master: a.MasterIndex,
		Up: a.RawFlags&unix.IFF_UP != 0, Running: a.RawFlags&(unix.IFF_LOWER_UP|unix.IFF_DORMANT) == unix.IFF_LOWER_UP,
		Loopback: a.RawFlags&unix.IFF_LOOPBACK != 0, Ethernet: a.EncapType == "ether", Addrs: addrs,
	}
	l.readStack(link)
	return l
}

func convertAddr(a netlink.Addr) Addr {
	addr := Addr{Prefix: PrefixOf(a.IPNet), Scoped: a.Scope >= unix.RT_SCOPE_LINK, Secondary: a.Flags&unix.IFA_F_SECONDARY != 0}
	addr.Tentative = a.Flags&unix.IFA_F_TENTATIVE != 0
	if a.Peer != nil {
		addr.Peer, addr.Subnet = PrefixOf(a.Peer).Addr(), PrefixOf(a.Peer).Masked()
	}
	return addr
}

// PrefixOf converts a prefix of package net.
func PrefixOf(n *net.IPNet) netip.Prefix {
	ones, bits := n.Mask.Size()
	addr, _ := netip.AddrFromSlice(n.IP)
	if bits == 32 {
		addr = addr.Unmap()
	}
	return netip.PrefixFrom(addr, ones)
}

// The offsets in struct rtmsg.
const (
	rtmFamily, rtmDstLen, rtmTable, rtmProtocol, rtmType = 0, 1, 4, 5, 7
)

// dumpRoutes has the kernel filter by table and protocol, so that a full table
// beside the wanted routes costs nothing.
func dumpRoutes(table, protocol uint8) ([]mdnetlink.Message, error) {
	conn, err := mdnetlink.Dial(unix.NETLINK_ROUTE, &mdnetlink.Config{Strict: true})
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	var all []mdnetlink.Message
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		request := make([]byte, unix.SizeofRtMsg)
		request[rtmFamily], request[rtmTable], request[rtmProtocol] = family, table, protocol
		messages, err := conn.Execute(mdnetlink.Message{
			Header: mdnetlink.Header{Type: unix.RTM_GETROUTE, Flags: mdnetlink.Request | mdnetlink.Dump}, Data: request,
		})
		// A table that has never had a route does not exist.
		if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EOPNOTSUPP) {
			return nil, fmt.Errorf("list routes: %w", err)
		}
		for _, m := range messages {
			if len(m.Data) >= unix.SizeofRtMsg && m.Data[rtmFamily] == family {
				all = append(all, m)
			}
		}
	}
	return all, nil
}

// Attributes yields the types and values of the netlink attributes in b.
func Attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.SizeofRtAttr {
			size := int(binary.NativeEndian.Uint16(b))
			if size < unix.SizeofRtAttr || size > len(b) || !yield(binary.NativeEndian.Uint16(b[2:])&^unix.NLA_F_NESTED, b[unix.SizeofRtAttr:size]) {
				return
			}
			b = b[min((size+3)&^3, len(b)):]
		}
	}
}

// routePrefix returns the destination of a route message.
func routePrefix(data []byte) netip.Prefix {
	addr := netip.IPv6Unspecified()
	if data[rtmFamily] == unix.AF_INET {
		addr = netip.IPv4Unspecified()
	}
	for kind, value := range Attributes(data[unix.SizeofRtMsg:]) {
		if kind == unix.RTA_DST {
			addr, _ = netip.AddrFromSlice(value)
		}
	}
	return netip.PrefixFrom(addr, int(data[rtmDstLen]))
}

func readLocal() (local []netip.Prefix, err error) {
	messages, err := dumpRoutes(unix.RT_TABLE_LOCAL, 0)
	for _, m := range messages {
		if kind := m.Data[rtmType]; kind == unix.RTN_LOCAL || kind == unix.RTN_BROADCAST || kind == unix.RTN_ANYCAST {
			local = append(local, routePrefix(m.Data))
		}
	}
	slices.SortFunc(local, netip.Prefix.Compare)
	return slices.Compact(local), err
}
