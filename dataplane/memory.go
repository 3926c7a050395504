package dataplane

import (
	"fmt"
	"net/netip"
	"time"

	"carom/fib"
	"carom/internal/linux/xsk"
)

// Loopback is a worker's pipeline between ports in memory. It is what is left
// of forwarding when a zero-copy NIC does the rest, and serves benchmarks and
// tests. One goroutine at a time may use it.
type Loopback struct {
	// Sent, if set, sees each frame that is transmitted.
	Sent func(port string, frame []byte)

	p       *pipeline
	reader  *fib.Reader
	bounces fabricStats
	batch   [batchSize]desc
}

// loopbackSalt is fixed, so that runs repeat.
const loopbackSalt = 0x243f6a8885a308d3

// NewLoopback returns a pipeline with so many frames of 2,048 bytes. worker is
// its number for the Translator.
func NewLoopback(state *State, readers *fib.Readers, worker, frames int) (*Loopback, error) {
	pool, err := newFramePool(frames, smallFrame)
	if err != nil {
		return nil, err
	}
	hooks := &Options{Resolve: func(NextHop) {}, Punt: func(int, []byte) bool { return false }, Seen: func(_, _ netip.Addr) {}}
	l := &Loopback{p: newPipeline(worker, loopbackSalt, hooks), reader: readers.NewReader(), bounces: fabricStats{workers: worker + 1}}
	l.p.frames = frameCache{framePool: pool, free: make([]uint64, 0, frames)}
	l.Publish(state)
	return l, nil
}

// Publish changes the State.
func (l *Loopback) Publish(state *State) {
	slots := map[string]uint8{}
	for i, p := range state.Ports {
		slots[p.Name] = uint8(i)
	}
	s := compile(state, slots)
	l.bounces.attach(s.fabric)
	l.reader.Enter()
	l.p.use(s)
	l.p.flush(l)
	l.reader.Leave()
}

// Receive copies frames in, as received on the port with this position in
// State.Ports, and forwards them. It returns the time that forwarding took,
// which leaves out the copying that a NIC would do.
func (l *Loopback) Receive(port int, frames [][]byte) (elapsed time.Duration, err error) {
	p := l.p
	for len(frames) > 0 {
		batch := l.batch[:min(len(frames), batchSize)]
		if !p.frames.reserve(len(batch)) {
			return elapsed, fmt.Errorf("fewer than %d frames are free", len(batch))
		}
		for i, addr := range p.frames.take(len(batch)) {
			room := p.frames.memory[addr+xsk.Headroom : addr+smallFrame]
			batch[i] = desc{Addr: addr + xsk.Headroom, Len: uint32(copy(room, frames[i]))}
		}
		start := p.now()
		if p.laps != nil {
			p.laps.last = start
		}
		l.reader.Enter()
		p.tick()
		p.process(uint8(port), batch)
		p.flush(l)
		l.reader.Leave()
		p.lap(stageTransmit)
		elapsed += p.now() - start
		frames = frames[len(batch):]
	}
	return elapsed, nil
}

func (l *Loopback) transmit(p *pipeline, out *port, batch []desc) int {
	if l.Sent != nil {
		for _, d := range batch {
			l.Sent(out.Name, p.frames.memory[d.Addr:][:d.Len])
		}
	}
	p.frames.putAll(batch)
	return 0
}

// TimeStages starts timing each stage.
func (l *Loopback) TimeStages() { l.p.laps = &laps{} }

// StageTimes returns the time spent in each stage that ran since TimeStages.
func (l *Loopback) StageTimes() map[string]time.Duration {
	times := map[string]time.Duration{}
	for stage, elapsed := range l.p.laps.total {
		if elapsed > 0 {
			times[stageNames[stage]] = elapsed
		}
	}
	return times
}

// Counters returns the totals so far.
func (l *Loopback) Counters() Counters {
	c := newCounters()
	c.include(0, l.p.counters)
	return c
}

// Close frees the frames.
func (l *Loopback) Close() {
	l.reader.Close()
	l.p.frames.array.Free()
}
