package shortcut

import (
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"unsafe"

	"carom/dataplane/internal/pipeline"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/filter"

	"golang.org/x/sys/unix"
)

// guard, origin and accounts mirror bpf/route.h and bpf/filter.h.
type guard struct {
	// The first lines of the filters, or 0.
	in              [abi.FiltersIn]uint32
	out             uint32
	checks, reverse uint8
	// These have bit 0 for IPv4 and bit 1 for IPv6.
	ignored, linuxForwards uint8
	learned                bool
	// covers has abi.CoversPlain and its like.
	covers  uint8
	tracked bool
}

type origin struct {
	slots        [abi.OriginPorts]uint16 // each one higher
	routed, more bool
}

type accounts struct {
	meters filter.Meters
	counts [abi.AccountShards][abi.RuleAccounts]struct{ packets, bytes, excess, _ atomic.Uint64 }
}

// filterCopy is the kernel's copy of all filters, end to end in one array.
type filterCopy struct {
	array  uint32
	starts map[*filter.Filter]uint32
	// accounts is nil until the first filter.
	accounts *accounts
	memory   []byte
	err      error
}

// copyFilters makes sure that an array which no bank in use refers to has the filters of a snapshot.
func (c *Mirror) copyFilters() (err error) {
	const lineSize = int(unsafe.Sizeof(filter.Line{}))
	k, starts, lines, known := &c.kernel.filters, map[*filter.Filter]uint32{}, 1, true
	for _, g := range c.snapshot.Guards {
		for _, f := range append(slices.Clone(g.In), g.Out) {
			if f != nil && starts[f] == 0 {
				starts[f], lines, known = uint32(lines), lines+len(f.Lines), known && k.starts[f] != 0
			}
		}
	}
	if known {
		maps.DeleteFunc(k.starts, func(f *filter.Filter, _ uint32) bool { return starts[f] == 0 })
		return nil
	}
	if k.accounts == nil {
		if k.memory, err = c.kernel.newArray(abi.ArrayAccounts, int(unsafe.Sizeof(accounts{})), func([]byte) {}); err != nil {
			return fmt.Errorf("make room in the kernel for the filters' counters: %w", err)
		}
		k.accounts = (*accounts)(unsafe.Pointer(&k.memory[0]))
		c.ledger.Meters.Store(&k.accounts.meters)
	}
	next := abi.ArrayFilters + (k.array+1)%2
	memory, err := c.kernel.newArray(next, lines*lineSize, func(memory []byte) {
		for f, start := range starts {
			copy(unsafe.Slice((*filter.Line)(unsafe.Pointer(&memory[0])), lines)[start:], f.Lines)
		}
	})
	if err != nil {
		return fmt.Errorf("copy the filters to %d KiB of kernel memory: %w", lines*lineSize>>10, err)
	}
	k.array, k.starts = next, starts
	return unix.Munmap(memory)
}

func families(v4, v6 bool) (bits uint8) {
	if v4 {
		bits |= 1
	}
	if v6 {
		bits |= 2
	}
	return bits
}

func (c *Mirror) fillGuards(b *Bank) {
	s, k := c.snapshot, &c.kernel.filters
	b.filters, b.hasFabric = k.array, s.Fabric != nil || s.Passing != nil
	for _, slot := range s.Slots {
		p := s.BySlot[slot]
		g := guard{
			out: k.starts[p.Out], reverse: p.Reverse, learned: p.Learned, covers: coverage(p.Features), tracked: p.Tracked,
			ignored: families(p.IPv4.Ignored, p.IPv6.Ignored), linuxForwards: families(p.IPv4.LinuxForwards, p.IPv6.LinuxForwards),
		}
		for i, f := range p.In {
			g.in[i] = k.starts[f]
		}
		if p.ChecksIn() {
			g.checks = 1
		}
		b.guards[slot] = g
	}
	for id, slots := range s.Origins {
		o := origin{routed: s.Routed(id), more: len(slots) > abi.OriginPorts}
		for i := range min(len(slots), abi.OriginPorts) {
			o.slots[i] = slots[i] + 1
		}
		b.origins[id] = o
	}
}

// AddRuleCounts adds what XDP has counted for some accounts.
func (c *Mirror) AddRuleCounts(list []uint32, totals []filter.Count) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for shard := 0; c.kernel != nil && c.kernel.filters.accounts != nil && shard < abi.AccountShards; shard++ {
		for i, account := range list {
			n := &c.kernel.filters.accounts.counts[shard][account]
			totals[i].Add(filter.Count{Packets: n.packets.Load(), Bytes: n.bytes.Load(), Excess: n.excess.Load()})
		}
	}
}

func (k *filterCopy) close(ledger *pipeline.Ledger) {
	if k.accounts != nil {
		ledger.Meters.Store(&filter.Meters{})
		_ = unix.Munmap(k.memory)
	}
}
