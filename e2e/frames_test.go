package e2e

import (
	"bytes"
	bin "encoding/binary"
	"fmt"
	"math/bits"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"carom/internal/lab"
	"carom/internal/traffic/checksum"
)

var be = bin.BigEndian

// wire sends and receives whole frames on an interface.
type wire struct {
	t   testing.TB
	fd  int
	mac []byte
}

func openWire(t testing.TB, n *lab.Node, name string) *wire {
	t.Helper()
	link, err := n.Link(name)
	check(t, err)
	w, all := &wire{t: t, mac: link.HardwareAddr}, bits.ReverseBytes16(unix.ETH_P_ALL)
	check(t, n.Do(func() (err error) {
		w.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		return err
	}))
	t.Cleanup(func() { _ = unix.Close(w.fd) })
	check(t, unix.Bind(w.fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Index}),
		unix.SetsockoptInt(w.fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1))
	return w
}

// send puts an Ethernet header before a packet, by its IP version.
func (w *wire) send(to []byte, packet []byte) {
	w.t.Helper()
	etherType := []byte{8, 0}
	if packet[0]>>4 == 6 {
		etherType = []byte{0x86, 0xdd}
	}
	w.sendFrame(slices.Concat(to, w.mac, etherType, packet))
}

func (w *wire) sendFrame(frame []byte) {
	w.t.Helper()
	_, err := unix.Write(w.fd, frame)
	check(w.t, err)
}

// receive returns the next packet that is unicast and not about neighbours, or nil if none has come.
func (w *wire) receive() []byte {
	for frame := make([]byte, 2048); ; {
		n, _, err := unix.Recvfrom(w.fd, frame, unix.MSG_DONTWAIT)
		if err != nil {
			return nil
		}
		if isND := frame[12] == 0x86 && frame[21] == 255 && frame[20] == 58; frame[0]&1 == 0 && frame[13] != 6 && !isND {
			return frame[14:n]
		}
	}
}

// drain returns the packets that have come.
func (w *wire) drain() (packets [][]byte) {
	for ip := w.receive(); ip != nil; ip = w.receive() {
		packets = append(packets, ip)
	}
	return packets
}

// receiveUntil returns the IP packets that come before one that ends in mark.
func (w *wire) receiveUntil(mark []byte) (packets [][]byte) {
	w.t.Helper()
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		ip := w.receive()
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

func macOf(t testing.TB, n *lab.Node, name string) []byte {
	t.Helper()
	link, err := n.Link(name)
	check(t, err)
	return link.HardwareAddr
}

// udp4 builds a datagram without a checksum. edit may change it before the
// header checksum is set.
func udp4(from, to string, options, payload []byte, edit func(ip []byte)) []byte {
	ip := slices.Concat([]byte{0x45 + byte(len(options)/4), 0, 0, 0, 0x12, 0x34, 0, 0, 64, 17, 0, 0},
		netip.MustParseAddr(from).AsSlice(), netip.MustParseAddr(to).AsSlice(), options, udpHeader(payload), payload)
	if be.PutUint16(ip[2:], uint16(len(ip))); edit != nil {
		edit(ip)
	}
	checksum.Set(ip[:20+len(options)], 10, 0)
	return ip
}

// udp6 builds a datagram, after an extension header of type first if there is one.
func udp6(from, to string, first byte, extension, payload []byte, edit func(ip []byte)) []byte {
	if extension == nil {
		first = 17
	}
	ip := slices.Concat([]byte{0x60, 0, 0, 0, 0, 0, first, 64},
		netip.MustParseAddr(from).AsSlice(), netip.MustParseAddr(to).AsSlice(), extension, udpHeader(payload), payload)
	udp := ip[40+len(extension):]
	checksum.Set(udp, 6, checksum.Pseudo(ip[8:40], 17, len(udp)))
	if be.PutUint16(ip[4:], uint16(len(ip)-40)); edit != nil {
		edit(ip)
	}
	return ip
}

func udpHeader(payload []byte) []byte {
	return be.AppendUint16(be.AppendUint16([]byte{0x30, 0x39, sinkPort >> 8, sinkPort & 0xff}, uint16(8+len(payload))), 0)
}

// describeError gives the type, code, detail and source of an ICMP error.
func describeError(ip []byte) string {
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
