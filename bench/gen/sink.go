package gen

//go:generate go tool bpf2go -target bpfel -no-global-types -cflags "-O2 -g -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu" sink sink.c

import (
	"fmt"
	"hash/maphash"
	"math"
	"time"

	"github.com/cilium/ebpf/link"

	"carom/bench/internal/packets"
	"carom/internal/linux/xsk"
)

// Sink receives test packets on an interface. Other traffic goes on to Linux.
type Sink struct {
	port
	objects sinkObjects
	link    link.Link

	// The counters at the start of the current run.
	arrivalsBefore, missedBefore uint64

	// What the examined packets of the current run showed.
	highest   int64 // sequence number, counted on past 32 bits, or -1
	reordered uint64
	first     time.Time
	last      time.Time
	delays    histogram
	flows     []flowOrder
	seed      maphash.Seed
}

// flowOrder is the highest sequence number of a recent flow.
type flowOrder struct{ key, highest uint32 }

// OpenSink attaches to an interface of the calling thread's namespace.
func OpenSink(name string) (_ *Sink, err error) {
	s := &Sink{seed: maphash.MakeSeed()}
	if s.iface, err = findInterface(name); err != nil {
		return nil, err
	}
	if err := loadSinkObjects(&s.objects, nil); err != nil {
		return nil, fmt.Errorf("load the sink's XDP program, which needs root: %w", err)
	}
	if err = s.allowXDP(); err == nil {
		s.link, err = link.AttachXDP(link.XDPOptions{Program: s.objects.Sink, Interface: s.iface.Index})
	}
	if err != nil {
		s.close()
		_ = s.objects.Close()
		return nil, fmt.Errorf("attach the sink to %s: %w", name, err)
	}
	queues, _, err := s.device.Queues()
	if err == nil {
		err = s.open(queues, 0, hasNativeXDP(s.iface.Index))
	}
	for queue, socket := range s.sockets {
		if err == nil {
			err = s.objects.Sockets.Put(uint32(queue), uint32(socket.FD))
		}
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Port describes the interface. Call it in the interface's namespace.
func (s *Sink) Port() Port {
	about := s.describe()
	about.XDP = "generic"
	if hasNativeXDP(s.iface.Index) {
		about.XDP = "native"
	}
	return about
}

// Close detaches the sink.
func (s *Sink) Close() {
	_ = s.link.Close()
	s.close()
	_ = s.objects.Close()
}

// arrivals returns how many packets have come since the sink was opened.
func (s *Sink) arrivals() (total uint64) {
	var perCPU []uint64
	_ = s.objects.Arrivals.Lookup(uint32(0), &perCPU) // the key exists
	for _, n := range perCPU {
		total += n
	}
	return total
}

// received returns how many packets have come in the current run.
func (s *Sink) received() uint64 { return s.arrivals() - s.arrivalsBefore }

// missed returns how many frames the NIC has had no room for. Some drivers count one under several names.
func (s *Sink) missed() (most uint64) {
	for _, name := range []string{"rx_missed_errors", "rx_fifo_errors", "rx_over_errors"} {
		most = max(most, s.device.Statistic(name))
	}
	return most
}

func (s *Sink) reset(countAll bool) error {
	s.examine()
	s.arrivalsBefore, s.missedBefore = s.arrivals(), s.missed()
	s.highest, s.reordered, s.first, s.delays = -1, 0, time.Time{}, histogram{}
	clear(s.flows)
	flag := uint32(0)
	if countAll {
		flag = 1
	}
	return s.objects.CountAll.Set(flag)
}

// examine takes the waiting packets and returns how many there were.
func (s *Sink) examine() (total int) {
	var batch [batchSize]xsk.Desc
	var addrs [batchSize]uint64
	for _, socket := range s.sockets {
		for n := batchSize; n == batchSize; total += n {
			if n = socket.Rx.Read(batch[:]); n == 0 {
				break
			}
			if s.last = time.Now(); s.first.IsZero() {
				s.first = s.last
			}
			for i, d := range batch[:n] {
				s.record(packets.Read(s.memory.Items[d.Addr:][:d.Len]))
				addrs[i] = d.Addr
			}
			socket.Fill.Write(addrs[:n])
		}
	}
	return total
}

func (s *Sink) record(p packets.Packet) {
	const trackedFlows = 1 << 20
	// Sequence numbers wrap around, on a fast port within a minute.
	if s.highest < 0 {
		s.highest = int64(p.Sequence)
	}
	s.highest += int64(max(int32(p.Sequence-uint32(s.highest)), 0))
	// A sender's clock that is ahead would give a huge delay.
	if delay := (uint64(s.last.UnixNano()) - p.Time) & packets.TimeMask; delay < packets.TimeMask/2 {
		s.delays.add(delay)
	}
	if s.flows == nil {
		s.flows = make([]flowOrder, trackedFlows)
	}
	hash := maphash.Comparable(s.seed, packets.Packet{Destination: p.Destination, SourcePort: p.SourcePort})
	if flow := &s.flows[hash%trackedFlows]; flow.key == uint32(hash>>32) && int32(p.Sequence-flow.highest) < 0 {
		s.reordered++
	} else {
		*flow = flowOrder{uint32(hash >> 32), p.Sequence}
	}
}

// histogram counts nanoseconds in steps of about 1.6%.
type histogram struct {
	counts [44 * 48]uint64
	total  uint64
}

const stepsPerOctave = 44

func (h *histogram) add(ns uint64) {
	h.counts[int(stepsPerOctave*math.Log2(float64(ns+1)))]++
	h.total++
}

// microseconds returns the delay that a fraction of the packets did not exceed.
func (h *histogram) microseconds(fraction float64) float64 {
	seen := uint64(0)
	for step, n := range h.counts {
		if seen += n; float64(seen) >= fraction*float64(h.total) {
			return math.Round(math.Exp2((float64(step)+0.5)/stepsPerOctave)/100) / 10
		}
	}
	return 0
}
