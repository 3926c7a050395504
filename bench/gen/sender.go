package gen

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"carom/bpf"
	"carom/internal/linux/cpupin"
	"carom/internal/linux/netdev"
	"carom/internal/linux/xsk"
)

// Sender transmits on the first queues of an interface.
type Sender struct {
	port
	queues []*txQueue
	// cpus take the queues in turn. Without any, the calling thread sends.
	cpus []int
	// program is attached only for the sake of zero-copy.
	program *bpf.Program
}

// txQueue is a transmit queue with its own frames. One thread uses it.
type txQueue struct {
	socket    *xsk.Socket
	memory    []byte
	frameSize int
	free      []uint64
	sendErr   unix.Errno
	share
	_ [64]byte // keeps the next queue off this one's cache lines
}

// share is a queue's part in a run.
type share struct {
	write       frameWriter
	rate        float64
	sent, limit uint64
	// skipped is the packets that were due, and will not be sent.
	skipped float64
	// elapsed is how long the queue sent, and blocked how much of that it would take no more.
	elapsed, blocked time.Duration
}

// OpenSender opens the first queue of an interface of the calling thread's namespace.
func OpenSender(name string) (*Sender, error) { return OpenSenderOn(name, nil, 1) }

// OpenSenderOn opens so many queues, and deals them out to some CPUs.
func OpenSenderOn(name string, cpus []int, queues int) (_ *Sender, err error) {
	s := &Sender{cpus: slices.Clone(cpus)}
	if s.iface, err = findInterface(name); err != nil {
		return nil, err
	}
	if err := s.checkQueues(queues); err != nil {
		return nil, err
	}
	if err := s.bind(queues); err != nil {
		s.Close()
		return nil, err
	}
	for i, socket := range s.sockets {
		free := s.frames(i*ringSize, ringSize)
		q := &txQueue{socket: socket, memory: s.memory.Items, frameSize: s.frameSize, free: free}
		s.queues = append(s.queues, q)
	}
	return s, nil
}

func (s *Sender) checkQueues(queues int) error {
	if queues < max(len(s.cpus), 1) {
		return fmt.Errorf("each of %d CPUs needs a queue, and there are %d", max(len(s.cpus), 1), queues)
	}
	if queues == 1 {
		return nil
	}
	device, err := netdev.Open(s.iface.Name)
	if err != nil {
		return fmt.Errorf("interface %s: %w", s.iface.Name, err)
	}
	defer device.Close()
	_, have, err := device.Queues()
	if err == nil && have < queues {
		return fmt.Errorf("%s cannot send on %d queues, because it has %d: add some with `ethtool -L`",
			s.iface.Name, queues, have)
	}
	return err
}

// bind takes zero-copy only with a native program, without which drivers do not send.
func (s *Sender) bind(queues int) error {
	err := s.open(queues, queues*ringSize, true)
	if err != nil || !s.sockets[0].ZeroCopy() || hasNativeXDP(s.iface.Index) {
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
	return s.open(queues, queues*ringSize, false)
}

// Port describes the interface. Call it in the interface's namespace.
func (s *Sender) Port() Port { return s.describe() }

// Close releases the interface.
func (s *Sender) Close() {
	if s.program != nil {
		s.program.Close()
		s.program = nil
	}
	s.close()
}

// Run sends a load, and receives it if sink is not nil. If ctx ends first, the result covers the time until then.
func (s *Sender) Run(ctx context.Context, load Load, sink *Sink) (result Result, err error) {
	if err := load.check(s.iface.MTU, len(s.queues)); err != nil {
		return result, err
	}
	if sink != nil {
		if err := sink.reset(len(load.Replay) > 0); err != nil {
			return result, err
		}
	}
	clear(s.memory.Items[:len(s.queues)*ringSize*s.frameSize])
	s.divide(&load)
	var sequence atomic.Uint64
	err = s.onEachCPU(ctx, func(ctx context.Context, queues []*txQueue) error {
		between := func() {}
		if sink != nil && load.ExamineEvery > 0 && queues[0] == s.queues[0] {
			between = func() { sink.examine() }
		}
		transmit(ctx, queues, load.Duration, &sequence, between)
		return s.finish(queues, between)
	})
	for _, q := range s.queues {
		result.Sent += q.sent
		result.Seconds = max(result.Seconds, q.elapsed.Seconds())
		result.Blocked += q.blocked.Seconds() / max(q.elapsed.Seconds(), 1e-9) / float64(len(s.queues))
	}
	if sink != nil && err == nil {
		sink.drain(ctx, result.Sent, load.Linger)
		sink.report(&result)
	}
	return result, err
}

// divide gives each queue an equal share of a load.
func (s *Sender) divide(load *Load) {
	count, queues := cmp.Or(load.Count, math.MaxUint64), uint64(len(s.queues))
	for i, q := range s.queues {
		q.share = share{
			write: load.writer([6]byte(s.iface.HardwareAddr), i, len(s.queues)),
			rate:  load.Rate / float64(queues),
			limit: count / queues,
			// The queues start one after another, so that their packets are evenly spaced.
			skipped: float64(i) / float64(queues),
		}
		if uint64(i) < count%queues {
			q.limit++
		}
	}
}

// onEachCPU runs work on every CPU with that CPU's queues. An error on one stops the others.
func (s *Sender) onEachCPU(ctx context.Context, work func(context.Context, []*txQueue) error) error {
	if len(s.cpus) == 0 {
		return work(ctx, s.queues)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	dealt, errs := make([][]*txQueue, len(s.cpus)), make([]error, len(s.cpus))
	for i, q := range s.queues {
		dealt[i%len(dealt)] = append(dealt[i%len(dealt)], q)
	}
	var threads sync.WaitGroup
	for i, cpu := range s.cpus {
		threads.Go(func() {
			errs[i] = cpupin.Do(cpu, func() error { return work(ctx, dealt[i]) })
			if errs[i] != nil {
				cancel()
			}
		})
	}
	threads.Wait()
	return cmp.Or(errs...)
}

// transmit sends the shares of one thread's queues, and calls between after each round of batches.
func transmit(ctx context.Context, queues []*txQueue, duration time.Duration, sequence *atomic.Uint64, between func()) {
	start := time.Now()
	for more := true; more && ctx.Err() == nil; between() {
		more = false
		for _, q := range queues {
			now := time.Now()
			q.elapsed = now.Sub(start)
			if q.elapsed < duration && q.sent < q.limit {
				q.sendBatch(now, sequence)
				more = true
			}
		}
	}
}

// sendBatch sends the packets that are due. The queues draw on one sequence, so that it has no gaps for a
// sink to take for loss.
func (q *txQueue) sendBatch(now time.Time, sequence *atomic.Uint64) {
	due := float64(min(q.limit-q.sent, batchSize))
	if q.rate > 0 {
		// Time lost to a stall is not made up with a burst.
		owed := q.rate*q.elapsed.Seconds() + 1 - q.skipped - float64(q.sent)
		q.skipped += max(owed-batchSize, 0)
		due = max(min(due, owed), 0)
	}
	n := min(int(due), len(q.free), q.socket.Tx.Room())
	if n > 0 {
		var batch [batchSize]xsk.Desc
		first := sequence.Add(uint64(n)) - uint64(n)
		for i, addr := range q.free[len(q.free)-n:] {
			size := q.write(q.memory[addr:][:q.frameSize], first+uint64(i), q.sent+uint64(i), now)
			batch[i] = xsk.Desc{Addr: addr, Len: uint32(size)}
		}
		q.free = q.free[:len(q.free)-n]
		q.sent += uint64(q.socket.Tx.Write(batch[:n]))
	}
	q.push()
	if n < int(due) {
		q.blocked += time.Since(now)
	}
}

// push transmits, and takes back the frames that have gone. Frames that the
// device drops count as sent: on veth, that is the receiver's overflow.
func (q *txQueue) push() {
	if _, err := q.socket.Flush(); err != 0 {
		q.sendErr = err
	}
	q.free = q.free[:len(q.free)+q.socket.Completion.Read(q.free[len(q.free):ringSize])]
}

// finish waits until the queues have sent all that they hold, for as long as they make progress.
func (s *Sender) finish(queues []*txQueue, between func()) error {
	for _, q := range queues {
		for progress := time.Now(); len(q.free) < ringSize; between() {
			stalled, before := time.Since(progress) > time.Second, len(q.free)
			q.push()
			if len(q.free) > before {
				progress = time.Now()
			} else if stalled {
				cause := cmp.Or(q.sendErr, unix.ETIMEDOUT)
				return fmt.Errorf("%s does not transmit (%w): is its link up?", s.iface.Name, cause)
			}
		}
	}
	return nil
}
