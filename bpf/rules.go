package bpf

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"carom/internal/traffic/abi"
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
	// Ignore4 and Ignore6 leave all of a family to Linux.
	Ignore4, Ignore6 bool
	// GivenBack, unless zero, is how the source address ends in frames that
	// Carom gives back to Linux. In generic mode they pass the program again.
	GivenBack [4]byte
}

// These mirror steer.h.
type settings struct {
	MAC               [6]byte
	Ignore4, Ignore6  bool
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
	s := settings{MAC: r.MAC, Ignore4: r.Ignore4, Ignore6: r.Ignore6, GivenBack: r.GivenBack}
	if r.Tunnel.Is4() {
		s.Tunnel = r.Tunnel.As4()
	}
	owners := map[netip.Prefix]uint32{}
	for _, kind := range []struct {
		owner    uint32
		prefixes []netip.Prefix
	}{{abi.OwnerBeyond, r.Beyond}, {abi.OwnerRouted, r.Routed}, {abi.OwnerLocal, r.Local}} {
		for _, prefix := range kind.prefixes {
			if owners[prefix.Masked()] = kind.owner; kind.owner != abi.OwnerRouted {
				s.mark(prefix.Masked())
			}
		}
	}
	trie := p.objects.Maps["owners"]
	if p.owners == nil {
		p.owners = map[netip.Prefix]uint32{}
	}
	for prefix, owner := range owners {
		if old, ok := p.owners[prefix]; !ok || old != owner {
			if err := trie.Put(keyOf(prefix), owner); err != nil {
				return fmt.Errorf("tell XDP of %s (the limit is %d local prefixes): %w", prefix, trie.MaxEntries(), err)
			}
			p.owners[prefix] = owner
		}
	}
	for prefix := range p.owners {
		if _, ok := owners[prefix]; !ok {
			if err := trie.Delete(keyOf(prefix)); err != nil {
				return fmt.Errorf("remove %s from XDP: %w", prefix, err)
			}
			delete(p.owners, prefix)
		}
	}
	return p.objects.Maps["settings"].Put(uint32(0), &s)
}
