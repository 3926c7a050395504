// Package wire encodes and decodes the messages of AODV (RFC 3561 section 5).
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

// Port is AODV's UDP port.
const Port = 654

// Addr is an IPv4 address.
type Addr uint32

// Broadcast reaches every neighbour.
const Broadcast Addr = 0xffffffff

var be = binary.BigEndian

// AddrOf converts an IPv4 address.
func AddrOf(a netip.Addr) Addr { b := a.As4(); return Addr(be.Uint32(b[:])) }

// IP converts the address back.
func (a Addr) IP() netip.Addr {
	return netip.AddrFrom4([4]byte{byte(a >> 24), byte(a >> 16), byte(a >> 8), byte(a)})
}

func (a Addr) String() string { return a.IP().String() }

// Type is the kind of a message.
type Type uint8

// The messages.
const (
	RREQ Type = 1 + iota
	RREP
	RERR
	RREPAck
)

var (
	typeNames  = [...]string{RREQ: "RREQ", RREP: "RREP", RERR: "RERR", RREPAck: "RREP-ACK"}
	fixedSizes = [...]int{RREQ: 24, RREP: 20, RERR: 4, RREPAck: 2}
)

func (t Type) String() string { return typeNames[t] }

// Flags is a message's second byte, whose meaning depends on the type.
type Flags uint8

// The flags of unicast routing.
const (
	Gratuitous      Flags = 0x20 // RREQ
	DestinationOnly Flags = 0x10 // RREQ
	UnknownSeq      Flags = 0x08 // RREQ
	AckRequired     Flags = 0x40 // RREP
	NoDelete        Flags = 0x80 // RERR
)

// Unreachable is one destination of a RERR.
type Unreachable struct {
	Dest Addr
	Seq  uint32
}

// MaxUnreachable keeps a RERR within the smallest MTU of IPv4.
const MaxUnreachable = 64

// Message is any AODV message. Fields that its type lacks are zero.
type Message struct {
	Type               Type
	Flags              Flags
	Hops               uint8
	ID                 uint32
	Dest, Origin       Addr
	DestSeq, OriginSeq uint32
	Lifetime           uint32 // milliseconds
	Unreachable        []Unreachable

	// Predicted marks a RERR that warns of a break, and the RREQ that looks for a way round it.
	Predicted bool
	Mobility  *Mobility
}

// Mobility is the extension with which r-ext estimates how long a path lasts.
type Mobility struct {
	// Sender shows when a plain node has passed the extension on unchanged.
	Sender Addr
	// Position and Velocity are in centimetres and centimetres a second.
	Position, Velocity [3]int32
	// PathExpiry is in milliseconds.
	PathExpiry uint32
}

// Extension types below 128 are skipped by nodes that do not know them (section 9).
const (
	extMobility  = 64
	extPredicted = 65
	extMandatory = 128
	mobilitySize = 32
)

// Append appends the encoded message.
func (m *Message) Append(b []byte) []byte {
	b = append(b, byte(m.Type), byte(m.Flags))
	words := func(list ...uint32) {
		for _, w := range list {
			b = be.AppendUint32(b, w)
		}
	}
	switch m.Type {
	case RREQ:
		b = append(b, 0, m.Hops)
		words(m.ID, uint32(m.Dest), m.DestSeq, uint32(m.Origin), m.OriginSeq)
	case RREP:
		b = append(b, 0, m.Hops)
		words(uint32(m.Dest), m.DestSeq, uint32(m.Origin), m.Lifetime)
	case RERR:
		b = append(b, 0, byte(len(m.Unreachable)))
		for _, u := range m.Unreachable {
			words(uint32(u.Dest), u.Seq)
		}
	}
	if e := m.Mobility; e != nil {
		b = append(b, extMobility, mobilitySize)
		words(uint32(e.Sender), e.PathExpiry)
		for i := range 3 {
			words(uint32(e.Position[i]), uint32(e.Velocity[i]))
		}
	}
	if m.Predicted {
		b = append(b, extPredicted, 2, 0, 0)
	}
	return b
}

// Decode parses a datagram. A RREP for a subnet is read as one for its router.
func Decode(b []byte) (*Message, error) {
	if len(b) == 0 || b[0] < byte(RREQ) || b[0] > byte(RREPAck) {
		return nil, errors.New("not an AODV message")
	}
	m := &Message{Type: Type(b[0])}
	size := fixedSizes[m.Type]
	if m.Type == RERR && len(b) >= size {
		if b[3] == 0 {
			return nil, errors.New("a RERR without destinations")
		}
		size += 8 * int(b[3])
	}
	if len(b) < size {
		return nil, fmt.Errorf("a %v of %d bytes needs %d", m.Type, len(b), size)
	}
	m.Flags = Flags(b[1])
	word := func(i int) uint32 { return be.Uint32(b[4*i:]) }
	switch m.Type {
	case RREQ:
		m.Hops, m.ID, m.Dest, m.DestSeq, m.Origin, m.OriginSeq = b[3], word(1), Addr(word(2)), word(3), Addr(word(4)), word(5)
	case RREP:
		m.Hops, m.Dest, m.DestSeq, m.Origin, m.Lifetime = b[3], Addr(word(1)), word(2), Addr(word(3)), word(4)
	case RERR:
		for i := range int(b[3]) {
			m.Unreachable = append(m.Unreachable, Unreachable{Addr(word(1 + 2*i)), word(2 + 2*i)})
		}
	}
	if err := m.decodeExtensions(b[size:]); err != nil {
		return nil, err
	}
	return m, nil
}

func (m *Message) decodeExtensions(b []byte) error {
	for len(b) > 0 {
		if len(b) < 2 || len(b) < 2+int(b[1]) {
			return fmt.Errorf("extension %d is cut short", b[0])
		}
		kind, value := b[0], b[2:2+int(b[1])]
		switch {
		case kind == extMobility && len(value) == mobilitySize:
			e := &Mobility{Sender: Addr(be.Uint32(value)), PathExpiry: be.Uint32(value[4:])}
			for i := range 3 {
				e.Position[i], e.Velocity[i] = int32(be.Uint32(value[8+8*i:])), int32(be.Uint32(value[12+8*i:]))
			}
			m.Mobility = e
		case kind == extPredicted:
			m.Predicted = true
		case kind >= extMandatory:
			return fmt.Errorf("extension %d is unknown and may not be skipped", kind)
		}
		b = b[2+len(value):]
	}
	return nil
}
