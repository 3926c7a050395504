package wire

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
)

// Role is a speaker's place in a relationship (RFC 9234). On the wire it is one less.
type Role uint8

// The roles.
const (
	NoRole Role = iota
	Provider
	RouteServer
	RouteServerClient
	Customer
	LateralPeer
	unknownRole
)

var roleNames = []string{"", "provider", "rs", "rs-client", "customer", "peer", "unknown"}

func (r Role) String() string { return roleNames[r] }

// ParseRole returns the role that has a name.
func ParseRole(name string) (Role, error) {
	if i := slices.Index(roleNames[:unknownRole], name); i > 0 {
		return Role(i), nil
	}
	return NoRole, fmt.Errorf("%q is not a role: use one of %q", name, roleNames[1:unknownRole])
}

// Opposite is the role that the neighbour must have.
func (r Role) Opposite() Role {
	return [...]Role{NoRole, Customer, RouteServerClient, RouteServer, Provider, LateralPeer, NoRole}[r]
}

// Open is an OPEN with the capabilities that we know.
type Open struct {
	AS       uint32
	HoldTime uint16
	RouterID netip.Addr

	// Multiprotocol is false if it names no family at all, and so means IPv4 unicast.
	Multiprotocol bool
	Families      [Families]OpenFamily

	FourByteAS, Refresh, Extended, IPv6NextHops bool
	Role                                        Role

	// Graceful is RFC 4724's capability, and GracefulNotification the flag of RFC 8538.
	Graceful, Restarting, GracefulNotification bool
	RestartTime                                uint16
	// LongLived is RFC 9494's capability.
	LongLived bool
}

// OpenFamily is what an OPEN says of one family.
type OpenFamily struct {
	Enabled                 bool
	ReceivePaths, SendPaths bool
	// Graceful means that the restart capability lists it, and Forwarding that its routes were kept.
	Graceful, Forwarding bool
	// The same for long-lived restart, whose time is in seconds.
	LongLived, LongLivedForwarding bool
	LongLivedTime                  uint32
}

const (
	version         = 4
	paramCapability = 2
	paramExtended   = 255 // RFC 9072

	capMultiprotocol = 1
	capRefresh       = 2
	capNextHops      = 5
	capExtended      = 6
	capRole          = 9
	capGraceful      = 64
	capFourByteAS    = 65
	capAddPath       = 69
	capLongLived     = 71
)

func flag(set bool, bit byte) byte {
	if set {
		return bit
	}
	return 0
}

// Append appends the message.
func (o *Open) Append(b []byte) []byte {
	var caps, paths, longLived []byte
	add := func(present bool, code byte, value ...byte) {
		if present {
			caps = append(append(caps, code, byte(len(value))), value...)
		}
	}
	seconds := min(o.RestartTime, 0xfff)
	graceful := []byte{flag(o.Restarting, 0x80) | flag(o.GracefulNotification, 0x40) | byte(seconds>>8), byte(seconds)}
	for i, f := range o.Families {
		afi, safi := byte(Family(i).AFI()), Family(i).SAFI()
		add(f.Enabled && o.Multiprotocol, capMultiprotocol, 0, afi, 0, safi)
		if f.ReceivePaths || f.SendPaths {
			paths = append(paths, 0, afi, safi, flag(f.ReceivePaths, 1)|flag(f.SendPaths, 2))
		}
		if f.Graceful {
			graceful = append(graceful, 0, afi, safi, flag(f.Forwarding, 0x80))
		}
		if f.LongLived {
			flags := uint32(flag(f.LongLivedForwarding, 0x80)) << 24
			longLived = binary.BigEndian.AppendUint32(append(longLived, 0, afi, safi), flags|min(f.LongLivedTime, 0xffffff))
		}
	}
	add(o.Refresh, capRefresh)
	add(o.IPv6NextHops, capNextHops, 0, 1, 0, safiUnicast, 0, 2)
	add(o.Extended, capExtended)
	add(o.Role != NoRole, capRole, byte(o.Role-1))
	add(o.Graceful, capGraceful, graceful...)
	add(o.FourByteAS, capFourByteAS, binary.BigEndian.AppendUint32(nil, o.AS)...)
	add(paths != nil, capAddPath, paths...)
	add(o.LongLived, capLongLived, longLived...)

	message := append(begin(b, TypeOpen), version)
	message = binary.BigEndian.AppendUint16(message, narrowAS(o.AS))
	message = binary.BigEndian.AppendUint16(message, o.HoldTime)
	id := o.RouterID.As16()
	message = append(message, id[12:]...)
	if caps == nil {
		return finish(append(message, 0), len(b))
	}
	message = append(message, byte(2+len(caps)), paramCapability, byte(len(caps)))
	return finish(append(message, caps...), len(b))
}

// ParseOpen reads the body of an OPEN, and makes the checks of RFC 4271 (6.2) that need no configuration.
func ParseOpen(body []byte) (*Open, *Notification) {
	malformed := &Notification{Cause: MalformedOpen}
	if len(body) < 10 {
		return nil, malformed
	}
	o := &Open{AS: uint32(be16(body[1:])), HoldTime: be16(body[3:]), RouterID: netip.AddrFrom4([4]byte(body[5:]))}
	switch {
	case body[0] != version:
		return nil, &Notification{Cause: BadVersion, Data: "\x00\x04"}
	case o.HoldTime == 1 || o.HoldTime == 2:
		return nil, &Notification{Cause: BadHoldTime}
	case o.RouterID.IsUnspecified():
		return nil, &Notification{Cause: BadIdentifier}
	}
	size, params, header := int(body[9]), body[10:], 2
	if size > 0 && len(params) >= 3 && params[0] == paramExtended {
		size, params, header = int(be16(params[1:])), params[3:], 3
	}
	if size != len(params) {
		return nil, malformed
	}
	for len(params) > 0 {
		value, rest, ok := cutValue(params, header)
		if !ok {
			return nil, malformed
		} else if params[0] != paramCapability {
			return nil, &Notification{Cause: BadParameter}
		}
		for params = rest; len(value) > 0; value = rest {
			var capability []byte
			if capability, rest, ok = cutValue(value, 2); !ok {
				return nil, malformed
			}
			if fault := o.readCapability(value[0], capability); fault != nil {
				return nil, fault
			}
		}
	}
	if o.AS == 0 { // RFC 7607
		return nil, &Notification{Cause: BadPeerAS, Detail: "it says that it is AS 0"}
	}
	if !o.Multiprotocol {
		o.Families[IPv4].Enabled = true
	}
	return o, nil
}

// cutValue reads a value whose header is a type and a length.
func cutValue(b []byte, header int) (value, rest []byte, ok bool) {
	if len(b) < header {
		return nil, nil, false
	}
	end := header + int(b[1])
	if header == 3 {
		end = header + int(be16(b[1:]))
	}
	if end > len(b) {
		return nil, nil, false
	}
	return b[header:end], b[end:], true
}

func (o *Open) readCapability(code byte, value []byte) *Notification {
	// each visits the entries that name one of our families.
	each := func(list []byte, size int, visit func(*OpenFamily, []byte)) bool {
		for ; len(list) >= size; list = list[size:] {
			if f, ok := FamilyOf(be16(list), list[2]); ok {
				visit(&o.Families[f], list[3:])
			}
		}
		return len(list) == 0
	}
	valid := true
	switch code {
	case capMultiprotocol:
		o.Multiprotocol = true
		valid = len(value) == 4 && each([]byte{value[0], value[1], value[3]}, 3, func(f *OpenFamily, _ []byte) { f.Enabled = true })
	case capRefresh:
		o.Refresh = true
	case capExtended:
		o.Extended = true
	case capNextHops:
		for entry := range slices.Chunk(value, 6) {
			o.IPv6NextHops = o.IPv6NextHops || string(entry) == "\x00\x01\x00\x01\x00\x02"
		}
	case capRole:
		if valid = len(value) == 1; !valid {
			break
		}
		role := Role(min(value[0], byte(unknownRole-1)) + 1)
		if o.Role != NoRole && o.Role != role {
			return &Notification{Cause: RoleMismatch, Detail: "it names two roles"}
		}
		o.Role = role
	case capFourByteAS:
		if valid = len(value) == 4; valid {
			o.FourByteAS, o.AS = true, be32(value)
		}
	case capAddPath:
		valid = each(value, 4, func(f *OpenFamily, b []byte) {
			f.ReceivePaths, f.SendPaths = b[0] == 1 || b[0] == 3, b[0] == 2 || b[0] == 3
		})
	case capGraceful:
		if valid = len(value) >= 2; !valid {
			break
		}
		for i := range o.Families { // only the last such capability counts (RFC 4724, 3)
			o.Families[i].Graceful, o.Families[i].Forwarding = false, false
		}
		o.Graceful, o.RestartTime = true, be16(value)&0xfff
		o.Restarting, o.GracefulNotification = value[0]&0x80 != 0, value[0]&0x40 != 0
		valid = each(value[2:], 4, func(f *OpenFamily, b []byte) { f.Graceful, f.Forwarding = true, b[0]&0x80 != 0 })
	case capLongLived:
		o.LongLived = true
		valid = each(value, 7, func(f *OpenFamily, b []byte) {
			f.LongLived, f.LongLivedForwarding, f.LongLivedTime = true, b[0]&0x80 != 0, be32(b)&0xffffff
		})
	}
	if !valid {
		return &Notification{Cause: MalformedOpen, Detail: fmt.Sprintf("capability %d has %d bytes", code, len(value))}
	}
	return nil
}
