// Package packets builds the UDP frames that the benchmarks send.
package packets

import (
	"encoding/binary"
	"net/netip"

	"carom/internal/traffic/checksum"
)

// The payload of a test packet starts with a mark, a sequence number and the
// low 48 bits of the time in nanoseconds. sink.c knows the same layout.
const (
	// Port is the destination port, that of the discard service.
	Port = 9
	// Counted marks a packet that a sink only counts, and Examined one that it
	// also checks for order and delay.
	Counted, Examined = 0xca20, 0xca21
	PayloadLen        = 12
	// FCS is the frame check sequence, which frame sizes count and memory does not hold.
	FCS = 4
	// MaxSize is the size of the longest frame.
	MaxSize = 1792
)

var be = binary.BigEndian

// Template describes the frames of one family.
type Template struct {
	From, To [6]byte
	Source   netip.Addr
}

// HeaderLen returns the length of the Ethernet, IP and UDP headers.
func (t *Template) HeaderLen() int {
	if t.Source.Is4() {
		return 14 + 20 + 8
	}
	return 14 + 40 + 8
}

// Len returns how many bytes a frame of a size has. A size too small for the
// payload is raised, so IPv6 frames have at least 78 bytes on the wire.
func (t *Template) Len(size int) int { return max(size-FCS, t.HeaderLen()+PayloadLen) }

// Packet is what differs between frames.
type Packet struct {
	// Destination is in its 16-byte form, for both families.
	Destination [16]byte
	SourcePort  uint16
	Mark        uint16
	Sequence    uint32
	Time        uint64
}

// Write fills in a frame's headers and payload. The rest must be zero.
func (t *Template) Write(frame []byte, p *Packet) {
	*(*[6]byte)(frame), *(*[6]byte)(frame[6:]) = t.To, t.From
	ip := frame[14:]
	var udp, addrs []byte
	if t.Source.Is4() {
		be.PutUint16(frame[12:], 0x0800)
		be.PutUint64(ip, 0x4500<<48|uint64(len(ip))<<32|0x4000)
		be.PutUint32(ip[8:], 64<<24|17<<16)
		*(*[4]byte)(ip[12:]), *(*[4]byte)(ip[16:]) = t.Source.As4(), [4]byte(p.Destination[12:])
		checksum.SetIPv4(ip)
		udp, addrs = ip[20:], ip[12:20]
	} else {
		be.PutUint16(frame[12:], 0x86dd)
		be.PutUint64(ip, 6<<60|uint64(len(ip)-40)<<16|17<<8|64)
		*(*[16]byte)(ip[8:]), *(*[16]byte)(ip[24:]) = t.Source.As16(), p.Destination
		udp, addrs = ip[40:], ip[8:40]
	}
	be.PutUint64(udp, uint64(p.SourcePort)<<48|Port<<32|uint64(len(udp))<<16)
	be.PutUint64(udp[12:], p.Time&TimeMask)
	be.PutUint16(udp[8:], p.Mark)
	be.PutUint32(udp[10:], p.Sequence)
	sum := ^checksum.Sum(udp[:8+PayloadLen], checksum.Pseudo(addrs, 17, len(udp)))
	if sum == 0 {
		sum = 0xffff
	}
	be.PutUint16(udp[6:], sum)
}

// TimeMask keeps the bits of the time that a packet carries.
const TimeMask = 1<<48 - 1

// Read is the inverse of Write, for a frame that a sink has recognised.
func Read(frame []byte) (p Packet) {
	udp := frame[14+20:]
	if be.Uint16(frame[12:]) == 0x0800 {
		p.Destination = netip.AddrFrom4([4]byte(frame[30:])).As16()
	} else {
		udp, p.Destination = frame[14+40:], [16]byte(frame[38:])
	}
	p.SourcePort, p.Mark, p.Sequence, p.Time = be.Uint16(udp), be.Uint16(udp[8:]), be.Uint32(udp[10:]), be.Uint64(udp[12:])&TimeMask
	return p
}
