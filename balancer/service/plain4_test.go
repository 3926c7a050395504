package service

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

// randomSegment is of one of so many clients, in either direction. Now and then it is odd in some way.
func randomSegment(rng *rand.Rand, clients int, isReply bool) []byte {
	n := rng.IntN(clients)
	s := segment{from: client(n/2<<8 | n%2), to: vip, udp: rng.IntN(2) == 0, flags: tcpACK, ack: 1}
	if isReply {
		s = s.between(backendA, s.from)
	}
	if rng.IntN(10) == 0 {
		s.flags = []uint8{tcpSYN, tcpSYN | tcpACK, tcpSYN | tcpACK, tcpFIN | tcpACK, tcpRST}[rng.IntN(5)]
	}
	s.data = be.AppendUint16(nil, uint16(rng.Uint32()))
	ip := s.bytes()
	switch rng.IntN(40) {
	case 0:
		return ip[:rng.IntN(len(ip))]
	case 1:
		ip[20+rng.IntN(len(ip)-20)] = byte(rng.Uint32())
	case 2:
		clear(ip[26:28]) // UDP then has no checksum
	}
	return ip
}

func describeFlows(b *Balancer) (flows []string) {
	for f := range b.Flows() {
		flows = append(flows, fmt.Sprintf("%+v", f))
	}
	slices.Sort(flows)
	return flows
}

// The table is so full that many flows share a bucket.
func TestBatchesFareAsOnTheGeneralPath(t *testing.T) {
	const clients = 250
	best := hasAssembly
	defer func() { hasAssembly = best }()
	for _, hasAssembly = range []bool{best, false} {
		rng := rand.New(rand.NewPCG(1, 2))
		fast, general := newBalancer(t, 2*clients, everyKind()...), newBalancer(t, 2*clients, everyKind()...)
		general.batches[0].generalOnly = true
		for round := range 1500 {
			if round == 1200 {
				down := Service{Address: vip, Backends: []netip.AddrPort{backendB}, Down: []netip.AddrPort{backendA}, UDP: true}
				for _, b := range []*Balancer{fast, general} {
					if err := b.Configure([]Service{everyKind()[0], down}); err != nil {
						t.Fatal(err)
					}
				}
			}
			var got, want [][]byte
			isReply := rng.IntN(2) == 0
			for range 1 + rng.IntN(300) {
				ip := randomSegment(rng, clients, isReply != (rng.IntN(20) == 0))
				got, want = append(got, ip), append(want, slices.Clone(ip))
			}
			verdicts, wantVerdicts := make([]Verdict, len(got)), make([]Verdict, len(got))
			fast.Translate(0, got, verdicts)
			general.Translate(0, want, wantVerdicts)
			for i := range got {
				if verdicts[i] != wantVerdicts[i] || !bytes.Equal(got[i], want[i]) {
					t.Fatalf("assembly %v: verdict %d and %x, want %d and %x",
						hasAssembly, verdicts[i], got[i], wantVerdicts[i], want[i])
				}
			}
			if round%50 == 10 && !slices.Equal(describeFlows(fast), describeFlows(general)) {
				t.Fatalf("assembly %v: the flows differ from those of the general path", hasAssembly)
			}
		}
		if flows := len(describeFlows(fast)); flows < clients {
			t.Errorf("there are only %d flows", flows)
		}
	}
}
