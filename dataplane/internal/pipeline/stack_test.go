package pipeline_test

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/internal/api/planeview"
)

// Whatever a plain port does, a stacked one does between taking tags off and putting them on.
func TestStackedPortsActAsPlainOnes(t *testing.T) {
	eachKernel(t, stackedPortsActAsPlainOnes)
}

func stackedPortsActAsPlainOnes(t *testing.T, k pipeline.Kernels) {
	plain, rng := planetest.State(t), rand.New(rand.NewPCG(7, 7))
	plain.Ports[planetest.Edge].Offloaded = false
	tags := [][]byte{planetest.EdgeTag, planetest.CoreTags, nil}
	states := []*pipeline.State{plain, planetest.WithFabric(plain, 0, false), planetest.WithFabric(plain, 0, true)}
	// The ports of a wire go through the stages together if they have one guard, and otherwise in turn.
	for i := range 6 {
		guarded := planetest.Guarded(plain, rng)
		for port, g := range guarded.Guards {
			if i > 0 {
				g = guarded.Guards[plain.Ports[0].Name]
			}
			g.Reverse, g.Out = uint8(i%3), nil
			guarded.Guards[port] = g
		}
		states = append(states, guarded)
	}
	for _, s := range states {
		want, got := planetest.NewRig(t, s), planetest.NewRig(t, planetest.Stacked(s))
		got.P.Kernels = k
		given := map[string]int{} // to Linux
		for rig, step := range map[*planetest.Rig]int{want: 1, got: -1} {
			rig.P.ToLinux = func(in *pipeline.Interface, d pipeline.Desc) bool {
				given[fmt.Sprintf("%s %x", in.Name, rig.P.Frames.Memory[d.Addr:][:d.Len])] += step
				return true
			}
		}
		want.Sent = func(port string, frame []byte) {
			want.Out = append(want.Out, planetest.Tagged(frame, tags[port[1]-'0']))
		}
		for range 1000 {
			want.Now, got.Now = got.Now+time.Second, got.Now+time.Second
			// A batch on the first wire mixes two ports.
			wire, ports := 0, []int{0, 2}
			if kind := rng.IntN(3); kind == 0 {
				wire, ports = 1+rng.IntN(2), []int{1}
			} else if kind == 1 {
				ports = ports[:1]
			}
			var batch, expected [][]byte
			for range 1 + rng.IntN(20) {
				port, frame := ports[rng.IntN(len(ports))], planetest.RandomFrame(rng)
				if s.Guards != nil {
					frame = planetest.GuardFrame(rng)
				}
				if len(frame) >= packet.EthLen {
					tag := slices.Clone(tags[port])
					if tag != nil {
						tag[2] |= byte(rng.IntN(16)) << 4 // a priority
					}
					batch, expected = append(batch, planetest.Tagged(frame, tag)), append(expected, want.Pass(port, frame)...)
				}
			}
			if sent := got.Pass(wire, batch...); !reflect.DeepEqual(blankIDs(sent), blankIDs(expected)) {
				t.Fatalf("wire %d:\n got %.70x\nwant %.70x", wire, sent, expected)
			}
		}
		if len(given) == 0 || slices.ContainsFunc(slices.Collect(maps.Values(given)), func(n int) bool { return n != 0 }) {
			t.Errorf("Linux got other frames than from plain ports, of %d", len(given))
		}
		for port := range uint16(3) {
			var a, b planeview.PortCounters
			want.P.Counters.AddPort(port, &a)
			if got.P.Counters.AddPort(3+port, &b); a != b || !reflect.DeepEqual(want.Counters(), got.Counters()) {
				t.Errorf("port %d: %+v, want %+v", port, b, a)
			}
		}
	}
}

// blankIDs is Normalise for frames with tags.
func blankIDs(frames [][]byte) (all []string) {
	for _, frame := range frames {
		start := packet.Frame(append(slices.Clone(frame), make([]byte, len(packet.Frame{}))...))
		end := 12 + start.Tags().Len()
		all = append(all, fmt.Sprintf("%x %x", frame[12:end], planetest.Normalise([][]byte{slices.Concat(frame[:12], frame[end:])})))
	}
	slices.Sort(all)
	return all
}

func TestBondsKeepAFlowOnOneActiveMember(t *testing.T) {
	s := planetest.Stacked(planetest.State(t))
	r, byFlow, counts := planetest.NewRig(t, s), map[uint16]string{}, map[string]int{}
	r.Sent = func(wire string, frame []byte) {
		flow := be.Uint16(frame[packet.EthLen+len(planetest.CoreTags)+packet.IPv4Len:])
		if counts[wire]++; cmp.Or(byFlow[flow], wire) != wire {
			t.Errorf("flow %d moved to %s", flow, wire)
		}
		byFlow[flow] = wire
	}
	send := func() {
		for i := range uint16(800) {
			r.Pass(0, planetest.Tagged(planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), i%200, int(i/200), nil), planetest.EdgeTag))
		}
	}
	if send(); counts["w1"] < 300 || counts["w2"] < 300 {
		t.Errorf("%v", counts)
	}
	for _, active := range [][]string{{"w2"}, nil} {
		s.Ports[4].Stack.Active, byFlow, counts = active, map[uint16]string{}, map[string]int{}
		r.Publish(s)
		if send(); counts["w1"] != 0 || counts["w2"] != 800*len(active) {
			t.Errorf("with %v active: %v", active, counts)
		}
	}
	stray := planetest.Tagged(planetest.UDP(addr("10.1.0.7"), addr("10.1.0.8"), 1, 0, nil), planetest.OtherTag)
	if r.Pass(0, stray); r.Counters().Drops["port_down"] != 801 {
		t.Errorf("%+v", r.Counters())
	}
}
