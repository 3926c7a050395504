package pipeline

import (
	"fmt"
	"math/bits"
	"sync/atomic"
	"time"
	"unsafe"

	"carom/dataplane/internal/packet"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/filter"
)

// Judging packets by a filter: a batch at a time where they are plain TCP or
// UDP, and otherwise one by one.

// Ledger is what the filters of all workers share.
type Ledger struct {
	// Meters moves to the kernel's memory when XDP starts to filter.
	Meters atomic.Pointer[filter.Meters]
	// Monotonic reads the clock that XDP has.
	Monotonic func() time.Duration
}

// NewLedger returns one on a clock.
func NewLedger(monotonic func() time.Duration) *Ledger {
	l := &Ledger{Monotonic: monotonic}
	l.Meters.Store(&filter.Meters{})
	return l
}

type filterState struct {
	keys filter.Batch
	// ipv6 has the IPv6 packets that keys has, and others those that are judged one by one.
	ipv6, others [BatchSize]Desc
	spare        []byte
	// counts is made when the first packet meets a filter.
	counts atomic.Pointer[filter.Counts]
}

// RuleCount returns what this worker has counted for a rule.
//
//go:norace
func (p *Pipeline) RuleCount(account uint32) (c filter.Count) {
	if counts := p.filters.counts.Load(); counts != nil {
		c = counts[account]
	}
	return c
}

func (p *Pipeline) ruleCounts() *filter.Counts {
	if p.filters.counts.Load() == nil {
		p.filters.counts.Store(&filter.Counts{})
	}
	return p.filters.counts.Load()
}

// sift returns the packets that a filter lets go on, in place.
func (p *Pipeline) sift(f *filter.Filter, in *Interface, batch []Desc, onFabric bool) []Desc {
	s, kept := &p.filters, batch[:0]
	now, inBatches := p.Ledger.Monotonic(), p.trace == nil && !p.SlowOnly
	var usual laneSet
	if inBatches {
		usual = p.readKeys(batch, onFabric)
	}
	others := usual.others(s.others[:0], batch, len(batch))
	if len(others) < len(batch) {
		// Looking up the other packets' meaningless keys costs less than moving the usual ones together.
		f.Lookup4(&s.keys, len(batch))
		kept, others = p.obeyUsual(f, in, batch, usual, kept, others, now)
	}
	if inBatches && len(others) > 0 {
		var n int
		n, others = p.readKeys6(others)
		f.Lookup6(&s.keys, n)
		kept, others = p.obeyUsual(f, in, s.ipv6[:n], firstLanes(n), kept, others, now)
	}
	for _, d := range others {
		if p.judge(f, in, d, onFabric, now) {
			kept = append(kept, d)
		}
	}
	return kept
}

// obeyUsual adds each usual packet that goes on to kept, or to others if later rules must see it.
func (p *Pipeline) obeyUsual(
	f *filter.Filter, in *Interface, batch []Desc, usual laneSet, kept, others []Desc, now time.Duration,
) (_, _ []Desc) {
	s := &p.filters
	for word, set := range usual {
		for ; set != 0; set &= set - 1 {
			set, kept = p.accept(f, batch, 64*word, set, kept)
			if set == 0 {
				break
			}
			i := 64*word + bits.TrailingZeros64(set)
			d, e, length := batch[i], f.Found(&s.keys, i), uint16(s.keys.Numbers[i]>>abi.KeyLength)
			if e.Continue {
				others = append(others, d)
			} else if p.obey(f, e, in, d, int(length), now) {
				kept = append(kept, d)
			}
		}
	}
	return kept, others
}

// readKeys6 moves the usual IPv6 packets to ipv6, with their keys, and returns the others. No tunnel is IPv6.
func (p *Pipeline) readKeys6(batch []Desc) (usual int, others []Desc) {
	base, s, odd := p.base(), &p.filters, 0
	for _, d := range batch {
		if f := frameAt(base, d); f.HasVersion6() && f.HasKey6(d.Len) {
			i := uint8(usual)
			s.ipv6[i], s.keys.Numbers[i], s.keys.Bits[i] = d, f.KeyNumbers6(), f.KeyBits6()
			*(*[32]byte)(unsafe.Pointer(&s.keys.Addresses6[i])) = *f.KeyAddresses6()
			usual++
		} else {
			batch[odd] = d
			odd++
		}
	}
	return usual, batch[:odd]
}

// readKeys returns the usual IPv4 packets of a batch. The key of each is at the packet's own place.
func (p *Pipeline) readKeys(batch []Desc, onFabric bool) (usual laneSet) {
	base, keys, tunnel, done := p.base(), &p.filters.keys, uint32(1<<16), 0
	if onFabric {
		tunnel = packet.TunnelPort
	}
	if p.usesAssembly() && len(batch) >= p.Kernels.lanes {
		done = len(batch) &^ (p.Kernels.lanes - 1)
		p.checkKeys(batch[:done], tunnel, &usual)
	}
	for i := done; i < len(batch); i++ {
		f := frameAt(base, batch[i])
		if f.IsPlain4() && f.HasKey4(batch[i].Len) && uint32(f.DestinationPort4()) != tunnel {
			keys.Addresses[i], keys.Numbers[i], keys.Bits[i] = f.KeyAddresses4(), f.KeyNumbers4(), f.KeyBits4()
			usual[i/64] |= 1 << (i % 64)
		}
	}
	return usual
}

// accept counts and keeps a set of 64 packets from a place on, up to the first that is not simply accepted.
// It returns those that are left. kept has room for all.
//
//go:norace
func (p *Pipeline) accept(f *filter.Filter, batch []Desc, first int, set uint64, kept []Desc) (uint64, []Desc) {
	keys, counts := &p.filters.keys, p.ruleCounts()
	room, n := kept[:cap(kept)], len(kept)
	for ; set != 0; set &= set - 1 {
		i := first + bits.TrailingZeros64(set)
		e := f.Found(keys, i)
		if e.Action != filter.Accept {
			break
		}
		count := &counts[e.Account%abi.RuleAccounts]
		count.Packets++
		count.Bytes += uint64(uint16(keys.Numbers[uint8(i)] >> abi.KeyLength))
		room[n] = batch[i]
		n++
	}
	return set, room[:n]
}

// judge reports whether a filter lets any packet go on, and otherwise disposes of it.
func (p *Pipeline) judge(f *filter.Filter, in *Interface, d Desc, onFabric bool, now time.Duration) bool {
	var key filter.Key
	if why, ok := p.readKey(&key, d, onFabric); !ok {
		p.Drop(d, why)
		return false
	}
	for from := uint32(0); ; {
		e := f.Lookup(&key, from)
		if goesOn := p.obey(f, e, in, d, key.Length(), now); !goesOn || !e.Continue {
			return goesOn
		}
		from = e.Rule + 1
	}
}

// readKey takes the key of a packet as its final receiver will see it, or says
// why it cannot. On the fabric that is the packet inside a tunnel.
func (p *Pipeline) readKey(key *filter.Key, d Desc, onFabric bool) (why Reason, ok bool) {
	f, ip := p.Frame(d), wellFormed(p.payload(d))
	if ip == nil || ip.Is4() != f.Is4() || ip.Is6() != f.Is6() {
		return DropMalformed, false
	}
	if inner := p.carried(ip, onFabric); inner != nil {
		if ip = wellFormed(inner); ip == nil {
			return DropTunnelMalformed, false
		}
	}
	if ip.Is4() {
		if loose, strict, _ := ip.CheckOptions(); loose || strict {
			return DropSourceRoute, false
		}
	} else if ip.HasSourceRoute6() {
		return DropSourceRoute, false
	}
	return DropFilterHidden, key.Read(ip)
}

// carried returns what a well-formed packet takes to another router of the fabric, or nil.
func (p *Pipeline) carried(ip packet.IP, onFabric bool) packet.IP {
	if !onFabric || !ip.Is4() || !p.passing.isRouter(ip.Destination4()) {
		return nil
	}
	if p.filters.spare == nil {
		p.filters.spare = make([]byte, 1<<16)
	}
	return ip.Carried(p.filters.spare)
}

// refuse drops a packet and tells its source. The start of a tunnel would take that for a broken path.
func (p *Pipeline) refuse(in *Interface, d Desc) {
	if inner := wellFormed(p.carried(p.IP(d), in.area != nil)); inner == nil {
		p.reject(in, d, DropFiltered, packet.Prohibited, 0)
		return
	} else if !inner.FromMartian() {
		p.sendError(in, inner, p.errorSource(in, inner.Source()), packet.Prohibited, 0, MAC{})
	}
	p.Drop(d, DropFiltered)
}

// wellFormed returns a packet without its padding, or nil.
func wellFormed(ip packet.IP) packet.IP {
	if ip.HasHeader() && (ip.WellFormed4() || ip.Is6() && ip.WellFormed6()) {
		return ip[:ip.Length()]
	}
	return nil
}

// obey counts a packet for its rule, and reports whether it goes on.
//
//go:norace
func (p *Pipeline) obey(f *filter.Filter, e *filter.Entry, in *Interface, d Desc, length int, now time.Duration) bool {
	count := &p.ruleCounts()[e.Account]
	count.Packets++
	count.Bytes += uint64(length)
	if p.trace != nil {
		p.note("filter", fmt.Sprintf("%s, %s: %s", f.Name, f.Rules[e.Rule].Name, e.Action))
	}
	switch e.Action {
	case filter.Accept:
		return true
	case filter.Mark:
		p.IP(d).SetDSCP(f.Rules[e.Rule].DSCP)
		return true
	case filter.Police:
		if p.Ledger.Meters.Load().Admits(e, length, now) {
			return true
		}
		count.Excess++
		p.Drop(d, DropPoliced)
	case filter.Linux:
		if !p.giveBack(p.portOf(in, d), d) {
			p.Drop(d, DropNotAPort)
		}
	case filter.Reject:
		in = p.portOf(in, d)
		if d, ok := p.validate(in, d); ok {
			p.refuse(in, d)
		}
	default:
		p.Drop(d, DropFiltered)
	}
	return false
}
