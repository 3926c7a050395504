package bfd

import (
	"encoding/binary"
	"errors"
	"time"
)

const (
	// Port is where single-hop control packets go (RFC 5881 section 4).
	Port = 3784
	// PacketLen is the length of a control packet without authentication.
	PacketLen = 24

	version = 1
)

// State is a session's state.
type State uint8

// The states, numbered as on the wire.
const (
	AdminDown State = iota
	Down
	Init
	Up
)

func (s State) String() string { return [...]string{"admin-down", "down", "init", "up"}[s] }

// Diagnostic says why a session last left Up.
type Diagnostic uint8

// The diagnostics that we give.
const (
	Expired      Diagnostic = 1
	NeighborDown Diagnostic = 3
	Disabled     Diagnostic = 7
)

func (d Diagnostic) String() string {
	return map[Diagnostic]string{Expired: "the peer fell silent", NeighborDown: "the peer said that it is down", Disabled: "no longer needed"}[d]
}

// Flags are the six bits beside the state.
type Flags uint8

// The flags.
const (
	Multipoint Flags = 1 << iota
	Demand
	Authenticated
	Independent // of the control plane
	Final
	Poll
)

// Packet is a control packet (RFC 5880 4.1). We ask for no echoes.
type Packet struct {
	State                 State
	Diagnostic            Diagnostic
	Flags                 Flags
	Multiplier            uint8
	Mine, Yours           uint32 // discriminators
	DesiredTx, RequiredRx time.Duration
}

// Encode returns the packet as on the wire.
func (p Packet) Encode() (b [PacketLen]byte) {
	b[0], b[1], b[2], b[3] = version<<5|byte(p.Diagnostic), byte(p.State)<<6|byte(p.Flags), p.Multiplier, PacketLen
	for i, word := range [...]uint32{p.Mine, p.Yours, uint32(p.DesiredTx.Microseconds()), uint32(p.RequiredRx.Microseconds())} {
		binary.BigEndian.PutUint32(b[4+4*i:], word)
	}
	return b
}

var (
	errMalformed     = errors.New("its packets are malformed")
	errVersion       = errors.New("it speaks another version of BFD than 1")
	errAuthenticated = errors.New("it uses authentication, which is not supported: turn that off at the peer")
)

// Decode makes those checks of RFC 5880 6.8.6 that need no session.
func Decode(b []byte) (Packet, error) {
	if len(b) < PacketLen {
		return Packet{}, errMalformed
	}
	word := func(i int) uint32 { return binary.BigEndian.Uint32(b[4+4*i:]) }
	p := Packet{
		State: State(b[1] >> 6), Diagnostic: Diagnostic(b[0] & 0x1f), Flags: Flags(b[1] & 0x3f), Multiplier: b[2], Mine: word(0), Yours: word(1),
		DesiredTx: time.Duration(word(2)) * time.Microsecond, RequiredRx: time.Duration(word(3)) * time.Microsecond,
	}
	switch length := int(b[3]); {
	case b[0]>>5 != version:
		return Packet{}, errVersion
	case length < PacketLen, length > len(b), p.Multiplier == 0, p.Flags&Multipoint != 0, p.Mine == 0, p.Yours == 0 && p.State > Down:
		return Packet{}, errMalformed
	case p.Flags&Authenticated != 0:
		return Packet{}, errAuthenticated
	}
	return p, nil
}
