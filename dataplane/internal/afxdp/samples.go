package afxdp

import (
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"

	"carom/dataplane/internal/pipeline"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/sample"
)

// xdpSample and drawing mirror bpf/sample.h.
type xdpSample struct {
	Rate, Length uint32
	In, Out      uint16
	MAC          [6]byte
	Outcome, _   uint8
	Header       [abi.SampleBytes]byte
}

type drawing struct {
	LostSamples, LostPackets uint64
	_                        [unsafe.Sizeof(xdpSample{}) + 4]byte
}

// portSamples reads what a port's program has sampled. The reader is made when it is first needed.
type portSamples struct {
	reader *ringbuf.Reader
	record ringbuf.Record
	source sample.Source
}

var outcomeDrops = map[uint8]pipeline.Reason{
	abi.SampleFiltered: pipeline.DropFiltered, abi.SamplePoliced: pipeline.DropPoliced,
	abi.SampleReversed: pipeline.DropReversePath, abi.SampleUnjudged: pipeline.DropRxUnjudged,
}

// ReadSamples appends those that the programs have drawn since the last call, and returns how many they have lost.
func (e *Engine) ReadSamples(s *pipeline.Snapshot, to []sample.Sample) (_ []sample.Sample, lost uint64) {
	for _, p := range e.attached() {
		start := len(to)
		to = p.readSamples(s, to)
		// A ring that has nothing has lost nothing.
		if len(to) > start {
			lost += p.samples.source.Weigh(to[start:], p.sampleLosses())
		}
	}
	return to, lost
}

func (p *port) readSamples(s *pipeline.Snapshot, to []sample.Sample) []sample.Sample {
	ring := &p.samples
	if ring.reader == nil {
		_, _, maps := p.program.Parts()
		reader, err := ringbuf.NewReader(maps["samples"])
		if err != nil {
			return to // the program counts what it cannot put in
		}
		reader.SetDeadline(time.Unix(1, 0)) // never wait
		ring.reader = reader
	}
	const size, ringHeader = int(unsafe.Sizeof(xdpSample{})), 8
	for left := ring.reader.AvailableBytes(); left > 0 && ring.reader.ReadInto(&ring.record) == nil; left -= size + ringHeader {
		drawn := (*xdpSample)(unsafe.Pointer(&ring.record.RawSample[:size][0]))
		in, out := s.BySlot[drawn.In%pipeline.MaxPorts], s.BySlot[drawn.Out%pipeline.MaxPorts]
		if in == nil {
			continue
		}
		next := sample.Sample{
			Rate: drawn.Rate, In: in.Index, Length: int(drawn.Length), Header: drawn.Header, ToLinux: drawn.Outcome == abi.SampleToLinux,
		}
		if why, dropped := outcomeDrops[drawn.Outcome]; dropped {
			next.Drop = why.String()
		} else if drawn.Outcome == abi.SampleForwarded && out != nil {
			next.Out, next.NextMAC = out.Index, drawn.MAC
		}
		to = append(to, next)
	}
	return to
}

func (p *port) sampleLosses() (sum sample.Losses) {
	_, _, maps := p.program.Parts()
	var perCPU []drawing
	_ = maps["drawings"].Lookup(uint32(0), &perCPU) // the key exists
	for _, d := range perCPU {
		sum.Samples += d.LostSamples
		sum.Packets += d.LostPackets
	}
	return sum
}

func (s *portSamples) close() {
	if s.reader != nil {
		_ = s.reader.Close()
	}
}
