package daemon

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"

	"carom/control/internal/aodv/wire"
)

// port is the sockets on one interface.
type port struct {
	name  string
	index int
	udp   *net.UDPConn
	// tap is a packet socket. It notes the host's traffic, shows the link-layer
	// senders of AODV messages, and sends the packets that have waited.
	tap int
}

var ipv4Protocol = binary.NativeEndian.Uint16([]byte{0x08, 0x00})

func openPort(name string, index int, traffic *hostTraffic) (*port, error) {
	listener := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		failed := c.Control(func(fd uintptr) {
			// SO_DONTROUTE sends straight to a neighbour, whatever the kernel's route to it.
			err = errors.Join(unix.BindToDevice(int(fd), name), unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_DONTROUTE, 1),
				unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_RECVTTL, 1))
		})
		return errors.Join(failed, err)
	}}
	conn, err := listener.ListenPacket(context.Background(), "udp4", fmt.Sprint(":", wire.Port))
	if err != nil {
		return nil, fmt.Errorf("cannot open AODV's port on %s, which needs CAP_NET_BIND_SERVICE and no other AODV daemon: %w", name, err)
	}
	p := &port{name: name, index: index, udp: conn.(*net.UDPConn)}
	if p.tap, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err == nil {
		err = unix.SetsockoptInt(p.tap, unix.SOL_SOCKET, unix.SO_ATTACH_BPF, traffic.filter.FD())
	}
	if err == nil {
		err = unix.Bind(p.tap, &unix.SockaddrLinklayer{Ifindex: index, Protocol: binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})})
	}
	if err != nil {
		p.close()
		return nil, fmt.Errorf("cannot watch the traffic on %s, which needs CAP_NET_RAW: %w", name, err)
	}
	return p, nil
}

func (p *port) close() {
	_ = p.udp.Close()
	if p.tap >= 0 {
		_ = unix.Close(p.tap)
	}
}

// read calls f with each datagram until the port closes.
func (p *port) read(f func(from wire.Addr, ttl uint8, datagram []byte)) {
	buffer, control := make([]byte, 4096), make([]byte, 64)
	for {
		n, controlSize, _, from, err := p.udp.ReadMsgUDPAddrPort(buffer, control)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		ttl := uint8(1)
		if list, err := unix.ParseSocketControlMessage(control[:controlSize]); err == nil && len(list) == 1 && len(list[0].Data) == 4 {
			ttl = uint8(binary.NativeEndian.Uint32(list[0].Data))
		}
		f(wire.AddrOf(from.Addr()), ttl, buffer[:n])
	}
}

func (p *port) send(from, to wire.Addr, ttl uint8, datagram []byte) error {
	raw, err := p.udp.SyscallConn()
	if err != nil {
		return err
	}
	source := unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(p.index), Spec_dst: from.IP().As4()})
	// This never waits: the caller holds the daemon's lock.
	failed := raw.Control(func(fd uintptr) {
		if err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TTL, int(ttl)); err == nil {
			err = unix.Sendmsg(int(fd), datagram, source, &unix.SockaddrInet4{Port: wire.Port, Addr: to.IP().As4()}, unix.MSG_DONTWAIT)
		}
	})
	return errors.Join(failed, err)
}

// senders calls f with the link-layer address of each AODV message since the
// last call. A message reaches the tap before it reaches the UDP socket.
func (p *port) senders(f func(wire.Addr, net.HardwareAddr)) {
	var header [ipv4Header]byte
	for range 1024 {
		n, from, err := unix.Recvfrom(p.tap, header[:], 0)
		if errors.Is(err, unix.ENETDOWN) {
			continue // reported once, for a time when the link was down
		} else if err != nil {
			return
		}
		if link, ok := from.(*unix.SockaddrLinklayer); ok && n == len(header) && link.Pkttype != unix.PACKET_OUTGOING {
			f(source(header[:]), link.Addr[:min(link.Halen, 8)])
		}
	}
}

func (p *port) sendPacket(to net.HardwareAddr, packet []byte) error {
	link := &unix.SockaddrLinklayer{Ifindex: p.index, Protocol: ipv4Protocol, Halen: uint8(len(to))}
	copy(link.Addr[:], to)
	return unix.Sendto(p.tap, packet, 0, link)
}

const (
	ipv4Header = 20
	ttlOffset  = 8
)

func isIPv4(packet []byte) bool { return len(packet) >= ipv4Header && packet[0]>>4 == 4 }

func source(packet []byte) wire.Addr { return wire.AddrOf(netip.AddrFrom4([4]byte(packet[12:]))) }

func destination(packet []byte) wire.Addr { return wire.AddrOf(netip.AddrFrom4([4]byte(packet[16:]))) }
