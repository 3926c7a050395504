package lab

import (
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// End is one end of a veth pair.
type End struct {
	Node *Node
	Name string
	// Addrs are addresses with their lengths, such as "198.18.1.1/24".
	Addrs []string
	// Queues is the number of receive and of transmit queues; 0 means 1.
	Queues int
	// MTU of 0 means 1500.
	MTU int
}

// Connect joins two nodes with a veth pair and waits until it carries traffic.
func Connect(a, b End) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = a.Name
	attrs.NumRxQueues, attrs.NumTxQueues = max(a.Queues, 1), max(a.Queues, 1)
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace = b.Name, netlink.NsFd(b.Node.ns)
	veth.PeerNumRxQueues, veth.PeerNumTxQueues = uint32(max(b.Queues, 1)), uint32(max(b.Queues, 1))
	// The kernel reports a change of carrier up to a second late when both ends
	// have the same index. The other end takes a low one.
	veth.Index = 1000 + int(a.Node.lab.links.Add(1))
	if err := a.Node.Netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("join %s:%s to %s:%s: %w", a.Node.Name, a.Name, b.Node.Name, b.Name, err)
	}
	return Configure(a, b)
}

// Configure sets up both ends of a link that exists, and waits until it carries traffic.
func Configure(a, b End) error {
	for _, end := range []End{a, b} {
		if err := end.configure(); err != nil {
			return err
		}
	}
	for _, end := range []End{a, b} {
		if err := end.Node.awaitCarrier(end.Name); err != nil {
			return err
		}
	}
	return nil
}

func (e End) configure() error {
	if e.MTU != 0 {
		if err := e.Node.SetMTU(e.Name, e.MTU); err != nil {
			return err
		}
	}
	if err := e.Node.SetUp(e.Name, true); err != nil {
		return err
	}
	return e.Node.AddAddr(e.Name, e.Addrs...)
}

func (n *Node) awaitCarrier(name string) error {
	return n.withLink(name, func(link netlink.Link) (err error) {
		for deadline := time.Now().Add(30 * time.Second); !isRunning(link); {
			if time.Now().After(deadline) {
				return fmt.Errorf("no carrier")
			}
			time.Sleep(time.Millisecond)
			if link, err = n.Netlink.LinkByName(name); err != nil {
				return err
			}
		}
		return nil
	})
}

// isRunning allows for drivers that never report a state.
func isRunning(link netlink.Link) bool {
	return link.Attrs().OperState == netlink.OperUp || link.Attrs().OperState == netlink.OperUnknown && link.Type() == "device"
}

// Take moves an interface from the calling thread's namespace into the node, under a new name.
func (n *Node) Take(link netlink.Link, name string) error {
	if err := netlink.LinkSetNsFd(link, int(n.ns)); err != nil {
		return err
	}
	return n.withLink(link.Attrs().Name, func(moved netlink.Link) error { return n.Netlink.LinkSetName(moved, name) })
}

func (n *Node) withLink(name string, f func(netlink.Link) error) error {
	link, err := n.Netlink.LinkByName(name)
	if err == nil {
		err = f(link)
	}
	if err != nil {
		return fmt.Errorf("%s:%s: %w", n.Name, name, err)
	}
	return nil
}

// Link returns an interface's index, MAC address, counters and so on.
func (n *Node) Link(name string) (attrs *netlink.LinkAttrs, err error) {
	err = n.withLink(name, func(link netlink.Link) error { attrs = link.Attrs(); return nil })
	return attrs, err
}

// SetUp brings an interface up or down.
func (n *Node) SetUp(name string, up bool) error {
	if up {
		return n.withLink(name, n.Netlink.LinkSetUp)
	}
	return n.withLink(name, n.Netlink.LinkSetDown)
}

// SetMTU changes an interface's MTU.
func (n *Node) SetMTU(name string, mtu int) error {
	return n.withLink(name, func(link netlink.Link) error { return n.Netlink.LinkSetMTU(link, mtu) })
}

// AddAddr adds addresses such as "198.18.1.1/24" to an interface.
func (n *Node) AddAddr(name string, addrs ...string) error {
	return n.withLink(name, func(link netlink.Link) error {
		for _, text := range addrs {
			addr, err := netlink.ParseAddr(text)
			if err != nil {
				return err
			}
			addr.Flags = unix.IFA_F_NODAD
			if err := n.Netlink.AddrAdd(link, addr); err != nil {
				return fmt.Errorf("add %s: %w", text, err)
			}
		}
		return nil
	})
}

// AddRoute adds a kernel route through a gateway.
func (n *Node) AddRoute(prefix, via string) error {
	_, dst, err := net.ParseCIDR(prefix)
	if err == nil {
		err = n.Netlink.RouteAdd(&netlink.Route{Dst: dst, Gw: net.ParseIP(via)})
	}
	if err != nil {
		return fmt.Errorf("%s: route %s via %s: %w", n.Name, prefix, via, err)
	}
	return nil
}

// OwnEverything makes every address local to the node, so that it can be the
// sink for destinations drawn from a routing table.
func (n *Node) OwnEverything() error {
	if err := n.Sysctl("net/ipv4/conf/all/accept_local", "1"); err != nil {
		return err
	}
	return n.withLink("lo", func(lo netlink.Link) error {
		for _, zero := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
			err := n.Netlink.RouteReplace(&netlink.Route{
				Dst:  &net.IPNet{IP: zero.AsSlice(), Mask: net.CIDRMask(0, zero.BitLen())},
				Type: unix.RTN_LOCAL, Scope: netlink.SCOPE_HOST, LinkIndex: lo.Attrs().Index, Table: unix.RT_TABLE_MAIN,
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// Bridge adds a bridge over existing interfaces, for a broadcast segment.
func (n *Node) Bridge(name string, ports ...string) error {
	attrs, off := netlink.NewLinkAttrs(), false
	attrs.Name = name
	bridge := &netlink.Bridge{LinkAttrs: attrs, MulticastSnooping: &off}
	if err := n.Netlink.LinkAdd(bridge); err != nil {
		return fmt.Errorf("%s: add bridge %s: %w", n.Name, name, err)
	}
	for _, port := range ports {
		if err := n.withLink(port, func(link netlink.Link) error { return n.Netlink.LinkSetMaster(link, bridge) }); err != nil {
			return err
		}
	}
	return n.SetUp(name, true)
}
