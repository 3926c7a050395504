package planetest

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"

	"carom/dataplane/internal/packet"
	"carom/internal/traffic/checksum"
)

// UDP returns a frame with a valid UDP datagram. edit may change the IP header.
func UDP(from, to netip.Addr, port uint16, size int, edit func(ip []byte)) []byte {
	frame := make([]byte, packet.EthLen, 128+size)
	if from.Is4() {
		frame = append(frame, 0x45, 0, 0, 0, 0, 0, 0, 0, 64, packet.ProtoUDP, 0, 0)
		be.PutUint16(frame[16:], uint16(packet.IPv4Len+8+size))
		frame[12] = 8
	} else {
		frame = append(frame, 0x60, 0, 0, 0, 0, 0, packet.ProtoUDP, 64)
		be.PutUint16(frame[18:], uint16(8+size))
		be.PutUint16(frame[12:], packet.EtherIPv6)
	}
	addrs := append(from.AsSlice(), to.AsSlice()...)
	datagram := append(be.AppendUint32(be.AppendUint32(nil, uint32(port)<<16|9), uint32(8+size)<<16), bytes.Repeat([]byte{byte(port)}, size)...)
	checksum.Set(datagram, 6, checksum.Pseudo(addrs, packet.ProtoUDP, len(datagram)))
	if frame = slices.Concat(frame, addrs, datagram); edit != nil {
		edit(frame[packet.EthLen:])
	}
	if from.Is4() {
		checksum.Set(frame[packet.EthLen:][:min(max(packet.IP(frame[packet.EthLen:]).HeaderLen4(), packet.IPv4Len), len(frame)-packet.EthLen)], 10, 0)
	}
	return frame
}

// RandomFrame returns a frame for any of the routes, often with a few wrong bytes.
func RandomFrame(rng *rand.Rand) []byte {
	from, to := addr("10.1.0.7"), addr(fmt.Sprintf("10.%d.0.%d", rng.IntN(16), 1+rng.IntN(2)))
	switch rng.IntN(8) {
	case 0, 1, 2:
		from, to = addr("2001:db8:1::7"), addr(fmt.Sprintf("2001:db8:%d::%d", rng.IntN(16), 1+rng.IntN(2)))
	case 3:
		from, to = addr("198.18.255.2"), addr("198.18.255.1")
	}
	frame := UDP(from, to, uint16(rng.Uint32()), []int{0, 18, 40, 1260, 1440, 1472}[rng.IntN(6)], func(ip []byte) {
		for range max(rng.IntN(6)-2, 0) {
			ip[rng.IntN(min(len(ip), 48))] = []byte{0, 1, 2, 7, 0x20, 0x40, 0x46, 0x48, 43, 68, 127, 131, 0xfe, 0xff, byte(rng.Uint32())}[rng.IntN(15)]
		}
	})
	if rng.IntN(20) == 0 {
		return frame[:rng.IntN(len(frame))]
	}
	return frame
}

// HostFrame is RandomFrame with what hosts and links do to a frame: other
// protocols, unfinished checksums and padding.
func HostFrame(rng *rand.Rand) []byte {
	frame := RandomFrame(rng)
	if len(frame) < packet.EthLen+packet.IPv6Len+8 {
		return append(frame, make([]byte, rng.IntN(20))...)
	}
	ip, protocol := frame[packet.EthLen:], []uint8{packet.ProtoUDP, packet.ProtoUDP, packet.ProtoTCP, packet.ProtoSCTP, packet.ProtoICMP, packet.ProtoFragment}[rng.IntN(6)]
	addrs, at := ip[8:40], packet.IPv6Len
	if ip[0] == 0x45 {
		ip = ip[:len(ip)-rng.IntN(8)]
		addrs, at, ip[9] = ip[12:20], packet.IPv4Len, protocol
		be.PutUint16(ip[2:], uint16(len(ip)))
		checksum.SetIPv4(ip)
	} else if ip[6] == packet.ProtoUDP {
		ip = ip[:max(len(ip)-rng.IntN(70), packet.IPv6Len)]
		be.PutUint16(ip[4:], uint16(len(ip)-packet.IPv6Len))
		ip[6] = protocol
	}
	for i := at; i < len(ip); i++ {
		ip[i] = byte(rng.Uint32())
	}
	if field := at + map[uint8]int{packet.ProtoUDP: 6, packet.ProtoTCP: 16, packet.ProtoSCTP: 8}[protocol]; field+4 <= len(ip) && rng.IntN(2) == 0 {
		if be.PutUint16(ip[field:], checksum.Pseudo(addrs, protocol, len(ip)-at)); protocol == packet.ProtoSCTP {
			clear(ip[field:][:4])
		}
	}
	return frame
}
