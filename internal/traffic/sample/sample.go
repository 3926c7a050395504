// Package sample describes a packet that the dataplane has drawn at random.
package sample

import "carom/internal/traffic/abi"

// Sample is a packet as it came in, and what became of it.
type Sample struct {
	// Rate is the one at which it was drawn. Weight is the packets that it stands for, which is more if other samples were lost.
	Rate   uint32
	Weight float64
	// In and Out are interface indices. Out is 0 unless the packet left at once and whole.
	In, Out int
	// NextMAC is the neighbour that it left for.
	NextMAC [6]byte
	// ToLinux means that Linux got it, and Drop, unless it is "", says why nobody did.
	ToLinux bool
	Drop    string
	// Length is that of the frame, without its check sequence.
	Length int
	Header [abi.SampleBytes]byte
}

// Frame returns the start of the frame.
func (s *Sample) Frame() []byte { return s.Header[:min(s.Length, len(s.Header))] }

// Losses counts the samples that found no room.
type Losses struct {
	Samples uint64
	// Packets is how many they would have stood for.
	Packets uint64
}

// Source is where the samples of one worker or one wire come from. It spreads the weight of those that were lost over the others.
type Source struct{ counted, spread Losses }

// Weigh sets the weights of the samples that have just been read, given the source's losses so far. It returns how many are newly lost.
func (s *Source) Weigh(samples []Sample, total Losses) (lost uint64) {
	lost, s.counted = total.Samples-s.counted.Samples, total
	if len(samples) == 0 {
		return lost
	}
	extra := float64(total.Packets-s.spread.Packets) / float64(len(samples))
	for i := range samples {
		samples[i].Weight = float64(samples[i].Rate) + extra
	}
	s.spread = total
	return lost
}
