package sampling

import (
	"math"
	"net/netip"
	"testing"
	"time"

	"carom/dataplane"
	"carom/internal/traffic/sample"
)

func FuzzSample(f *testing.F) {
	f.Add([]byte{12: 8, 14: 0x45, 17: 28, 23: 17, 41: 0})
	f.Add([]byte{12: 0x81, 16: 0x86, 17: 0xdd, 18: 0x60, 24: 44, 58: 6, 99: 0})
	f.Fuzz(func(t *testing.T, frame []byte) {
		s := sample.Sample{Rate: 1, Weight: 1, Length: len(frame)}
		copy(s.Header[:], frame)
		h, ok := readHeaders(s.Frame(), s.Length)
		if !ok {
			return
		}
		if h.length < 0 || h.length > len(frame) {
			t.Errorf("a frame of %d bytes counts for %d", len(frame), h.length)
		}
		r := &record{Sample: &s, headers: h, to: route{path: make([]uint32, len(frame))}}
		agent, exporter := sflowAgent{sources: map[int]*sflowSource{}}, ipfixExporter{domains: map[uint32]*domain{}}
		agent.addFlow(r, 1)
		exporter.add(r, time.Now())
		exporter.flush(time.Now())
		if len(agent.pending)%4 != 0 || len(agent.pending) > maxDatagram/2 {
			t.Errorf("an sFlow sample has %d bytes", len(agent.pending))
		}
	})
}

func TestLostAndThinnedSamplesStillCount(t *testing.T) {
	var source sample.Source
	all := make([]sample.Sample, 3*maxPerRead)
	for i := range all {
		all[i].Rate = 10
	}
	// The first losses come while there is no sample to carry them.
	lost := source.Weigh(nil, sample.Losses{Samples: 100, Packets: 1000}) + source.Weigh(all, sample.Losses{Samples: 250, Packets: 2500})
	agent, exporter, packets := sflowAgent{sources: map[int]*sflowSource{}}, ipfixExporter{domains: map[uint32]*domain{}}, 0.0
	for i := range thin(all) {
		r := &record{Sample: &all[i], headers: headers{flow: flow{source: netip.IPv4Unspecified(), destination: netip.IPv4Unspecified()}}}
		agent.addFlow(r, 0)
		exporter.add(r, time.Now())
	}
	for _, totals := range exporter.domains[10].flows {
		packets += 10 * totals.packets
	}
	if want := float64(10*len(all) + 2500); lost != 250 || math.Abs(agent.sources[0].pool-want) > 1 || math.Abs(packets-want) > 1 {
		t.Errorf("%d were lost; sFlow counts %v packets and IPFIX %v, want %v", lost, agent.sources[0].pool, packets, want)
	}
}

func TestAFloodFromRandomSourcesTakesBoundedMemory(t *testing.T) {
	now := time.Now()
	all, exporter := talkers{since: now}, ipfixExporter{domains: map[uint32]*domain{}}
	const step, heavy = 20 * time.Microsecond, "192.0.2.1"
	for i := range 10 * maxSighted {
		from := netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)})
		if i%100 == 0 {
			from = netip.MustParseAddr(heavy)
		}
		r := &record{Sample: &sample.Sample{Rate: 2, Weight: 2, Length: 64}, headers: headers{flow: flow{source: from, destination: from}}}
		now = now.Add(step)
		all.add(r, now)
		exporter.add(r, now)
	}
	recent, span := all.recent(now)
	got := rank(recent, span, "source", 1, nil)
	if len(all.ring) > maxSighted || len(exporter.domains[2].flows) > maxFlows {
		t.Errorf("%d samples and %d flows are kept", len(all.ring), len(exporter.domains[2].flows))
	}
	if got.Talkers[0].Name != heavy || math.Abs(got.PacketsPerSecond*step.Seconds()-2) > 0.01 {
		t.Errorf("got %+v", got)
	}
}

func TestANewNeighborIsTheNextHopAtOnce(t *testing.T) {
	var state dataplane.State
	gateway, mac := netip.MustParseAddr("198.18.2.2"), dataplane.MAC{2, 0, 0, 0, 0, 1}
	r := router{Needs: Needs{State: func() dataplane.State { return state }}}
	r.refresh()
	state.Neighbors = map[dataplane.NextHop]dataplane.MAC{{Ifindex: 7, Addr: gateway}: mac}
	r.refresh()
	sent := record{Sample: &sample.Sample{Out: 7, NextMAC: mac}}
	if got := r.nextHop(&sent, []netip.Addr{gateway}); got != gateway {
		t.Errorf("the next hop is %v", got)
	}
}
