package speaker

import (
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/ipv6"

	"carom/control/internal/bgp/wire"
	"carom/control/internal/kernel"
)

// discover looks for each unnumbered neighbour for as long as it has no
// session, since the host at the other end may come late, or be replaced.
func (s *Speaker) discover() {
	for rest := tickPause; s.pause(rest); {
		var links []kernel.Link
		s.mu.Lock()
		for _, n := range s.neighbors {
			if link := s.host.Link(n.config.Interface); link.Running && n.established == nil && n.admin == Up {
				links = append(links, link)
			}
		}
		s.mu.Unlock()
		if rest = 5 * tickPause; links == nil {
			continue
		}
		rest = time.Second
		for name, addr := range FindNeighbors(links, true) {
			s.locked(func() {
				if n := s.neighbors[name]; n != nil && n.established == nil && s.byAddress[addr] == nil {
					s.found(n, addr)
				}
			})
		}
	}
}

func (s *Speaker) found(n *neighbor, addr netip.Addr) {
	s.disconnect(n, &wire.Notification{Cause: wire.Deconfigured})
	s.place(n, addr)
	if n.config.Password == "" {
		return
	}
	if err := s.keyListeners(); err != nil {
		s.Log.Error("cannot set a BGP password", "peer", addr, "error", err)
	}
}

// FindNeighbors pings all nodes on some links, and returns the address on each that has one
// other host. Where none answers, the neighbour cache may know. With advertise, it also
// sends a router advertisement, which is how FRR finds us. That offers no default route.
func FindNeighbors(links []kernel.Link, advertise bool) map[string]netip.Addr {
	answers := pingAll(links, advertise)
	found := map[string]netip.Addr{}
	for _, link := range links {
		others := answers[link.Name]
		if len(others) == 0 {
			others = cachedNeighbors(link)
		}
		others = slices.DeleteFunc(others, func(addr netip.Addr) bool {
			return !addr.IsLinkLocalUnicast() || slices.ContainsFunc(link.Addrs, func(a kernel.Addr) bool { return a.Addr() == addr })
		})
		if len(others) == 1 {
			found[link.Name] = others[0].WithZone(link.Name)
		}
	}
	return found
}

func pingAll(links []kernel.Link, advertise bool) map[string][]netip.Addr {
	const patience, enough = 200 * time.Millisecond, 8
	answers := map[string][]netip.Addr{}
	conn, err := net.ListenIP("ip6:ipv6-icmp", nil)
	if err != nil {
		return answers
	}
	defer conn.Close()
	// A link that cannot send yet is tried again in a second.
	options := ipv6.NewPacketConn(conn)
	_ = options.SetMulticastLoopback(false)
	_ = options.SetMulticastHopLimit(maxTTL)
	for _, link := range links {
		all := &net.IPAddr{IP: net.IPv6linklocalallnodes, Zone: link.Name}
		_, _ = conn.WriteToIP([]byte{byte(ipv6.ICMPTypeEchoRequest), 7: 0}, all)
		if advertise {
			_, _ = conn.WriteToIP(routerAdvertisement(link), all)
		}
	}
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	for message := make([]byte, 8); ; {
		_, from, err := conn.ReadFromIP(message)
		if err != nil {
			return answers
		}
		addr, _ := netip.AddrFromSlice(from.IP)
		known := answers[from.Zone]
		if message[0] == byte(ipv6.ICMPTypeEchoReply) && len(known) < enough && !slices.Contains(known, addr) {
			answers[from.Zone] = append(known, addr)
		}
	}
}

// routerAdvertisement has a lifetime of 0 and our link-layer address (RFC 4861, 4.2).
func routerAdvertisement(link kernel.Link) []byte {
	const sourceAddress = 1
	message := []byte{byte(ipv6.ICMPTypeRouterAdvertisement), 15: 0}
	if len(link.MAC) == 6 {
		message = append(append(message, sourceAddress, 1), link.MAC...)
	}
	return message
}

func cachedNeighbors(link kernel.Link) (addrs []netip.Addr) {
	entries, _ := netlink.NeighList(link.Index, netlink.FAMILY_V6) // none is as good an answer
	for _, entry := range entries {
		if addr, ok := netip.AddrFromSlice(entry.IP); ok && entry.State&(netlink.NUD_FAILED|netlink.NUD_INCOMPLETE) == 0 {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}
