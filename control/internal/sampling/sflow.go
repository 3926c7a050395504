package sampling

import (
	"cmp"
	"encoding/binary"
	"math"
	"net/netip"
	"time"

	"carom/internal/api"
)

// This writes sFlow version 5, as sflow.org specifies it. All fields are words of XDR.

// The formats of samples and of their records.
const (
	flowSample, counterSample                = 3, 4 // the expanded ones, which take any interface index
	rawHeader, routerRecord, gatewayRecord   = 1, 1002, 1003
	interfaceCounters                        = 1
	toInterface, toDiscard, toTheRouterIndex = 0, 1, 0x3fffffff
)

// sflowDrops has sFlow's codes for the reasons that it knows. Any other is 256.
var sflowDrops = map[string]uint32{
	"no_route": 0, "unreachable": 1, "neighbor_unresolved": 1, "too_big": 4, "prohibited": 13, "ttl_expired": 257,
	"filtered": 258, "filter_hidden_header": 258, "reverse_path": 258, "rx_unjudged": 258,
	"neighbor_queue_full": 259, "no_frame": 259, "policed": 261, "blackhole": 269,
}

// maxExportedPath is how many of an AS path's numbers a sample has: its first ones, and its last.
const maxExportedPath = 64

type sflowAgent struct {
	collectors
	// address identifies the agent. If it is invalid, each collector is told the address that its datagrams come from.
	address netip.Addr
	started time.Time
	// The samples that wait for the next datagram, and their number.
	pending   []byte
	count     uint32
	datagrams uint32
	sources   map[int]*sflowSource
}

// sflowSource is what sFlow counts for an interface.
type sflowSource struct {
	flowSamples, counterSamples uint32
	// pool is the packets that all of its samples stand for, and drops the samples that were lost or thinned out.
	pool, drops float64
}

func (a *sflowAgent) source(ifindex int) *sflowSource {
	if a.sources[ifindex] == nil {
		a.sources[ifindex] = &sflowSource{}
	}
	return a.sources[ifindex]
}

func words(b []byte, all ...uint32) []byte {
	for _, word := range all {
		b = binary.BigEndian.AppendUint32(b, word)
	}
	return b
}

// tagged appends a format, and the length of its body, and the body.
func tagged(b []byte, format uint32, body []byte) []byte {
	return append(words(b, format, uint32(len(body))), body...)
}

func xdrAddress(b []byte, addr netip.Addr) []byte {
	if addr.Is6() {
		return append(words(b, 2), addr.AsSlice()...)
	}
	return append(words(b, 1), cmp.Or(addr, netip.IPv4Unspecified()).AsSlice()...)
}

// addFlow gives a sample its weight as its rate, so that a collector's totals allow for those that were lost.
func (a *sflowAgent) addFlow(r *record, ownAS uint32) {
	const ethernet, checkSequence, sequence = 1, 4, 2
	source := a.source(r.In)
	rate := math.Floor(source.pool+r.Weight) - math.Floor(source.pool)
	source.pool += r.Weight
	source.drops += r.Weight/float64(r.Rate) - 1
	source.flowSamples++
	format, out := uint32(toInterface), uint32(r.Out)
	if code, known := sflowDrops[r.Drop]; known {
		format, out = toDiscard, code
	} else if r.Drop != "" {
		format, out = toDiscard, 256
	} else if r.ToLinux {
		out = toTheRouterIndex
	}
	frame := r.Frame()
	header := append(words(nil, ethernet, uint32(r.Length+checkSequence), checkSequence, uint32(len(frame))), frame...)
	records, count := tagged(nil, rawHeader, append(header, make([]byte, -len(frame)&3)...)), uint32(2)
	records = tagged(records, routerRecord,
		words(xdrAddress(nil, r.nextHop), uint32(max(r.from.prefix.Bits(), 0)), uint32(max(r.to.prefix.Bits(), 0))))
	if r.from.path != nil || r.to.path != nil {
		gateway := words(xdrAddress(nil, r.nextHop), ownAS, r.from.origin(), r.from.peer())
		if path := r.to.path; len(path) == 0 {
			gateway = words(gateway, 0)
		} else {
			kept := min(len(path), maxExportedPath)
			gateway = words(words(words(gateway, 1, sequence, uint32(kept)), path[:kept-1]...), r.to.origin())
		}
		records, count = tagged(records, gatewayRecord, words(gateway, 0, 0)), count+1 // no communities, and no local preference
	}
	a.add(flowSample, append(words(nil, source.flowSamples, 0, uint32(r.In), uint32(min(rate, math.MaxUint32)), uint32(uint64(source.pool)),
		uint32(uint64(source.drops)), toInterface, uint32(r.In), format, out, count), records...))
}

// addCounters reports a port's traffic. A counter that Carom does not keep is all ones.
func (a *sflowAgent) addCounters(port api.Interface, bitsPerSecond uint64) {
	const ethernet, fullDuplex, unknown = 6, 1, math.MaxUint32
	source := a.source(port.Index)
	source.counterSamples++
	status := map[string]uint32{"up": 3, "no-carrier": 1}[port.State]
	b := binary.BigEndian.AppendUint64(words(nil, uint32(port.Index), ethernet), bitsPerSecond)
	b = binary.BigEndian.AppendUint64(words(b, fullDuplex, status), port.RxBytes)
	b = binary.BigEndian.AppendUint64(words(b, uint32(port.RxPackets), unknown, unknown, unknown, unknown, unknown), port.TxBytes)
	b = words(b, uint32(port.TxPackets), unknown, unknown, unknown, unknown, 0)
	a.add(counterSample, tagged(words(nil, source.counterSamples, 0, uint32(port.Index), 1), interfaceCounters, b))
}

func (a *sflowAgent) add(format uint32, body []byte) {
	const headers = 48
	if len(a.pending)+len(body)+headers > maxDatagram {
		a.flush()
	}
	a.pending = tagged(a.pending, format, body)
	a.count++
}

func (a *sflowAgent) flush() {
	const version = 5
	if a.count == 0 {
		return
	}
	a.datagrams++
	for _, c := range a.collectors {
		if c.connect() {
			header := xdrAddress(words(nil, version), cmp.Or(a.address, c.local))
			c.send(append(words(header, 0, a.datagrams, uint32(time.Since(a.started).Milliseconds()), a.count), a.pending...))
		}
	}
	a.pending, a.count = a.pending[:0], 0
}
