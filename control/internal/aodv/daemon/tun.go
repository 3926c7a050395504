package daemon

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"carom/control/internal/aodv/wire"
	"carom/control/internal/kernel"
	"carom/internal/traffic/checksum"
)

// Halves splits a prefix in two. Routes to the halves beat a connected route to
// the whole, which would send packets for distant nodes to ARP.
func Halves(prefix netip.Prefix) [2]netip.Prefix {
	upper := wire.AddrOf(prefix.Addr()) | 1<<(31-prefix.Bits())
	return [2]netip.Prefix{netip.PrefixFrom(prefix.Addr(), prefix.Bits()+1), netip.PrefixFrom(upper.IP(), prefix.Bits()+1)}
}

// tun catches the packets that this host sends without a route. The device and
// its routes go with the descriptor, however the process ends.
type tun struct {
	*os.File
	link netlink.Link
}

func openTUN() (*tun, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot open /dev/net/tun: %w", err)
	}
	request, err := unix.NewIfreq("carom-aodv%d")
	if err == nil {
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	}
	t := &tun{File: os.NewFile(uintptr(fd), "tun")}
	if err == nil {
		t.link, err = netlink.LinkByName(request.Name())
	}
	if err == nil {
		err = netlink.LinkSetUp(t.link)
	}
	if err != nil {
		_ = t.Close()
		return nil, fmt.Errorf("cannot make a TUN device, which needs CAP_NET_ADMIN: %w", err)
	}
	return t, nil
}

// attract routes the prefix to the device. Repeating it changes nothing.
func (t *tun) attract(prefix netip.Prefix, self netip.Addr, mtu int) error {
	const metric = 203 // apart from the exported routes
	err := netlink.LinkSetMTU(t.link, mtu)
	for _, half := range Halves(prefix) {
		err = errors.Join(err, netlink.RouteReplace(&netlink.Route{
			LinkIndex: t.link.Attrs().Index, Dst: &net.IPNet{IP: half.Addr().AsSlice(), Mask: net.CIDRMask(half.Bits(), 32)},
			Src: self.AsSlice(), Scope: netlink.SCOPE_LINK, Protocol: kernel.Protocol, Priority: metric,
		}))
	}
	return err
}

// hostUnreachable returns the ICMP error for a packet, or nil where RFC 1812
// section 4.3.2.7 forbids one.
func hostUnreachable(packet []byte) []byte {
	const maxQuote = 576 - ipv4Header - 8
	payload := packet[min(int(packet[0]&0xf)*4, len(packet)):]
	from := source(packet).IP()
	laterFragment := packet[6]&0x1f != 0 || packet[7] != 0
	if laterFragment || !from.IsGlobalUnicast() && !from.IsLinkLocalUnicast() {
		return nil
	}
	if packet[9] == unix.IPPROTO_ICMP && (len(payload) == 0 || payload[0] != 0 && payload[0] != 8 && payload[0] < 13) {
		return nil
	}
	message := append([]byte{3, 1, 0, 0, 0, 0, 0, 0}, packet[:min(len(packet), maxQuote)]...)
	checksum.Set(message, 2, 0)
	return message
}

// openICMP opens a socket that only sends.
func openICMP() (int, error) {
	const icmpFilter = 1
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_ICMP)
	if err != nil {
		return -1, fmt.Errorf("cannot open a raw socket, which needs CAP_NET_RAW: %w", err)
	}
	return fd, unix.SetsockoptInt(fd, unix.SOL_RAW, icmpFilter, -1)
}
