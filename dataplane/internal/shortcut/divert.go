package shortcut

import (
	"math/bits"
	"net/netip"
	"slices"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/fib"
	"carom/internal/traffic/abi"
)

// What bpf/divert.h needs to pick out the packets of services and taps.

type net struct{ addr, mask fib.Addr6 }

type tap struct {
	source, destination, host net
	slot, port                uint16
	on, leaving, tunnels      bool
	protocol                  uint8
}

// netOf holds every address for an invalid prefix.
func netOf(p netip.Prefix) net {
	if !p.IsValid() {
		return net{}
	}
	free := p.Addr().BitLen() - p.Bits()
	return net{fib.From6(p.Masked().Addr()), fib.Addr6{Hi: ^uint64(0) << max(free-64, 0), Lo: ^uint64(0) << free}}
}

// SetTaps leaves to the workers the packets that these may want.
func (c *Mirror) SetTaps(taps []*pipeline.Tap) { c.change(func() { c.taps = taps }) }

func (c *Mirror) fillTaps(b *Bank) {
	s := c.snapshot
	b.tapCount = 0
	for _, from := range c.taps[:min(len(c.taps), abi.Taps)] {
		f := from.Filter
		t := tap{source: netOf(f.Source), destination: netOf(f.Destination), host: netOf(f.Host), port: f.Port, protocol: f.Protocol, leaving: from.Captures != nil}
		if t.on = f.Interface != ""; t.on {
			t.slot = pipeline.MaxPorts
			if i := slices.IndexFunc(s.Slots, func(slot uint16) bool { return s.BySlot[slot].Name == f.Interface }); i >= 0 {
				t.slot = s.Slots[i]
			}
		}
		hasRouter := func(p netip.Prefix) bool { return !p.IsValid() || slices.ContainsFunc(s.Routers(), p.Contains) }
		t.tunnels = (f.Protocol == 0 || f.Protocol == packet.ProtoUDP) && (f.Port == 0 || packet.IsTunnelsPort(f.Port)) &&
			hasRouter(f.Source) && hasRouter(f.Destination) && hasRouter(f.Host)
		b.taps[b.tapCount] = t
		b.tapCount++
	}
}

// fillMarks enters the services' addresses, their backends and the fabric's routers.
func (c *Mirror) fillMarks(b *Bank) {
	s := c.snapshot
	b.services = s.Translator != nil
	b.markCount = uint64(min(4<<bits.Len(uint(len(s.Endpoints)+len(s.Routers()))), abi.Marks))
	marks := b.marks[:b.markCount]
	clear(marks)
	mark := func(addr netip.Addr, as uint64) {
		a := fib.From6(addr)
		hash := packet.Mix(a.Hi, a.Lo, c.salt+as)
		for at, value := hash, uint32(hash>>32|1); ; at++ {
			if slot := &marks[at%b.markCount]; *slot == 0 || *slot == value {
				*slot = value
				return
			}
		}
	}
	for _, e := range s.Endpoints {
		mark(e.Addr(), uint64(e.Port()))
	}
	for _, r := range s.Routers() {
		mark(r, abi.MarkRouter)
	}
}
