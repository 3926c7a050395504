package sampling

import (
	"encoding/binary"
	"math"
	"net/netip"
	"time"
)

// This gathers samples into flows, and writes those as IPFIX (RFC 7011).
//
// The counts are of samples, and a collector multiplies them by the rate in an options record.
// Each rate has an observation domain of its own, whose ID is that rate.

const (
	// maxFlows bounds the cache, which is sent early when it is full.
	maxFlows = 16_384
	// flowAge is how often the cache is sent, each time after the templates.
	flowAge = 5 * time.Second
)

// The IDs of the sets.
const (
	templateSet, optionsTemplateSet = 2, 3
	flows4, flows6, rateOptions     = 256, 257, 258
)

// element is one of IANA's information elements, with its length.
type element struct{ id, length uint16 }

// commonElements follow the addresses, the next hop and the two prefix lengths, in the order in which appendFlow writes them.
var commonElements = []element{
	{7, 2}, {11, 2}, {4, 1}, {5, 1}, {6, 1}, // the ports, the protocol, the class and TCP's flags
	{10, 4}, {14, 4}, {16, 4}, {17, 4}, // the two interfaces, and the two origin ASes
	{56, 6}, {58, 2}, {89, 1}, // the sender's MAC address, the VLAN and the forwarding status
	{2, 8}, {1, 8}, {152, 8}, {153, 8}, // packets, bytes, and the first and last sample's times
}

var templates = map[uint16][]element{
	flows4: append([]element{{8, 4}, {12, 4}, {15, 4}, {9, 1}, {13, 1}}, commonElements...),
	flows6: append([]element{{27, 16}, {28, 16}, {62, 16}, {29, 1}, {30, 1}}, commonElements...),
}

// The forwarding statuses of RFC 7270.
const statusForwarded, statusDropped, statusConsumed = 64, 128, 192

var ipfixDrops = map[string]uint8{
	"filtered": 129, "filter_hidden_header": 129, "blackhole": 130, "no_route": 131, "unreachable": 131, "prohibited": 131,
	"neighbor_unresolved": 132, "too_big": 133, "bad_checksum": 134, "malformed": 136, "ttl_expired": 137, "policed": 138, "reverse_path": 140,
}

type flowKey struct {
	flow
	in, out uint32
	status  uint8
}

type flowTotals struct {
	// These count in samples. One that makes up for lost ones counts for more than 1.
	packets, bytes   float64
	first, last      time.Time
	class, tcpFlags  uint8
	nextHop          netip.Addr
	fromBits, toBits uint8
	fromAS, toAS     uint32
}

// domain is the flows of one sampling rate.
type domain struct {
	flows map[flowKey]*flowTotals
	// sequence counts the records that have been sent.
	sequence uint32
	// owed is the fraction of a packet that rounding has left over.
	owed float64
}

type ipfixExporter struct {
	collectors
	domains   map[uint32]*domain
	cached    int
	flushedAt time.Time
}

func (e *ipfixExporter) add(r *record, now time.Time) {
	key := flowKey{flow: r.flow, in: uint32(r.In), out: uint32(r.Out), status: statusForwarded}
	if r.Drop != "" {
		key.status = max(ipfixDrops[r.Drop], statusDropped)
	} else if r.ToLinux {
		key.status = statusConsumed
	}
	if e.domains[r.Rate] == nil {
		e.domains[r.Rate] = &domain{flows: map[flowKey]*flowTotals{}}
	}
	flows := e.domains[r.Rate].flows
	t := flows[key]
	if t == nil {
		t = &flowTotals{
			first: now, class: r.class, nextHop: r.nextHop, fromAS: r.from.origin(), toAS: r.to.origin(),
			fromBits: uint8(max(r.from.prefix.Bits(), 0)), toBits: uint8(max(r.to.prefix.Bits(), 0)),
		}
		flows[key] = t
		e.cached++
	}
	samples := r.Weight / float64(r.Rate)
	t.packets, t.bytes = t.packets+samples, t.bytes+samples*float64(r.length)
	t.last, t.tcpFlags = now, t.tcpFlags|r.tcpFlags
	if e.cached >= maxFlows {
		e.flush(now)
	}
}

func shorts(b []byte, all ...uint16) []byte {
	for _, short := range all {
		b = binary.BigEndian.AppendUint16(b, short)
	}
	return b
}

func set(id uint16, records []byte) []byte {
	return append(shorts(nil, id, uint16(4+len(records))), records...)
}

// preamble returns the templates, and the options record that gives a domain's rate.
func preamble(rate uint32) []byte {
	const observationDomainID, samplingInterval = 149, 34
	var records []byte
	for _, id := range []uint16{flows4, flows6} {
		records = shorts(records, id, uint16(len(templates[id])))
		for _, e := range templates[id] {
			records = shorts(records, e.id, e.length)
		}
	}
	b := set(templateSet, records)
	// nfdump 1.7.1 passes over the interval if the record names the algorithm too.
	b = append(b, set(optionsTemplateSet, shorts(nil, rateOptions, 2, 1, observationDomainID, 4, samplingInterval, 4, 0))...)
	return append(b, set(rateOptions, words(nil, rate, rate))...)
}

func (d *domain) appendFlow(b []byte, k flowKey, t *flowTotals) []byte {
	packets := max(math.Floor(t.packets+d.owed), 1)
	d.owed += t.packets - packets
	nextHop := make([]byte, k.source.BitLen()/8)
	if t.nextHop.BitLen() == k.source.BitLen() {
		nextHop = t.nextHop.AsSlice()
	}
	b = append(append(append(b, k.source.AsSlice()...), k.destination.AsSlice()...), nextHop...)
	b = append(shorts(append(b, t.fromBits, t.toBits), k.sourcePort, k.destinationPort), k.protocol, t.class, t.tcpFlags)
	b = append(words(b, k.in, k.out, t.fromAS, t.toAS), k.sourceMAC[:]...)
	b = append(shorts(b, k.vlan), k.status)
	bytes := math.Round(t.bytes * packets / t.packets)
	for _, n := range []uint64{uint64(packets), uint64(bytes), uint64(t.first.UnixMilli()), uint64(t.last.UnixMilli())} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return b
}

// flush sends the whole cache.
func (e *ipfixExporter) flush(now time.Time) {
	const version, headerLength, longestRecord = 10, 16, 140
	for rate, d := range e.domains {
		send := func(sets []byte, records int) {
			message := append(words(shorts(nil, version, uint16(headerLength+len(sets))), uint32(now.Unix()), d.sequence, rate), sets...)
			for _, c := range e.collectors {
				c.send(message)
			}
			d.sequence += uint32(records)
		}
		send(preamble(rate), 1)
		for id, is4 := range map[uint16]bool{flows4: true, flows6: false} {
			var records []byte
			count := 0
			for key, totals := range d.flows {
				if key.source.Is4() == is4 {
					records, count = d.appendFlow(records, key, totals), count+1
				}
				if len(records)+longestRecord > maxDatagram-headerLength {
					send(set(id, records), count)
					records, count = records[:0], 0
				}
			}
			if count > 0 {
				send(set(id, records), count)
			}
		}
		clear(d.flows)
	}
	e.cached, e.flushedAt = 0, now
}
