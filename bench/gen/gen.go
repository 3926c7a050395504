// Package gen generates test traffic through AF_XDP, and receives it.
package gen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"carom/bench/internal/packets"
)

// MaxDuration bounds a run.
const MaxDuration = time.Hour

// IMIX is the simple Internet mix of frame sizes, 7 to 4 to 1.
var IMIX = []int{64, 594, 64, 64, 594, 64, 1518, 64, 594, 64, 64, 594}

// Load describes traffic.
type Load struct {
	// Gateway is the MAC address that frames are sent to.
	Gateway [6]byte
	Source  netip.Addr
	// Destinations, of the source's family, are used in turn.
	Destinations []netip.Addr
	// Flows is the number of different pairs of destination and source port. 0
	// means one for each destination, and at least one for each queue.
	Flows int
	// Sizes are frame sizes with the check sequence, used in turn.
	Sizes []int
	// Replay, if set, is frames to send in turn instead, with new MAC addresses.
	Replay [][]byte
	// Rate is in packets a second; 0 is as fast as possible.
	Rate     float64
	Duration time.Duration
	// Count, unless 0, ends the run early.
	Count uint64
	// ExamineEvery has the sink check one packet in so many for order and
	// delay; 0 means none.
	ExamineEvery int
	// Linger is how long the sink waits in silence for packets that are missing at the end. The least is 30 ms.
	Linger time.Duration
}

// Result is what a run measured. Without a sink, only what was sent is set.
type Result struct {
	Seconds  float64 `json:"seconds"`
	Sent     uint64  `json:"sent"`
	Received uint64  `json:"received"`
	Lost     uint64  `json:"lost"`
	// Reordered counts the examined packets that came after a later one of their flow.
	Reordered uint64   `json:"reordered"`
	Latency   *Latency `json:"latency_us,omitempty"`
	// Blocked is the fraction of the time that the interface would take no more.
	Blocked float64 `json:"blocked"`
	// Missed counts the frames that the sink's own NIC had no room for. They are not the router's loss.
	Missed uint64 `json:"missed,omitempty"`
}

// Latency is percentiles of the one-way delay, in microseconds.
type Latency struct {
	P50  float64 `json:"p50"`
	P99  float64 `json:"p99"`
	P999 float64 `json:"p99_9"`
	Max  float64 `json:"max"`
}

func (l *Load) check(mtu, queues int) error {
	if l.Duration <= 0 || l.Duration > MaxDuration || l.Rate < 0 || l.Flows < 0 {
		return fmt.Errorf("the duration must be above 0 and at most %v, and the rate and flows not negative", MaxDuration)
	}
	limit := min(packets.MaxSize, mtu+14+packets.FCS)
	for _, frame := range l.Replay {
		if len(frame) < 14 || len(frame)+packets.FCS > limit {
			return fmt.Errorf("a frame of %d bytes is outside 14 to %d", len(frame), limit-packets.FCS)
		}
	}
	if len(l.Replay) > 0 {
		return nil
	}
	if len(l.Sizes) == 0 || len(l.Destinations) == 0 || !l.Source.IsValid() {
		return errors.New("traffic needs a source, a destination and a size")
	}
	if l.Flows > 0 && l.Flows < queues {
		return fmt.Errorf("%d queues need at least as many flows, not %d", queues, l.Flows)
	}
	for _, size := range l.Sizes {
		if size < 64 || size > limit {
			return fmt.Errorf("frame size %d is outside 64 to %d", size, limit)
		}
	}
	for _, to := range l.Destinations {
		if to.Is4() != l.Source.Is4() {
			return fmt.Errorf("destination %s and source %s are of different families", to, l.Source)
		}
	}
	return nil
}

// MeanSize returns the mean size of the frames that Sizes gives, with the check sequence.
// A size that cannot hold the headers counts as the least one that can.
func (l *Load) MeanSize() float64 {
	template, sum := packets.Template{Source: l.Source}, 0
	for _, size := range l.Sizes {
		sum += template.Len(size) + packets.FCS
	}
	return float64(sum) / float64(len(l.Sizes))
}

// A frameWriter writes the nth frame of a run, and gives its length. Its queue has sent own frames before it.
type frameWriter func(frame []byte, n, own uint64, now time.Time) int

// writer returns the frameWriter of one of so many queues. Each flow belongs to one queue, which keeps it in order.
func (l *Load) writer(from [6]byte, queue, queues int) frameWriter {
	if len(l.Replay) > 0 {
		return func(frame []byte, n, _ uint64, _ time.Time) int {
			size := copy(frame, l.Replay[n%uint64(len(l.Replay))])
			*(*[6]byte)(frame), *(*[6]byte)(frame[6:]) = l.Gateway, from
			return size
		}
	}
	const firstPort, ports = 1024, 64000
	template := packets.Template{From: from, To: l.Gateway, Source: l.Source}
	count, all := uint32(len(l.Destinations)), cmp.Or(l.Flows, max(len(l.Destinations), queues))
	firstFlow, flows := uint32(all*queue/queues), uint32(all*(queue+1)/queues-all*queue/queues)
	// A destination may be listed twice, so each queue has source ports of its own.
	ownPorts := uint32(ports / queues)
	base := uint32(firstPort) + uint32(queue)*ownPorts
	return func(frame []byte, n, own uint64, now time.Time) int {
		flow := uint32(own % uint64(flows))
		p := packets.Packet{
			Destination: l.Destinations[(firstFlow+flow)%count].As16(), SourcePort: uint16(base + flow/count%ownPorts),
			Mark: packets.Counted, Sequence: uint32(n), Time: uint64(now.UnixNano()),
		}
		if l.ExamineEvery > 0 && uint32(n)%uint32(l.ExamineEvery) == 0 {
			p.Mark = packets.Examined
		}
		size := template.Len(l.Sizes[uint32(n)%uint32(len(l.Sizes))])
		template.Write(frame[:size], &p)
		return size
	}
}

// drain waits for the packets on their way, until all have come or none does.
func (s *Sink) drain(ctx context.Context, sent uint64, linger time.Duration) {
	quiet := max(linger, 30*time.Millisecond)
	count, since := s.received(), time.Now()
	deadline := since.Add(quiet + 2*time.Second)
	for count < sent && time.Since(since) < quiet && time.Now().Before(deadline) {
		if ctx.Err() != nil {
			quiet = 30 * time.Millisecond
		}
		s.examine()
		if now := s.received(); now != count {
			count, since = now, time.Now()
		}
	}
	time.Sleep(time.Millisecond) // the last are counted just before they reach the ring
	s.examine()
}

func (s *Sink) report(result *Result) {
	result.Received, result.Reordered = s.received(), s.reordered
	result.Lost = result.Sent - min(result.Received, result.Sent)
	missed := s.missed()
	result.Missed = missed - min(s.missedBefore, missed) // a reset of the NIC may clear its counters
	if h := &s.delays; h.total > 0 {
		result.Latency = &Latency{h.microseconds(0.5), h.microseconds(0.99), h.microseconds(0.999), h.microseconds(1)}
	}
}

// Listen receives another machine's traffic for a time. What was sent is
// inferred from the highest sequence number, and delays are right only as far
// as the two clocks agree.
func (s *Sink) Listen(ctx context.Context, duration time.Duration) (result Result, err error) {
	if err := s.reset(false); err != nil {
		return result, err
	}
	for end := time.Now().Add(min(duration, MaxDuration)); time.Now().Before(end) && ctx.Err() == nil; {
		if s.examine() == 0 && time.Since(s.last) > time.Second {
			time.Sleep(100 * time.Microsecond)
		}
	}
	if result.Sent = uint64(s.highest + 1); result.Sent > 0 {
		result.Seconds = s.last.Sub(s.first).Seconds()
	}
	s.report(&result)
	return result, nil
}
