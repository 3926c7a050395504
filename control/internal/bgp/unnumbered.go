package bgp

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/osrg/gobgp/v3/pkg/config/oc"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"golang.org/x/net/ipv6"

	"carom/control/internal/kernel"
)

// unfound returns the unnumbered neighbours whose address is not known.
func (e *Embedded) unfound() []oc.Neighbor {
	return slices.DeleteFunc(slices.Clone(e.file.Neighbors), func(n oc.Neighbor) bool {
		return n.Config.NeighborInterface == "" || e.found[n.Config.NeighborInterface] != ""
	})
}

// discover looks for each unnumbered neighbour for as long as it has no
// session, since the host at the other end may come late, or be replaced.
func (e *Embedded) discover(ctx context.Context) {
	for rest := time.Duration(0); pause(ctx, rest); rest = time.Second {
		var links []string
		e.do(func() {
			for _, n := range e.file.Neighbors {
				if name := n.Config.NeighborInterface; name != "" && (e.session(name) == nil || e.session(name).out.real == nil) {
					links = append(links, name)
				}
			}
		})
		for link, address := range FindNeighbors(e.Host(), links) {
			e.do(func() {
				if ctx.Err() == nil {
					e.place(link, address)
				}
			})
		}
	}
}

func (e *Embedded) place(link, address string) {
	i := slices.IndexFunc(e.file.Neighbors, func(n oc.Neighbor) bool { return n.Config.NeighborInterface == link })
	if i < 0 || e.found[link] == address {
		return
	}
	if s := e.session(link); s != nil {
		e.remove(s, wire.BGP_ERROR_SUB_PEER_DECONFIGURED)
	}
	e.found[link] = address
	if err := e.add(e.complete(e.file.Neighbors[i])); err != nil {
		e.Log.Error("cannot add an unnumbered BGP peer", "peer", address, "error", err)
	}
}

// FindNeighbors pings all nodes on some links, and returns the address on each
// that has one other host. Where none answers, the neighbour cache may know.
func FindNeighbors(host *kernel.Host, links []string) map[string]string {
	const patience = 200 * time.Millisecond
	if len(links) == 0 {
		return nil
	}
	answers := map[string][]string{}
	if conn, err := net.ListenIP("ip6:ipv6-icmp", nil); err == nil {
		defer conn.Close()
		// Our own answer would come over the loopback.
		_ = ipv6.NewPacketConn(conn).SetMulticastLoopback(false)
		for _, link := range links {
			_, _ = conn.WriteToIP([]byte{byte(ipv6.ICMPTypeEchoRequest), 7: 0}, &net.IPAddr{IP: net.IPv6linklocalallnodes, Zone: link})
		}
		_ = conn.SetReadDeadline(time.Now().Add(patience))
		for message := make([]byte, 8); ; {
			_, from, err := conn.ReadFromIP(message)
			if err != nil {
				break
			}
			addr := addrOf(from.IP)
			ours := slices.ContainsFunc(host.Link(from.Zone).Prefixes(), func(p netip.Prefix) bool { return p.Addr() == addr })
			if message[0] == byte(ipv6.ICMPTypeEchoReply) && addr.IsLinkLocalUnicast() && !ours && !slices.Contains(answers[from.Zone], from.String()) {
				answers[from.Zone] = append(answers[from.Zone], from.String())
			}
		}
	}
	found := map[string]string{}
	for _, link := range links {
		if len(answers[link]) == 1 {
			found[link] = answers[link][0]
		} else if cached, err := oc.GetIPv6LinkLocalNeighborAddress(link); err == nil && len(answers[link]) == 0 {
			found[link] = cached
		}
	}
	return found
}
