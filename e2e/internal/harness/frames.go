package harness

import (
	"bytes"
	bin "encoding/binary"
	"fmt"
	"math/bits"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"carom/internal/lab"
	"carom/internal/traffic/checksum"
)

func SetHops(t testing.TB, conn *net.UDPConn, hops int) {
	raw, err := conn.SyscallConn()
	Check(t, err)
	Check(t, raw.Control(func(fd uintptr) {
		Check(t, unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TTL, hops),
			unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, hops))
	}))
}

var BE = bin.BigEndian

// Wire sends and receives whole frames on an interface.
type Wire struct {
	t   testing.TB
	Fd  int
	Mac []byte
}

func OpenWire(t testing.TB, n *lab.Node, name string) *Wire {
	t.Helper()
	link, err := n.Link(name)
	Check(t, err)
	w, all := &Wire{t: t, Mac: link.HardwareAddr}, bits.ReverseBytes16(unix.ETH_P_ALL)
	Check(t, n.Do(func() (err error) {
		w.Fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		return err
	}))
	t.Cleanup(func() { _ = unix.Close(w.Fd) })
	Check(t, unix.Bind(w.Fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Index}),
		unix.SetsockoptInt(w.Fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1))
	return w
}

// Send puts an Ethernet header before a packet, by its IP version.
func (w *Wire) Send(to []byte, packet []byte) {
	w.t.Helper()
	etherType := []byte{8, 0}
	if packet[0]>>4 == 6 {
		etherType = []byte{0x86, 0xdd}
	}
	w.SendFrame(slices.Concat(to, w.Mac, etherType, packet))
}

func (w *Wire) SendFrame(frame []byte) {
	w.t.Helper()
	_, err := unix.Write(w.Fd, frame)
	Check(w.t, err)
}

// Receive returns the next packet that is unicast and not about neighbours, or nil if none has come.
func (w *Wire) Receive() []byte {
	for frame := make([]byte, 2048); ; {
		n, _, err := unix.Recvfrom(w.Fd, frame, unix.MSG_DONTWAIT)
		if err != nil {
			return nil
		}
		if isND := frame[12] == 0x86 && frame[21] == 255 && frame[20] == 58; frame[0]&1 == 0 && frame[13] != 6 && !isND {
			return frame[14:n]
		}
	}
}

// Drain returns the packets that have come.
func (w *Wire) Drain() (packets [][]byte) {
	for ip := w.Receive(); ip != nil; ip = w.Receive() {
		packets = append(packets, ip)
	}
	return packets
}

// ReceiveUntil returns the IP packets that come before one that ends in mark.
func (w *Wire) ReceiveUntil(mark []byte) (packets [][]byte) {
	w.t.Helper()
	for deadline := time.Now().Add(Patience); time.Now().Before(deadline); {
		ip := w.Receive()
		if ip == nil {
			time.Sleep(time.Millisecond)
		} else if bytes.HasSuffix(ip, mark) {
			return packets
		} else {
			packets = append(packets, ip)
		}
	}
	w.t.Fatalf("%q never came", mark)
	return nil
}

func MACOf(t testing.TB, n *lab.Node, name string) []byte {
	t.Helper()
	link, err := n.Link(name)
	Check(t, err)
	return link.HardwareAddr
}

// UDP4 builds a datagram without a checksum. edit may change it before the
// header checksum is set.
func UDP4(from, to string, options, payload []byte, edit func(ip []byte)) []byte {
	ip := slices.Concat([]byte{0x45 + byte(len(options)/4), 0, 0, 0, 0x12, 0x34, 0, 0, 64, 17, 0, 0},
		netip.MustParseAddr(from).AsSlice(), netip.MustParseAddr(to).AsSlice(), options, udpHeader(payload), payload)
	if BE.PutUint16(ip[2:], uint16(len(ip))); edit != nil {
		edit(ip)
	}
	checksum.Set(ip[:20+len(options)], 10, 0)
	return ip
}

// UDP6 builds a datagram, after an extension header of type first if there is one.
func UDP6(from, to string, first byte, extension, payload []byte, edit func(ip []byte)) []byte {
	if extension == nil {
		first = 17
	}
	ip := slices.Concat([]byte{0x60, 0, 0, 0, 0, 0, first, 64},
		netip.MustParseAddr(from).AsSlice(), netip.MustParseAddr(to).AsSlice(), extension, udpHeader(payload), payload)
	udp := ip[40+len(extension):]
	checksum.Set(udp, 6, checksum.Pseudo(ip[8:40], 17, len(udp)))
	if BE.PutUint16(ip[4:], uint16(len(ip)-40)); edit != nil {
		edit(ip)
	}
	return ip
}

func udpHeader(payload []byte) []byte {
	return BE.AppendUint16(BE.AppendUint16([]byte{0x30, 0x39, SinkPort >> 8, SinkPort & 0xff}, uint16(8+len(payload))), 0)
}

// DescribeError gives the type, code, detail and source of an ICMP error.
func DescribeError(ip []byte) string {
	if ip[0]>>4 == 4 {
		m := ip[ip[0]&15*4:]
		return fmt.Sprintf("icmp %d/%d %x from %v", m[0], m[1], m[4:8], netip.AddrFrom4([4]byte(ip[12:])))
	}
	from := netip.AddrFrom16([16]byte(ip[8:]))
	if from.IsLinkLocalUnicast() {
		from = netip.MustParseAddr("fe80::")
	}
	return fmt.Sprintf("icmp %d/%d %x from %v", ip[40], ip[41], ip[44:48], from)
}

const (
	From4, To4 = "198.18.1.2", "198.19.0.9"
	From6, To6 = "2001:db8:1::2", "2001:db8:ff::9"
)
