// Package gen generates test traffic through AF_XDP, and receives it.
package gen

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"carom/bench/internal/packets"
	"carom/bpf"
	"carom/internal/linux/xsk"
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
	// means one for each destination.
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
}

// Latency is percentiles of the one-way delay, in microseconds.
type Latency struct {
	P50  float64 `json:"p50"`
	P99  float64 `json:"p99"`
	P999 float64 `json:"p99_9"`
	Max  float64 `json:"max"`
}

// Sender transmits on the first queue of an interface.
type Sender struct {
	port
	free []uint64
	// program is attached only for the sake of zero-copy.
	program *bpf.Program
	sendErr unix.Errno
}

// OpenSender opens an interface of the calling thread's namespace.
func OpenSender(name string) (_ *Sender, err error) {
	s := &Sender{}
	if s.iface, err = findInterface(name); err != nil {
		return nil, err
	}
	if err := s.bind(); err != nil {
		s.Close()
		return nil, err
	}
	s.free = s.frames(0, ringSize)
	return s, nil
}

// bind takes zero-copy only with a native program, without which drivers do not send.
func (s *Sender) bind() (err error) {
	if err := s.open(1, true); err != nil || !s.sockets[0].ZeroCopy() || hasNativeXDP(s.iface.Index) {
		return err
	}
	if err = s.allowXDP(); err == nil {
		s.program, err = bpf.Attach(s.iface.Index)
	}
	if err == nil && s.program.WhyGeneric == "" {
		s.awaitCarrier()
		return nil
	}
	s.Close()
	return s.open(1, false)
}

// Close releases the interface.
func (s *Sender) Close() {
	if s.program != nil {
		s.program.Close()
		s.program = nil
	}
	s.close()
}

func (l *Load) check(mtu int) error {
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

// writer returns a function that writes the nth frame and gives its length.
func (l *Load) writer(from [6]byte) func(frame []byte, n uint64, now time.Time) int {
	if len(l.Replay) > 0 {
		return func(frame []byte, n uint64, _ time.Time) int {
			size := copy(frame, l.Replay[n%uint64(len(l.Replay))])
			*(*[6]byte)(frame), *(*[6]byte)(frame[6:]) = l.Gateway, from
			return size
		}
	}
	const firstPort, ports = 1024, 64000
	template := packets.Template{From: from, To: l.Gateway, Source: l.Source}
	flows, count := uint32(l.Flows), uint32(len(l.Destinations))
	if flows == 0 {
		flows = count
	}
	return func(frame []byte, n uint64, now time.Time) int {
		flow := uint32(n % uint64(flows))
		p := packets.Packet{
			Destination: l.Destinations[flow%count].As16(), SourcePort: uint16(firstPort + flow/count%ports),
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

// Run sends a load on the calling thread, and receives it if sink is not nil.
// If ctx ends first, the result covers the time until then.
func (s *Sender) Run(ctx context.Context, load Load, sink *Sink) (result Result, err error) {
	if err := load.check(s.iface.MTU); err != nil {
		return result, err
	}
	var before uint64
	if sink != nil {
		if err := sink.reset(len(load.Replay) > 0); err != nil {
			return result, err
		}
		before = sink.arrivals()
	}
	clear(s.memory.Items[:ringSize*s.frameSize])
	write, socket := load.writer([6]byte(s.iface.HardwareAddr)), s.sockets[0]
	limit := uint64(1<<32 - 1) // what a sequence number holds
	if load.Count > 0 {
		limit = min(limit, load.Count)
	}
	var batch [batchSize]xsk.Desc
	start := time.Now()
	for now, skipped := start, 0.0; now.Sub(start) < load.Duration && result.Sent < limit && ctx.Err() == nil; now = time.Now() {
		due := float64(min(limit-result.Sent, batchSize))
		if load.Rate > 0 {
			// Time lost to a stall is not made up with a burst.
			owed := load.Rate*now.Sub(start).Seconds() + 1 - skipped - float64(result.Sent)
			skipped += max(owed-batchSize, 0)
			due = max(min(due, owed), 0)
		}
		n := min(int(due), len(s.free), socket.Tx.Room())
		for i, addr := range s.free[len(s.free)-n:] {
			batch[i] = xsk.Desc{Addr: addr, Len: uint32(write(s.memory.Items[addr:][:s.frameSize], result.Sent+uint64(i), now))}
		}
		s.free = s.free[:len(s.free)-n]
		result.Sent += uint64(socket.Tx.Write(batch[:n]))
		s.push()
		if sink != nil && load.ExamineEvery > 0 {
			sink.examine()
		}
		if n < int(due) {
			result.Blocked += time.Since(now).Seconds()
		}
	}
	result.Seconds = time.Since(start).Seconds()
	result.Blocked /= result.Seconds
	for deadline := time.Now().Add(time.Second); len(s.free) < ringSize; s.push() {
		if time.Now().After(deadline) {
			return result, fmt.Errorf("%s does not transmit (%w): is its link up?", s.iface.Name, cmp.Or(s.sendErr, unix.ETIMEDOUT))
		}
	}
	if sink != nil {
		sink.drain(before + result.Sent)
		sink.report(&result, before)
	}
	return result, nil
}

// push transmits, and takes back the frames that have gone. Frames that the
// device drops count as sent: on veth, that is the receiver's overflow.
func (s *Sender) push() {
	if _, err := s.sockets[0].Flush(); err != 0 {
		s.sendErr = err
	}
	s.free = s.free[:len(s.free)+s.sockets[0].Completion.Read(s.free[len(s.free):ringSize])]
}

// drain waits for the packets on their way, until all have come or none does.
func (s *Sink) drain(want uint64) {
	const quiet = 30 * time.Millisecond
	count := s.arrivals()
	for since, deadline := time.Now(), time.Now().Add(2*time.Second); count < want && time.Since(since) < quiet && time.Now().Before(deadline); {
		if s.examine(); s.arrivals() != count {
			count, since = s.arrivals(), time.Now()
		}
	}
	time.Sleep(time.Millisecond) // the last are counted just before they reach the ring
	s.examine()
}

func (s *Sink) report(result *Result, before uint64) {
	result.Received, result.Reordered = s.arrivals()-before, s.reordered
	result.Lost = result.Sent - min(result.Received, result.Sent)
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
	before := s.arrivals()
	for end := time.Now().Add(min(duration, MaxDuration)); time.Now().Before(end) && ctx.Err() == nil; {
		if s.examine() == 0 && time.Since(s.last) > time.Second {
			time.Sleep(100 * time.Microsecond)
		}
	}
	if result.Sent = uint64(s.highest + 1); result.Sent > 0 {
		result.Seconds = s.last.Sub(s.first).Seconds()
	}
	s.report(&result, before)
	return result, nil
}
