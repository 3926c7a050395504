package shortcut

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"carom/bpf"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/internal/api/planeview"
	"carom/internal/lab/labtest"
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

// identify tells the programs of the ports on the first wire.
func (k *kernelRig) identify(t *testing.T) {
	var rules bpf.Rules
	for _, id := range k.snapshot.BySlot[0].Identities {
		rules.Ports = append(rules.Ports, bpf.Port{MAC: id.MAC, Tags: uint64(id.Tags), Slot: id.Receiver.Slot})
	}
	labtest.Check(t, k.plain.SetRules(rules))
}

func TestShortcutAgreesOnStackedPorts(t *testing.T) {
	s, rng := planetest.Stacked(planetest.State(t)), rand.New(rand.NewPCG(8, 8))
	k, slow := newKernelRig(t, s), planetest.NewRig(t, s)
	k.identify(t)
	for _, c := range planetest.Corpus() {
		if k.agrees(t, slow, 0, planetest.Tagged(c.Frame, planetest.EdgeTag)) != c.Ordinary {
			t.Errorf("%s: the shortcut should take it: %v", c.Name, c.Ordinary)
		}
	}
	for range 10000 {
		if frame := planetest.HostFrame(rng); len(frame) >= packet.EthLen {
			k.agrees(t, slow, 0, planetest.Tagged(frame, planetest.EdgeTag))
		}
	}
	for slot := range uint16(len(s.Ports)) {
		var got, want planeview.PortCounters
		k.AddPort(slot, &got)
		if slow.P.Counters.AddPort(slot, &want); got != want || slot == 3 && got.RxPackets < 500 {
			t.Errorf("slot %d: %+v, want %+v", slot, got, want)
		}
	}
	frame := planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), 1, 8, nil)
	priority := []byte{0x81, 0, 0xa0, 0}
	if want := k.run(t, 0, frame); want == nil || !bytes.Equal(k.run(t, 0, planetest.Tagged(frame, priority)), want) {
		t.Error("a priority tag made a difference")
	}
	for _, tags := range [][]byte{planetest.OtherTag, planetest.CoreTags, {0x88, 0xa8, 0, 5}, slices.Repeat(planetest.EdgeTag, 2), slices.Repeat(planetest.EdgeTag, 3)} {
		if k.run(t, 0, planetest.Tagged(frame, tags)) != nil {
			t.Errorf("a frame with the tags %x was routed", tags)
		}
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
	if taken < 5000 || finished < 500 || got.Received != uint64(taken) || got.Forwarded != got.Received || got.Events["checksum_finished"] != finished ||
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
