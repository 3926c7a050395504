package wire

import (
	"encoding/binary"
	"fmt"
	"strings"
)

// Type is the type of a message.
type Type uint8

// The types.
const (
	TypeOpen Type = 1 + iota
	TypeUpdate
	TypeNotification
	TypeKeepalive
	TypeRefresh
)

// The sizes of messages.
const (
	HeaderSize   = 19
	MaxSize      = 4096
	ExtendedSize = 65535 // RFC 8654
)

const marker = "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff"

// Format is how UPDATEs are written in one direction of a session.
type Format struct {
	// TwoByteAS is for a neighbour that lacks RFC 6793.
	TwoByteAS bool
	// Extended allows messages of up to 65,535 bytes.
	Extended bool
	AddPath  [Families]bool
	// IPv6NextHops allows them for IPv4 prefixes (RFC 8950).
	IPv6NextHops bool
}

// Limit is the size of the longest message.
func (f Format) Limit() int {
	if f.Extended {
		return ExtendedSize
	}
	return MaxSize
}

// ParseHeader checks the first HeaderSize bytes of a message, and returns its whole size (RFC 4271, 6.1).
func ParseHeader(b []byte, limit int) (Type, int, *Notification) {
	kind, size := Type(b[18]), int(be16(b[16:]))
	least, most := HeaderSize, limit
	switch kind {
	case TypeOpen:
		least, most = 29, MaxSize
	case TypeUpdate, TypeRefresh:
		least = 23
	case TypeNotification:
		least = 21
	case TypeKeepalive:
		most = HeaderSize
	}
	switch {
	case string(b[:16]) != marker:
		return 0, 0, &Notification{Cause: NotSynchronized}
	case size < least || size > most:
		return 0, 0, &Notification{Cause: BadLength, Data: string(b[16:18])}
	case kind < TypeOpen || kind > TypeRefresh:
		return 0, 0, &Notification{Cause: BadType, Data: string(b[18:19])}
	}
	return kind, size, nil
}

// begin appends a header, whose length finish fills in.
func begin(b []byte, kind Type) []byte { return append(append(b, marker...), 0, 0, byte(kind)) }

func finish(b []byte, start int) []byte {
	binary.BigEndian.PutUint16(b[start+16:], uint16(len(b)-start))
	return b
}

// AppendKeepalive appends a KEEPALIVE.
func AppendKeepalive(b []byte) []byte { return finish(begin(b, TypeKeepalive), len(b)) }

// AppendRefresh appends a ROUTE-REFRESH (RFC 2918).
func AppendRefresh(b []byte, f Family) []byte {
	return finish(append(begin(b, TypeRefresh), 0, byte(f.AFI()), 0, f.SAFI()), len(b))
}

// ParseRefresh returns the family that a ROUTE-REFRESH asks for. Any other is to be ignored.
func ParseRefresh(body []byte) (Family, bool) {
	if len(body) < 4 || body[2] != 0 {
		return 0, false
	}
	return FamilyOf(be16(body), body[3])
}

// Cause is a NOTIFICATION's code in its upper byte, and its subcode in the lower.
type Cause uint16

// The causes.
const (
	NotSynchronized    Cause = 0x101
	BadLength          Cause = 0x102
	BadType            Cause = 0x103
	MalformedOpen      Cause = 0x200
	BadVersion         Cause = 0x201
	BadPeerAS          Cause = 0x202
	BadIdentifier      Cause = 0x203
	BadParameter       Cause = 0x204
	BadHoldTime        Cause = 0x206
	BadCapability      Cause = 0x207
	RoleMismatch       Cause = 0x20b
	MalformedList      Cause = 0x301
	UnknownWellKnown   Cause = 0x302
	MissingAttribute   Cause = 0x303
	BadFlags           Cause = 0x304
	BadAttributeLength Cause = 0x305
	BadOrigin          Cause = 0x306
	BadNextHop         Cause = 0x308
	BadOptional        Cause = 0x309
	BadNetwork         Cause = 0x30a
	MalformedPath      Cause = 0x30b
	HoldExpired        Cause = 0x400
	UnexpectedInOpen   Cause = 0x501 // RFC 6608
	UnexpectedInSetUp  Cause = 0x502
	UnexpectedMessage  Cause = 0x503
	TooManyPrefixes    Cause = 0x601 // RFC 4486
	Shutdown           Cause = 0x602
	Deconfigured       Cause = 0x603
	Reset              Cause = 0x604
	Rejected           Cause = 0x605
	Reconfigured       Cause = 0x606
	Collision          Cause = 0x607
	OutOfResources     Cause = 0x608
	HardReset          Cause = 0x609 // RFC 8538
	BFDDown            Cause = 0x60a // RFC 9384
	SendHoldExpired    Cause = 0x800 // RFC 9687
)

var causeNames = map[Cause]string{
	NotSynchronized: "bad message marker", BadLength: "bad message length", BadType: "bad message type",
	MalformedOpen: "malformed OPEN", BadVersion: "unsupported version", BadPeerAS: "bad peer AS",
	BadIdentifier: "bad router ID", BadParameter: "unsupported optional parameter",
	BadHoldTime: "unacceptable hold time", BadCapability: "unsupported capability", RoleMismatch: "role mismatch",
	MalformedList: "malformed attribute list", UnknownWellKnown: "unknown well-known attribute",
	MissingAttribute: "missing attribute", BadFlags: "bad attribute flags", BadAttributeLength: "bad attribute length",
	BadOrigin: "bad ORIGIN", BadNextHop: "bad next hop", BadOptional: "bad optional attribute",
	BadNetwork: "bad prefix", MalformedPath: "malformed AS_PATH", HoldExpired: "hold timer expired",
	UnexpectedInOpen: "unexpected message in OpenSent", UnexpectedInSetUp: "unexpected message in OpenConfirm",
	UnexpectedMessage: "unexpected message in Established", TooManyPrefixes: "too many prefixes",
	Shutdown: "administrative shutdown", Deconfigured: "neighbour deconfigured", Reset: "administrative reset",
	Rejected: "connection rejected", Reconfigured: "configuration changed", Collision: "connection collision",
	OutOfResources: "out of resources", HardReset: "hard reset", BFDDown: "BFD down",
	SendHoldExpired: "send hold timer expired", 0x600: "cease",
}

func (c Cause) String() string {
	if name, ok := causeNames[c]; ok {
		return name
	}
	return fmt.Sprintf("error %d, subcode %d", c>>8, c&0xff)
}

// Notification is a NOTIFICATION.
type Notification struct {
	Cause Cause
	Data  string
	// Detail is for our own operator, and is not sent.
	Detail string
}

// Farewell returns a Shutdown or a Reset with a text for the neighbour's operator (RFC 9003).
func Farewell(cause Cause, text string) *Notification {
	if text == "" {
		return &Notification{Cause: cause}
	}
	text = strings.ToValidUTF8(text[:min(len(text), 255)], "")
	return &Notification{Cause: cause, Data: string([]byte{byte(len(text))}) + text}
}

// ParseNotification reads a body whose header has been checked.
func ParseNotification(body []byte) *Notification {
	return &Notification{Cause: Cause(be16(body)), Data: string(body[2:])}
}

// Hard wraps it in a Hard Reset, which tells the neighbour to keep no routes (RFC 8538).
func (n *Notification) Hard() *Notification {
	return &Notification{HardReset, string([]byte{byte(n.Cause >> 8), byte(n.Cause)}) + n.Data, n.Detail}
}

// Append appends the message.
func (n *Notification) Append(b []byte) []byte {
	message := binary.BigEndian.AppendUint16(begin(b, TypeNotification), uint16(n.Cause))
	return finish(append(message, n.Data[:min(len(n.Data), MaxSize-HeaderSize-2)]...), len(b))
}

func (n *Notification) Error() string {
	cause, data := n.Cause, n.Data
	if cause == HardReset && len(data) >= 2 {
		cause, data = Cause(be16(data)), data[2:]
	}
	text := cause.String()
	if (cause == Shutdown || cause == Reset) && len(data) > 1 && int(data[0]) < len(data) {
		text += fmt.Sprintf(" %q", data[1:1+int(data[0])])
	}
	if n.Detail != "" {
		text += ": " + n.Detail
	}
	return text
}
