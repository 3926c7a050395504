package service

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// segment describes a packet. gopacket builds it, with checksums from scratch.
type segment struct {
	from, to netip.AddrPort
	udp      bool
	flags    uint8
	seq, ack uint32
	options  bool // IPv4 options, or an IPv6 extension header
	data     []byte
}

type network interface {
	gopacket.NetworkLayer
	gopacket.SerializableLayer
}

func header(from, to netip.Addr, protocol layers.IPProtocol) network {
	if from.Is4() {
		return &layers.IPv4{Version: 4, TTL: 64, Id: 7, Protocol: protocol, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	}
	return &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: protocol, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
}

func serialize(parts ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, parts...); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

func (s segment) protocol() layers.IPProtocol {
	if s.udp {
		return layers.IPProtocolUDP
	}
	return layers.IPProtocolTCP
}

func (s segment) transport() []byte {
	ip := header(s.from.Addr(), s.to.Addr(), s.protocol())
	if s.udp {
		udp := &layers.UDP{SrcPort: layers.UDPPort(s.from.Port()), DstPort: layers.UDPPort(s.to.Port())}
		_ = udp.SetNetworkLayerForChecksum(ip)
		return serialize(udp, gopacket.Payload(s.data))
	}
	tcp := &layers.TCP{
		SrcPort: layers.TCPPort(s.from.Port()), DstPort: layers.TCPPort(s.to.Port()), Seq: s.seq, Ack: s.ack,
		SYN: s.flags&tcpSYN != 0, ACK: s.flags&tcpACK != 0, FIN: s.flags&tcpFIN != 0, RST: s.flags&tcpRST != 0,
	}
	_ = tcp.SetNetworkLayerForChecksum(ip)
	return serialize(tcp, gopacket.Payload(s.data))
}

func (s segment) bytes() []byte {
	ip, payload := header(s.from.Addr(), s.to.Addr(), s.protocol()), s.transport()
	if v4, ok := ip.(*layers.IPv4); ok && s.options {
		v4.Options = slices.Repeat([]layers.IPv4Option{{OptionType: 1}}, 4)
	} else if s.options {
		ip.(*layers.IPv6).NextHeader, payload = layers.IPProtocolIPv6Destination, append([]byte{byte(s.protocol()), 0, 1, 4, 0, 0, 0, 0}, payload...)
	}
	return serialize(ip, gopacket.Payload(payload))
}

// fragments cuts the packet in two.
func (s segment) fragments() (parts [][]byte) {
	const cut = 24
	whole := s.transport()
	for i, payload := range [][]byte{whole[:cut], whole[cut:]} {
		ip := header(s.from.Addr(), s.to.Addr(), s.protocol())
		if v4, ok := ip.(*layers.IPv4); ok {
			v4.Flags, v4.FragOffset = layers.IPv4Flag(1-i), uint16(i*cut/8)
		} else {
			ip.(*layers.IPv6).NextHeader = layers.IPProtocolIPv6Fragment
			payload = append([]byte{byte(s.protocol()), 0, 0, byte(i*cut + 1 - i), 0, 0, 0, 7}, payload...)
		}
		parts = append(parts, serialize(ip, gopacket.Payload(payload)))
	}
	return parts
}

// errorAbout returns an ICMP error that quotes a packet, less some bytes at its end.
func (s segment) errorAbout(from netip.Addr, less int) []byte {
	quote := s.bytes()
	quote = quote[:len(quote)-less]
	if from.Is4() {
		return serialize(header(from, s.from.Addr(), layers.IPProtocolICMPv4), &layers.ICMPv4{TypeCode: 3<<8 | 4, Seq: 1400}, gopacket.Payload(quote))
	}
	ip, icmp := header(from, s.from.Addr(), layers.IPProtocolICMPv6), &layers.ICMPv6{TypeCode: 2 << 8}
	_ = icmp.SetNetworkLayerForChecksum(ip)
	return serialize(ip, icmp, gopacket.Payload(append([]byte{0, 0, 5, 120}, quote...)))
}

func (s segment) between(from, to netip.AddrPort) segment {
	s.from, s.to = from, to
	return s
}

func newBalancer(t testing.TB, capacity int, services ...Service) *Balancer {
	b, err := New(capacity, 2)
	if err == nil {
		t.Cleanup(b.Close)
		err = b.Configure(services)
	}
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func (b *Balancer) one(worker int, ip []byte) Verdict {
	var verdict [1]Verdict
	b.Translate(worker, [][]byte{ip}, verdict[:])
	return verdict[0]
}

func wantTranslation(t *testing.T, b *Balancer, what string, in, want []byte) {
	t.Helper()
	if verdict := b.one(0, in); verdict != Translated || !bytes.Equal(in, want) {
		t.Fatalf("%s: verdict %d\n got %x\nwant %x", what, verdict, in, want)
	}
}
