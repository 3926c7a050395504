package pipeline_test

import (
	"bytes"
	"math"
	"slices"
	"testing"

	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
)

func TestSamplesTellWhatBecameOfTheirPackets(t *testing.T) {
	type fate struct {
		out     int
		drop    string
		toLinux bool
	}
	fates := map[string]fate{
		"10.2.0.1": {out: 2}, "2001:db8:5::1": {out: 3}, "10.4.0.1": {out: 2}, "10.6.0.1": {}, // that one waits for its neighbour
		"10.7.0.1": {drop: "blackhole"}, "10.8.0.1": {drop: "unreachable"}, "10.10.0.1": {toLinux: true},
	}
	for name, tag := range map[string][]byte{"plain": nil, "on a VLAN": planetest.EdgeTag} {
		s := planetest.State(t)
		s.SampleRates = map[string]uint32{"p0": 1}
		if tag != nil {
			s = planetest.Stacked(s)
		}
		var frames [][]byte
		var want []fate
		for range 4 { // enough for the assembly
			for to, f := range fates {
				from := map[bool]string{true: "10.1.0.7", false: "2001:db8:1::7"}[addr(to).Is4()]
				frames, want = append(frames, planetest.Tagged(planetest.UDP(addr(from), addr(to), 7, 300, nil), tag)), append(want, f)
			}
		}
		rig := planetest.NewRig(t, s)
		rig.Pass(planetest.Edge, frames...)
		samples := pipeline.SamplesOf(rig.Loopback)
		if len(samples) != len(frames) {
			t.Fatalf("%s: %d samples of %d frames", name, len(samples), len(frames))
		}
		for i, got := range samples {
			if (fate{got.Out, got.Drop, got.ToLinux}) != want[i] || got.In != 1 || got.Length != len(frames[i]) || !bytes.HasPrefix(frames[i], got.Frame()) {
				t.Errorf("%s: got %+v, want %+v", name, got, want[i])
			}
		}
	}
}

func TestEachPortIsSampledAtItsOwnRate(t *testing.T) {
	s := planetest.Stacked(planetest.State(t))
	s.SampleRates = map[string]uint32{"p0": 10, "p2": 40} // they share a wire
	rig, untagged := planetest.NewRig(t, s), planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), 7, 18, nil)
	// Every tenth frame differs, so that a sampler with a fixed step would see one kind only.
	batch := slices.Repeat(append(slices.Repeat([][]byte{planetest.Tagged(untagged, planetest.EdgeTag)}, 9), untagged), 20)
	const rounds = 2000
	weights := map[int]float64{}
	for range rounds {
		rig.Pass(planetest.Edge, batch...)
		for _, drawn := range pipeline.SamplesOf(rig.Loopback) {
			weights[drawn.In] += drawn.Weight
		}
	}
	if math.Abs(weights[1]/(180*rounds)-1) > 0.03 || math.Abs(weights[3]/(20*rounds)-1) > 0.2 {
		t.Errorf("the samples stand for %v packets", weights)
	}
}
