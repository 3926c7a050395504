package pipeline

import (
	"fmt"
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
	// usual and others divide a batch by whether keys has the packet.
	usual, others [BatchSize]Desc
	spare         []byte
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
	s, usual, kept := &p.filters, 0, batch[:0]
	now, inBatches := p.Ledger.Monotonic(), p.trace == nil && !p.SlowOnly
	if inBatches && len(batch) > 0 {
		usual, batch = p.readKeys(batch, onFabric)
	}
	others := s.others[:copy(s.others[:], batch)]
	f.Lookup4(&s.keys, usual)
	kept, others = p.obeyUsual(f, in, usual, kept, others, now)
	if inBatches && len(others) > 0 {
		usual, others = p.readKeys6(others)
		f.Lookup6(&s.keys, usual)
		kept, others = p.obeyUsual(f, in, usual, kept, others, now)
	}
	for _, d := range others {
		if p.judge(f, in, d, onFabric, now) {
			kept = append(kept, d)
		}
	}
	return kept
}

// obeyUsual adds each usual packet that goes on to kept, or to others if later rules must see it.
func (p *Pipeline) obeyUsual(f *filter.Filter, in *Interface, usual int, kept, others []Desc, now time.Duration) (_, _ []Desc) {
	s := &p.filters
	for i := 0; i < usual; i++ {
		i, kept = p.accept(f, i, usual, kept)
		if i == usual {
			break
		}
		d, e, length := s.usual[i], f.Found(&s.keys, i), uint16(s.keys.Numbers[i]>>abi.KeyLength)
		if e.Continue {
			others = append(others, d)
		} else if p.obey(f, e, in, d, int(length), now) {
			kept = append(kept, d)
		}
	}
	return kept, others
}

// readKeys6 is readKeys for IPv6, which the fabric's tunnels do not use.
func (p *Pipeline) readKeys6(batch []Desc) (usual int, others []Desc) {
	base, s, odd := p.base(), &p.filters, 0
	for _, d := range batch {
		if f := frameAt(base, d); f.HasVersion6() && f.HasKey6(d.Len) {
			i := uint8(usual)
			s.usual[i], s.keys.Numbers[i], s.keys.Bits[i] = d, f.KeyNumbers6(), f.KeyBits6()
			*(*[32]byte)(unsafe.Pointer(&s.keys.Addresses6[i])) = *f.KeyAddresses6()
			usual++
		} else {
			batch[odd] = d
			odd++
		}
	}
	return usual, batch[:odd]
}

// readKeys moves the usual packets of a batch to their place, and returns the others.
func (p *Pipeline) readKeys(batch []Desc, onFabric bool) (usual int, others []Desc) {
	base, s, odd, tunnel := p.base(), &p.filters, 0, uint32(1<<16)
	if onFabric {
		tunnel = packet.TunnelPort
	}
	if p.usesAssembly() && len(batch) >= p.Kernels.lanes {
		usual, batch = p.readKeysVector(batch, tunnel)
	}
	for _, d := range batch {
		if f := frameAt(base, d); f.IsPlain4() && f.HasKey4(d.Len) && uint32(f.DestinationPort4()) != tunnel {
			i := uint8(usual)
			s.usual[i], s.keys.Addresses[i], s.keys.Numbers[i], s.keys.Bits[i] = d, f.KeyAddresses4(), f.KeyNumbers4(), f.KeyBits4()
			usual++
		} else {
			batch[odd] = d
			odd++
		}
	}
	return usual, batch[:odd]
}

// accept counts and keeps the usual packets from one on, up to the first that is not simply accepted.
//
//go:norace
func (p *Pipeline) accept(f *filter.Filter, i, usual int, kept []Desc) (int, []Desc) {
	s, counts, first := &p.filters, p.ruleCounts(), i
	for ; i < usual; i++ {
		e := f.Found(&s.keys, i)
		if e.Action != filter.Accept {
			break
		}
		count := &counts[e.Account%abi.RuleAccounts]
		count.Packets++
		count.Bytes += uint64(uint16(s.keys.Numbers[uint8(i)] >> abi.KeyLength))
	}
	return i, append(kept, s.usual[first:i]...)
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
