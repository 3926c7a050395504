package shortcut

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"carom/bpf"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/internal/lab/labtest"
	"carom/internal/traffic/checksum"
)

// passing returns how many of so many frames took the shortcut, as the slow path would have sent them.
func (k *kernelRig) passing(t *testing.T, slow *planetest.Rig, port, n int, frame func() []byte) (taken int) {
	for range n {
		if k.agrees(t, slow, port, frame()) {
			taken++
		}
	}
	return taken
}

// arriveBy says whose frames the programs get from now on.
func (k *kernelRig) arriveBy(t *testing.T, slot uint16) {
	labtest.Check(t, k.plain.SetRules(bpf.Rules{Local: k.snapshot.Local, Ports: []bpf.Port{{Slot: slot}}}))
}

func (k *kernelRig) events() map[string]uint64 {
	totals := pipeline.NewTotals()
	k.AddTo(&totals)
	return totals.Events
}

func (k *kernelRig) bounced() map[netip.Addr]uint64 {
	packets := k.bounces.Packets()
	k.AddBounces(packets)
	return packets
}

func TestShortcutStartsTunnelsAsTheSlowPath(t *testing.T) {
	plain, rng := planetest.State(t), rand.New(rand.NewPCG(9, 9))
	for _, sourceRoute := range []bool{false, true} {
		s := planetest.WithPairs(planetest.WithFabric(plain, 0, sourceRoute))
		k, slow := newKernelRig(t, s), planetest.NewRig(t, s)
		taken := k.passing(t, slow, planetest.Edge, 30000, func() []byte { return planetest.HostFrame(rng) })
		wrapped, want := k.events()["encapsulated"], pipeline.BouncesOf(slow.Loopback).Packets()
		if taken < 1000 || want[pipeline.Bypass] == 0 || wrapped != slow.Counters().Events["encapsulated"] || (wrapped < 100) != sourceRoute || !maps.Equal(k.bounced(), want) {
			t.Errorf("source routes %v: %d taken, %d wrapped, by way of %v; want %v", sourceRoute, taken, wrapped, k.bounced(), want)
		}
	}
}

func TestShortcutTunnelsOnStackedPorts(t *testing.T) {
	s, rng := planetest.WithFabric(planetest.Stacked(planetest.State(t)), 0, false), rand.New(rand.NewPCG(2, 9))
	s.Fabric.Edges, s.Fabric.Areas[0].Ports = nil, nil
	for _, p := range s.Ports {
		s.Fabric.Edges, s.Fabric.Areas[0].Ports = append(s.Fabric.Edges, p.Index), append(s.Fabric.Areas[0].Ports, p.Index)
	}
	k, slow := newKernelRig(t, s), planetest.NewRig(t, s)
	k.identify(t)
	k.passing(t, slow, 0, 500, func() []byte {
		return planetest.Tagged(planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), uint16(rng.Uint32()), 20, nil), planetest.EdgeTag)
	})
	if n := k.events()["encapsulated"]; n < 200 {
		t.Errorf("%d were wrapped", n)
	}
}

func TestShortcutEndsTunnelsAsTheSlowPath(t *testing.T) {
	plain, rng := planetest.State(t), rand.New(rand.NewPCG(7, 9))
	s := planetest.WithFabric(plain, 1, false)
	s.Local = []netip.Prefix{netip.MustParsePrefix("10.2.0.99/32")}
	k, slow, ingress := newKernelRig(t, s), planetest.NewRig(t, s), planetest.NewRig(t, planetest.WithFabric(plain, 0, false))
	k.arriveBy(t, planetest.Core)
	tunnelled := func(inner func() []byte) []byte {
		for {
			if out := ingress.Pass(planetest.Edge, inner()); len(out) == 1 && packet.IP(out[0][packet.EthLen:]).IsTunnel() {
				clear(out[0][:6])
				return out[0]
			}
		}
	}
	var good [][]byte
	for range 300 {
		good = append(good, tunnelled(func() []byte { return planetest.HostFrame(rng) }))
	}
	if taken := k.passing(t, slow, planetest.Core, 300, func() []byte { return good[rng.IntN(len(good))] }); taken < 150 {
		t.Errorf("only %d sound packets took it", taken)
	}
	k.passing(t, slow, planetest.Core, 30000, func() []byte {
		frame := append(slices.Clone(good[rng.IntN(len(good))]), make([]byte, rng.IntN(3))...)
		outer := frame[packet.EthLen:]
		outer[1], outer[8] = outer[1]^byte(rng.IntN(4)), byte(rng.IntN(80))
		if at := 1 + rng.IntN(2*packet.TunnelLen); at < len(outer) && rng.IntN(2) == 0 {
			outer[at] ^= 1 << rng.IntN(8)
		}
		if inner := outer[packet.TunnelLen:]; inner[0] == 0x45 && rng.IntN(2) == 0 {
			inner[1] = byte(rng.Uint32())
			checksum.SetIPv4(inner)
		}
		checksum.SetIPv4(outer)
		return frame
	})
	if got, want := k.events()["decapsulated"], slow.Counters().Events["decapsulated"]; got != want || got < 5000 {
		t.Errorf("%d were unwrapped, want %d", got, want)
	}
	toHost := tunnelled(func() []byte { return planetest.UDP(addr("10.1.0.7"), addr("10.2.0.99"), uint16(rng.Uint32()), 0, nil) })
	if k.run(t, planetest.Core, toHost) != nil {
		t.Error("the host's own packet was routed")
	}
	k.arriveBy(t, planetest.Edge)
	if k.passing(t, slow, planetest.Edge, 300, func() []byte { return good[rng.IntN(len(good))] }) > 0 {
		t.Error("a tunnel ended at the edge")
	}
}

func TestShortcutCarriesTunnelsButAdmitsNone(t *testing.T) {
	s := planetest.WithFabric(planetest.State(t), 0, false)
	s.Fabric.Routers = append(s.Fabric.Routers, addr("10.2.0.1"))
	k := newKernelRig(t, s)
	toPort := func(to string, port uint16) []byte {
		return planetest.UDP(addr("10.1.0.7"), addr(to), 1, 40, func(ip []byte) { be.PutUint16(ip[22:], port) })
	}
	if k.run(t, planetest.Edge, toPort("10.2.0.1", 9)) == nil || k.run(t, planetest.Edge, toPort("10.2.0.2", packet.TunnelPort)) == nil {
		t.Error("honest traffic went to a worker")
	}
	unreachable := planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), 1, 40, func(ip []byte) { ip[9], ip[20] = packet.ProtoICMP, 3 })
	if k.run(t, planetest.Edge, toPort("10.2.0.1", packet.TunnelPort)) != nil || k.run(t, planetest.Edge, unreachable) != nil {
		t.Error("a forgery entered the fabric")
	}
	if k.arriveBy(t, planetest.Core); k.run(t, planetest.Core, toPort("10.2.0.1", packet.TunnelPort)) == nil {
		t.Error("a passing tunnel went to a worker")
	}
}

func TestShortcutTakesBucketsInTurn(t *testing.T) {
	s := planetest.WithFabric(planetest.State(t), 0, false)
	s.Fabric.PerPacket = true
	k := newKernelRig(t, s)
	for range 1000 {
		k.run(t, planetest.Edge, planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), 1, 0, nil))
		// No tunnel takes this one, so XDP must not keep the draws that need none.
		if k.run(t, planetest.Edge, planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), 1, s.Ports[planetest.Core].MTU-40, nil)) != nil {
			t.Fatal("a packet that does not fit every leg took the shortcut")
		}
	}
	// Each CPU has its own turn.
	for _, via := range s.Fabric.Routers {
		if n := k.bounced()[via]; n < 450 || n > 550 {
			t.Errorf("%d of 1000 went by way of %s", n, via)
		}
	}
}

func TestShortcutMeetsEachPairsWeightsInTurn(t *testing.T) {
	s := planetest.WithPairs(planetest.WithFabric(planetest.State(t), 0, false))
	s.Fabric.PerPacket = true
	k, tunnelled := newKernelRig(t, s), 0
	for range 1000 {
		k.run(t, planetest.Edge, planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), 1, 0, nil))
		before := k.bounced()[s.Fabric.Routers[1]]
		k.run(t, planetest.Edge, planetest.UDP(addr("10.1.0.7"), addr("10.3.0.1"), 1, 0, nil))
		tunnelled += int(k.bounced()[s.Fabric.Routers[1]] - before)
	}
	if tunnelled < 220 || tunnelled > 280 {
		t.Errorf("%d of 1000 took the tunnel, want a quarter", tunnelled)
	}
}
