package pipeline_test

import (
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/internal/traffic/checksum"
)

func eachKernel(t *testing.T, test func(t *testing.T, k pipeline.Kernels)) {
	for _, k := range pipeline.AllKernels() {
		t.Run(k.Name, func(t *testing.T) { test(t, k) })
	}
}

// everyByte returns good frames with each value at each place of their headers.
func everyByte() (frames [][]byte) {
	for _, ends := range [][2]string{{"10.254.0.7", "198.18.255.2"}, {"169.1.0.7", "10.254.0.1"}, {"2001:db8:1::7", "2001:db8:2::1"}} {
		good := planetest.UDP(addr(ends[0]), addr(ends[1]), 7, 18, func(ip []byte) {
			if ends[1] == "10.254.0.1" {
				ip[9], ip[22], ip[23] = packet.ProtoTCP, packet.TunnelPort>>8, 0
			}
		})
		for at := 12; at < 60; at++ {
			for value := range 256 {
				frame := slices.Clone(good)
				frame[at] = byte(value)
				if frames = append(frames, slices.Clone(frame)); frame[packet.EthLen] == 0x45 {
					checksum.SetIPv4(frame[packet.EthLen:])
					frames = append(frames, frame)
				}
			}
		}
	}
	return frames
}

func TestKernelsParseAlike(t *testing.T) {
	s, rng, frames := planetest.WithFabric(planetest.State(t), 0, false), rand.New(rand.NewPCG(3, 1)), everyByte()
	for range 30000 {
		frames = append(frames, planetest.HostFrame(rng))
	}
	eachKernel(t, func(t *testing.T, k pipeline.Kernels) {
		fast, portable := planetest.NewRig(t, s).P, planetest.NewRig(t, s).P
		fast.Kernels, portable.Kernels = k, pipeline.Kernels{}
		for _, guard := range []bool{false, true} {
			for rest := frames; len(rest) > 0; {
				batch := rest[:min(1+rng.IntN(pipeline.BatchSize), len(rest))]
				if got, want := fast.Parse(batch, guard), portable.Parse(batch, guard); !slices.Equal(got, want) {
					t.Fatalf("guard %v:\n got %q\nwant %q", guard, got, want)
				}
				rest = rest[len(batch):]
			}
		}
	})
}

func TestKernelsSkipTagsAlike(t *testing.T) {
	s := planetest.Stacked(planetest.State(t))
	good := planetest.Tagged(planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), 7, 18, func([]byte) {}), planetest.EdgeTag)
	var frames [][]byte
	for at := range 20 {
		frames = append(frames, good[:at+1])
		for value := range 256 {
			frame := slices.Clone(good)
			frame[at] = byte(value)
			frames = append(frames, frame)
		}
	}
	frames = append(frames, planetest.Tagged(good, planetest.EdgeTag))
	frames = append(frames, planetest.Tagged(slices.Concat(good[:12], []byte{0x88, 0xa8}, good[14:]), planetest.EdgeTag))
	eachKernel(t, func(t *testing.T, k pipeline.Kernels) {
		fast, portable := planetest.NewRig(t, s).P, planetest.NewRig(t, s).P
		fast.Kernels, portable.Kernels = k, pipeline.Kernels{}
		for _, frame := range frames {
			batch := [][]byte{good, frame, good}
			done, lengths, counted := fast.SkipVLANs(batch)
			wantDone, wantLengths, wantCounted := portable.SkipVLANs(batch)
			if done == 0 || done != wantDone || !slices.Equal(lengths, wantLengths) || counted != wantCounted {
				t.Fatalf("%x: skipped %d to %v, want %d to %v", frame, done, lengths, wantDone, wantLengths)
			}
		}
	})
}

func TestKernelsAgreeWithSlowPath(t *testing.T) {
	eachKernel(t, func(t *testing.T, k pipeline.Kernels) {
		c, rng := planetest.NewComparison(t), rand.New(rand.NewPCG(4, 1))
		for _, fast := range c.Fast {
			fast.P.Kernels = k
		}
		for range 200 {
			var frames [][]byte
			for n := 1 + rng.IntN(pipeline.BatchSize); len(frames) < n; {
				if ends := [][2]string{{"10.1.0.7", "10.2.0.1"}, {"10.1.0.7", "10.3.0.1"}, {"2001:db8:1::7", "2001:db8:3::1"}}[rng.IntN(3)]; rng.IntN(8) > 0 {
					frames = append(frames, planetest.UDP(addr(ends[0]), addr(ends[1]), uint16(rng.Uint32()), rng.IntN(1400), func(ip []byte) {
						if ip[1] = byte(rng.Uint32()); ip[0] == 0x45 {
							ip[4], ip[5], ip[8] = byte(rng.Uint32()), byte(rng.Uint32()), byte(2+rng.IntN(254))
						}
					}))
				} else {
					frames = append(frames, planetest.HostFrame(rng))
				}
			}
			c.Check(t, rng.IntN(2), frames...)
		}
		for i, fast := range c.Fast {
			if got, want := pipeline.BouncesOf(fast.Loopback).Packets(), pipeline.BouncesOf(c.Slow[i].Loopback).Packets(); !maps.Equal(got, want) {
				t.Errorf("by way of %v, want %v", got, want)
			}
		}
	})
}

func TestKernelsTakeBucketsInTurn(t *testing.T) {
	s := planetest.WithFabric(planetest.State(t), 0, false)
	s.Fabric.PerPacket = true
	var frames [][]byte
	for i := range 1001 {
		frames = append(frames, planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), 1, i, nil))
	}
	eachKernel(t, func(t *testing.T, k pipeline.Kernels) {
		fast, slow := planetest.NewRig(t, s), planetest.NewRig(t, s)
		fast.P.Kernels, slow.P.SlowOnly = k, true
		for range 2 {
			if !reflect.DeepEqual(planetest.Normalise(fast.Pass(planetest.Edge, frames...)), planetest.Normalise(slow.Pass(planetest.Edge, frames...))) {
				t.Fatal("the packets took other intermediates than on the slow path")
			}
		}
	})
}

// The destinations take turns, so each meets only every third turn of a split by packet.
func TestEachEgressHasItsOwnWeights(t *testing.T) {
	const each = 4000
	var frames [][]byte
	for i := range each {
		for _, to := range []string{"10.3.0.1", "10.5.0.1", "2001:db8:3::1"} {
			from := map[bool]string{true: "10.1.0.7", false: "2001:db8:1::7"}[addr(to).Is4()]
			frames = append(frames, planetest.UDP(addr(from), addr(to), uint16(i), 0, nil))
		}
	}
	eachKernel(t, func(t *testing.T, k pipeline.Kernels) {
		for _, perPacket := range []bool{false, true} {
			s := planetest.WithPairs(planetest.WithFabric(planetest.State(t), 0, false))
			s.Fabric.PerPacket = perPacket
			r := planetest.NewRig(t, s)
			r.P.Kernels = k
			r.Pass(planetest.Edge, frames...)
			got := pipeline.BouncesOf(r.Loopback).Packets()
			if far := got[s.Fabric.Routers[1]]; far < 1850 || far > 2150 || got[pipeline.Bypass] != each {
				t.Errorf("by packet %v: %v, want 2000 by the other router and %d that bypass", perPacket, got, each)
			}
		}
	})
}
