package shortcut

import (
	"math/rand/v2"
	"slices"
	"testing"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/internal/api/planeview"
	"carom/internal/traffic/checksum"
)

// The slow path is the definition. The fast path must give its result, and the
// shortcut too unless it leaves the packet to a worker.
func TestThreePathsAgree(t *testing.T) {
	s, workers := planetest.State(t), planetest.NewComparison(t)
	k := newKernelRig(t, s)
	for _, c := range planetest.Corpus() {
		slow := planetest.NewRig(t, s)
		slow.P.SlowOnly = true
		if slow.Pass(planetest.Edge, c.Frame); slow.Fate() != c.Fate {
			t.Errorf("%s: the slow path says %s, want %s", c.Name, slow.Fate(), c.Fate)
		}
		workers.Check(t, planetest.Edge, c.Frame)
		if k.agrees(t, slow, planetest.Edge, c.Frame) != c.Ordinary {
			t.Errorf("%s: the shortcut should take it: %v", c.Name, c.Ordinary)
		}
	}
	rng, slow := rand.New(rand.NewPCG(6, 6)), planetest.NewRig(t, s)
	for range 5000 {
		port, frame := rng.IntN(2), planetest.HostFrame(rng)
		workers.Check(t, port, frame)
		k.agrees(t, slow, planetest.Edge, frame)
	}
}

func TestShortcutCountsAsTheSlowPath(t *testing.T) {
	s, rng := planetest.State(t), rand.New(rand.NewPCG(3, 3))
	k, slow, taken := newKernelRig(t, s), planetest.NewRig(t, s), 0
	for range 60000 {
		if k.agrees(t, slow, planetest.Edge, planetest.HostFrame(rng)) {
			taken++
		}
	}
	got, want := pipeline.NewTotals(), slow.Counters()
	k.AddTo(&got)
	var ports [2]planeview.PortCounters
	k.AddPort(planetest.Edge, &ports[0])
	slow.P.Counters.AddPort(planetest.Edge, &ports[1])
	finished := want.Events["checksum_finished"]
	if taken < 5000 || finished < 500 || got.Received != uint64(taken) || got.Events["checksum_finished"] != finished ||
		ports[0].RxBytes != ports[1].RxBytes {
		t.Errorf("%d took the shortcut, which counted %+v, and the slow path %+v", taken, got, want)
	}
}

func FuzzShortcut(f *testing.F) {
	s, rng := planetest.State(f), rand.New(rand.NewPCG(4, 4))
	k, slow := newKernelRig(f, s), planetest.NewRig(f, s)
	for range 100 {
		f.Add(planetest.HostFrame(rng))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		k.agrees(t, slow, planetest.Edge, frame)
		if ip := slices.Clone(frame); len(ip) >= packet.EthLen+packet.IPv4Len && ip[packet.EthLen] == 0x45 {
			checksum.SetIPv4(ip[packet.EthLen:])
			k.agrees(t, slow, planetest.Edge, ip)
		}
	})
}
