package pipeline

import (
	"math/rand/v2"
	"sync/atomic"

	"carom/internal/traffic/sample"
)

// Sampling surrounds a batch's way through the pipeline, and is no part of any path. Before the
// batch, it copies the headers of the packets that it draws. After it, it looks where they went.

// sampleRoom is how many samples a worker keeps until the router reads them.
const sampleRoom = 2048

type sampler struct {
	// skip is, by wire, how many frames pass before the next is drawn, at skipRate.
	skip, skipRate [MaxPorts]uint32
	// open are the samples of the batch in hand whose fate is not known yet.
	open []openSample
	// ring is made when the first sample is drawn.
	ring atomic.Pointer[sampleRing]
	// drawn is where the next sample goes in it.
	drawn uint64
}

type openSample struct {
	frame uint32
	*sample.Sample
}

// sampleRing has one writer, the worker, and one reader.
type sampleRing struct {
	samples                  [sampleRoom]sample.Sample
	written, read            atomic.Uint64
	lostSamples, lostPackets Counter
	source                   sample.Source
}

// compileSampling gives each wire the rate of its most often sampled port.
func (s *Snapshot) compileSampling() {
	for _, slot := range s.Slots {
		s.BySlot[slot].SampleRate = s.SampleRates[s.BySlot[slot].Name]
	}
	for _, slot := range s.Slots {
		wire := s.BySlot[slot]
		for _, id := range wire.Identities {
			if rate := id.Receiver.SampleRate; rate != 0 && (wire.wireRate == 0 || rate < wire.wireRate) {
				wire.wireRate = rate
			}
		}
	}
}

// drawSamples starts those of a wire's batch. The gaps between them are random, and average the wire's rate.
func (p *Pipeline) drawSamples(wire *Interface, batch []Desc) {
	s, rate := &p.sampler, wire.wireRate
	if s.skipRate[wire.Slot] != rate {
		s.skip[wire.Slot], s.skipRate[wire.Slot] = rand.Uint32N(rate), rate
	}
	at := s.skip[wire.Slot]
	for ; at < uint32(len(batch)); at += 1 + rand.Uint32N(2*rate-1) {
		in := wire.Receiver
		if wire.receivers != nil {
			first, _ := p.Frame(batch[at]).MACs()
			in = wire.receivers.find(first&macMask, p.Frame(batch[at]).Tags()).port
		}
		// A port that is sampled less often than its wire keeps only some.
		if in != nil && in.SampleRate != 0 && (in.SampleRate == rate || rand.Uint32N(in.SampleRate) < rate) {
			p.startSample(in, batch[at])
		}
	}
	s.skip[wire.Slot] = at - uint32(len(batch))
}

func (p *Pipeline) startSample(in *Interface, d Desc) {
	s, ring := &p.sampler, p.sampler.ring.Load()
	if ring == nil {
		ring, s.open = &sampleRing{}, make([]openSample, 0, BatchSize)
		s.ring.Store(ring)
	}
	if s.drawn-ring.read.Load() == sampleRoom {
		ring.lostSamples.Add(1)
		ring.lostPackets.Add(int(in.SampleRate))
		return
	}
	next := &ring.samples[s.drawn%sampleRoom]
	s.drawn++
	next.Rate, next.In, next.Length = in.SampleRate, in.Index, int(d.Len)
	next.Out, next.ToLinux, next.Drop = 0, false, ""
	copy(next.Header[:], p.Frames.Memory[d.Addr:][:d.Len])
	s.open = append(s.open, openSample{p.Frames.Number(d.Addr), next})
}

// closeSample returns a frame's open sample, or nil. The sample then no longer follows the frame.
func (p *Pipeline) closeSample(d Desc) *sample.Sample {
	open := p.sampler.open
	for i, o := range open {
		if o.frame == p.Frames.Number(d.Addr) {
			open[i] = open[len(open)-1]
			p.sampler.open = open[:len(open)-1]
			return o.Sample
		}
	}
	return nil
}

// finishSamples finds the packets that wait to be sent, and hands the batch's samples to the reader.
func (p *Pipeline) finishSamples() {
	s := &p.sampler
	for _, o := range s.open {
		for i := 0; i < len(p.busy) && o.Out == 0; i++ {
			p.findSample(o, p.BySlot[p.busy[i]])
		}
	}
	s.open = s.open[:0]
	if ring := s.ring.Load(); ring != nil && ring.written.Load() != s.drawn {
		ring.written.Store(s.drawn)
	}
}

func (p *Pipeline) findSample(o openSample, out *Interface) {
	first, size := uint64(o.frame)*uint64(p.Frames.FrameSize), uint64(p.Frames.FrameSize)
	for _, d := range p.out[out.Slot] {
		if d.Addr-first >= size {
			continue
		}
		f := p.Frame(d)
		o.Out, o.NextMAC = out.Index, f.DestinationMAC()
		// The assembly may have put a VLAN's frame straight on its wire.
		for i := 0; f.Tags() != 0 && i < len(out.Identities); i++ {
			if id := out.Identities[i]; id.Tags == f.Tags() && id.MAC == f.SourceMAC() {
				o.Out = id.Port.Index
			}
		}
		return
	}
}

// ReadSamples appends those that the worker has drawn since the last call, and returns how many it has lost. Calls must not overlap.
func (p *Pipeline) ReadSamples(to []sample.Sample) (_ []sample.Sample, lost uint64) {
	ring, start := p.sampler.ring.Load(), len(to)
	if ring == nil {
		return to, 0
	}
	at := ring.read.Load()
	for end := ring.written.Load(); at < end; at++ {
		to = append(to, ring.samples[at%sampleRoom])
	}
	ring.read.Store(at)
	return to, ring.source.Weigh(to[start:], sample.Losses{Samples: ring.lostSamples.Load(), Packets: ring.lostPackets.Load()})
}
