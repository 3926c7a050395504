package bpf

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"

	"carom/internal/traffic/abi"
	"carom/internal/traffic/conntable"
)

// Rules say which packets are Linux's, beyond those that always are: frames
// that are tagged, not IP or not for the port's MAC address, and packets for
// multicast, broadcast and IPv6 link-local addresses.
type Rules struct {
	MAC [6]byte
	// Local are the host's own addresses and its subnets' broadcast addresses.
	Local []netip.Prefix
	// Beyond are subnets on interfaces that are not Carom's ports.
	Beyond []netip.Prefix
	// Routed are subnets on Carom's ports, which may lie inside the above.
	Routed []netip.Prefix
	// Tunnel, if valid, is the local IPv4 address whose tunnel packets and
	// source routes are Carom's.
	Tunnel netip.Addr
	// Ports, unless nil, stand in for MAC. Frames with their tags are not Linux's.
	Ports []Port
	// GivenBack, unless zero, is how the source address ends in frames that
	// Carom gives back to Linux. In generic mode they pass the program again.
	GivenBack [4]byte
	// Connections, which only the router can make, are Carom's whatever their addresses.
	Connections *conntable.Table
}

// Port is one of those whose frames arrive on an interface. The first of two alike counts.
type Port struct {
	MAC [6]byte
	// Tags are its VLAN tags as on the wire, without priorities, read as a little-endian word.
	Tags uint64
	// Slot is the number that the shortcut counts it by.
	Slot uint16
	// Ignore4 and Ignore6 leave all of a family to Linux.
	Ignore4, Ignore6 bool
	// Caution, unless 0, keeps transit traffic from Linux. At 1, what finds no socket is
	// dropped. At 2, Beyond and the ignored families go to the sockets too. At 3, all of it
	// is dropped. A port with caution and no MAC address stands for all other unicast addresses.
	Caution uint8
	// Ifindex, unless 0, is the interface that the Connections know it as.
	Ifindex int
	// SampleRate, unless 0, samples one in so many of the packets that go to no socket.
	SampleRate uint32
}

// These mirror steer.h.
type identity struct {
	Tags uint64
	MAC  [6]byte
	_    [2]byte
}

type port struct {
	Slot                uint16
	Ignore4, Ignore6    bool
	Caution             uint32
	Ifindex, SampleRate uint32
}

type settings struct {
	MAC               [6]byte
	_                 [2]byte
	Port              port
	Caution           uint32
	Tunnel, GivenBack [4]byte
	Hosts, Nets       [1 << abi.FilterBits]uint8
}

type ownerKey struct {
	Bits, Family uint32
	Addr         [16]byte
}

func keyOf(p netip.Prefix) ownerKey {
	key := ownerKey{Bits: uint32(32 + p.Bits()), Family: 6}
	if p.Addr().Is4() {
		key.Family = 4
	}
	copy(key.Addr[:], p.Addr().AsSlice())
	return key
}

func slot(word uint32) uint32 { return word * abi.FilterMultiplier >> (32 - abi.FilterBits) }

// mark makes every address of a prefix hit a filter.
func (s *settings) mark(p netip.Prefix) {
	key := keyOf(p)
	word := func(b []byte) uint32 { return binary.NativeEndian.Uint32(b) }
	if p.IsSingleIP() {
		s.Hosts[slot(word(key.Addr[:])^word(key.Addr[4:])^word(key.Addr[8:])^word(key.Addr[12:]))] = 1
		return
	}
	hashed := 32
	if p.Addr().Is4() {
		hashed = 16
	}
	free := max(hashed-p.Bits(), 0)
	if free > 16 {
		for i := range s.Nets {
			s.Nets[i] = 1
		}
		return
	}
	first := binary.BigEndian.Uint32(key.Addr[:]) >> (32 - hashed)
	for i := range uint32(1) << free {
		s.Nets[slot(word(binary.BigEndian.AppendUint32(key.Addr[:0], (first+i)<<(32-hashed))))] = 1
	}
}

// SetRules replaces the rules. An address that both the old and the new rules
// give to Linux is Linux's throughout.
func (p *Program) SetRules(r Rules) error {
	s, ports := settings{MAC: r.MAC, Port: port{Ignore4: r.Ports != nil, Ignore6: r.Ports != nil}, GivenBack: r.GivenBack}, map[identity]port{}
	for _, p := range slices.Backward(r.Ports) {
		value := port{p.Slot, p.Ignore4, p.Ignore6, uint32(p.Caution), uint32(p.Ifindex), p.SampleRate}
		ports[identity{Tags: p.Tags, MAC: p.MAC}] = value
		s.Caution = max(s.Caution, value.Caution)
		if p.Tags == 0 {
			s.MAC, s.Port = p.MAC, value
		}
	}
	if r.Tunnel.Is4() {
		s.Tunnel = r.Tunnel.As4()
	}
	owners := map[ownerKey]uint32{}
	for _, kind := range []struct {
		owner    uint32
		prefixes []netip.Prefix
	}{{abi.OwnerBeyond, r.Beyond}, {abi.OwnerRouted, r.Routed}, {abi.OwnerLocal, r.Local}} {
		for _, prefix := range kind.prefixes {
			owners[keyOf(prefix.Masked())] = kind.owner
			if kind.owner != abi.OwnerRouted {
				s.mark(prefix.Masked())
			}
		}
	}
	if err := update(p.objects.Maps["owners"], p.owners, owners); err != nil {
		return fmt.Errorf("tell XDP of the local prefixes: %w", err)
	}
	if err := update(p.objects.Maps["identities"], p.ports, ports); err != nil {
		return fmt.Errorf("tell XDP of the ports: %w", err)
	}
	if err := p.useConnections(r.Connections); err != nil {
		return fmt.Errorf("tell XDP of the connections: %w", err)
	}
	return p.objects.Maps["settings"].Put(uint32(0), &s)
}

func (p *Program) useConnections(table *conntable.Table) (err error) {
	switch {
	case table == p.connections:
	case table == nil:
		err = p.objects.Maps["connections"].Delete(uint32(0))
	default:
		err = p.objects.Maps["connections"].Put(uint32(0), uint32(table.FD))
	}
	if err == nil {
		p.connections = table
	}
	return err
}

// update makes a map, and our copy of it, hold what is wanted. It adds before it removes.
func update[K, V comparable](m *ebpf.Map, has, want map[K]V) error {
	for key, value := range want {
		if old, ok := has[key]; !ok || old != value {
			if err := m.Put(key, value); err != nil {
				return fmt.Errorf("%w (the limit is %d)", err, m.MaxEntries())
			}
			has[key] = value
		}
	}
	for key := range has {
		if _, ok := want[key]; !ok {
			if err := m.Delete(key); err != nil {
				return err
			}
			delete(has, key)
		}
	}
	return nil
}
