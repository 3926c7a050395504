package service

import (
	"math/bits"
	"net/netip"
	"slices"
	"sync/atomic"

	"carom/balancer/service/internal/flowtable"
	"carom/balancer/service/internal/maglev"
	"carom/balancer/service/internal/packet"
)

type endpointKey struct {
	packet.End
	protocol  uint8
	isService bool
}

// endpoint is a service or a backend. Its key does not change while a flow or
// a directory has its number.
type endpoint struct {
	endpointKey
	taken bool
	// turn is a service's place in the round robin.
	turn atomic.Uint32
}

// targetDown marks a backend that is down for some service.
const targetDown = 1

// endpoints lists the service's address, and then those of its backends.
func (s Service) endpoints() []netip.AddrPort {
	return slices.Concat([]netip.AddrPort{s.Address}, s.Backends, s.Down)
}

func (s Service) key(addr netip.AddrPort, isService bool) endpointKey {
	if s.UDP {
		return endpointKey{packet.EndOf(addr), packet.UDP, isService}
	}
	return endpointKey{packet.EndOf(addr), packet.TCP, isService}
}

// number returns an endpoint's number, which is never 0. Numbers are given in
// rotation, so that a freed one rests for as long as possible.
func (b *Balancer) number(key endpointKey) uint16 {
	if b.numbers[key] == 0 {
		for b.lastNumber++; b.lastNumber == 0 || b.endpoints[b.lastNumber].taken; {
			b.lastNumber++
		}
		e := &b.endpoints[b.lastNumber]
		e.endpointKey, e.taken, b.numbers[key] = key, true, b.lastNumber
	}
	return b.numbers[key]
}

// pool is a service as workers see it.
type pool struct {
	number uint16
	// members are the backends: those that are up, and then those that are down.
	members, up, down []uint16
	consistent        bool
	maglev            *maglev.Table // indexes up
}

func (b *Balancer) newPool(s Service, old *directory) *pool {
	if s.Maglev { // the order in the file must not matter
		s.Backends = slices.SortedFunc(slices.Values(s.Backends), netip.AddrPort.Compare)
	}
	p := &pool{number: b.number(s.key(s.Address, true)), consistent: s.Maglev}
	for _, addr := range s.endpoints()[1:] {
		p.members = append(p.members, b.number(s.key(addr, false)))
	}
	p.up, p.down = p.members[:len(s.Backends)], p.members[len(s.Backends):]
	if !s.Maglev || len(p.up) == 0 {
		return p
	}
	key := b.endpoints[p.number].endpointKey
	if was := old.services.find(key.End, key.protocol).pool; was != nil && was.consistent && slices.Equal(was.up, p.up) {
		p.maglev = was.maglev
		return p
	}
	names := make([]string, len(s.Backends))
	for i, addr := range s.Backends {
		names[i] = addr.String()
	}
	p.maglev = maglev.New(names)
	return p
}

// directory tells workers which addresses matter. It is replaced, never changed.
type directory struct {
	pools []*pool
	// Both also hold each bare address, with port and protocol 0.
	services, backends index
	// shortcuts holds IPv4 endpoints, by the direction of the packets that name them.
	shortcuts [2]shortcuts
}

// shortcuts is a direct-mapped cache of an index. A word holds an address, a
// port and a number; the protocol is implied by the place.
type shortcuts [1 << (64 - shortcutShift)]uint64

const shortcutFactor, shortcutShift = 0x9e3779b97f4a7c15, 51

func shortcutOf(addr uint32, port uint16, protocol uint8) (place, key uint64) {
	key = uint64(addr)<<32 | uint64(port)<<16
	return key*shortcutFactor>>shortcutShift ^ uint64(protocol&1), key
}

// find returns an endpoint's number. Anything but 1 to 65535 is a miss.
func (s *shortcuts) find(addr uint32, port uint16, protocol uint8) uint64 {
	place, key := shortcutOf(addr, port, protocol)
	return s[place] ^ key
}

func (s *shortcuts) add(key endpointKey, number uint16) {
	if key.AddrPort().Addr().Is4() {
		place, word := shortcutOf(uint32(key.Lo>>32), key.Port, key.protocol)
		s[place] = word | uint64(number)
	}
}

// publish returns when no worker uses the old directory.
func (b *Balancer) publish(pools []*pool) {
	d := &directory{pools: pools, services: newIndex(2 * len(pools)), backends: newIndex(2 * len(b.numbers))}
	down := map[uint16]bool{}
	for _, p := range pools {
		key := b.endpoints[p.number].endpointKey
		d.services.add(key.End, key.protocol, p.number, p)
		d.services.add(packet.End{Addr: key.Addr}, 0, p.number, nil)
		d.shortcuts[flowtable.FromClient].add(key, p.number)
		for _, n := range p.down {
			down[n] = true
		}
	}
	for key, n := range b.numbers {
		if word := key.Lo>>32<<32 | uint64(key.Port)<<16; down[n] {
			b.targets[n].Store(word | targetDown)
		} else {
			b.targets[n].Store(word)
		}
		if !key.isService {
			d.backends.add(key.End, key.protocol, n, nil)
			d.backends.add(packet.End{Addr: key.Addr}, 0, n, nil)
			d.shortcuts[flowtable.FromBackend].add(key, n)
		}
	}
	b.directory.Store(d)
	b.table.Wait()
}

func (d *directory) isServiceAddr(a packet.Addr) bool {
	return d.services.find(packet.End{Addr: a}, 0).number != 0
}

func (d *directory) isBackendAddr(a packet.Addr) bool {
	return d.backends.find(packet.End{Addr: a}, 0).number != 0
}

// index is a hash table with linear probing, so sparse that the first probe
// nearly always settles a lookup.
type index []slot

type slot struct {
	addr   packet.Addr
	rest   uint32 // the port and the protocol
	number uint16 // 0 if the slot is empty
	pool   *pool
}

func newIndex(n int) index { return make(index, 16<<bits.Len(uint(n))) }

// find returns an endpoint's slot, or the empty one that it would take.
func (x index) find(e packet.End, protocol uint8) *slot {
	rest := uint32(e.Port)<<8 | uint32(protocol)
	h := e.Hi + e.Lo + uint64(rest)
	for at := (h ^ h>>32) * 0x9e3779b97f4a7c15 >> 40; ; at++ {
		if s := &x[at&uint64(len(x)-1)]; s.number == 0 || s.rest == rest && s.addr == e.Addr {
			return s
		}
	}
}

func (x index) add(e packet.End, protocol uint8, number uint16, p *pool) {
	*x.find(e, protocol) = slot{e.Addr, uint32(e.Port)<<8 | uint32(protocol), number, p}
}
