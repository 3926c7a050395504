package pipeline

import (
	"fmt"
	"maps"
	"net/netip"
	"time"

	"carom/dataplane/internal/frames"
	"carom/fib"
	"carom/internal/api/planeview"
	"carom/internal/traffic/sample"
	"carom/internal/traffic/stagger"
)

// Loopback is a worker's pipeline between ports in memory. It is what is left
// of forwarding when a zero-copy NIC does the rest, and serves benchmarks and
// tests. One goroutine at a time may use it.
type Loopback struct {
	// Sent, if set, sees each frame that is transmitted.
	Sent func(to string, frame []byte)
	// Aligned starts the buffers at multiples of 2 KiB, as with a driver that cannot have them staggered.
	Aligned bool

	p       *Pipeline
	reader  *fib.Reader
	bounces Bounces
	batch   [BatchSize]Desc
	// samples are those of the last batch. They are read as a router would, so that there is room for more.
	samples []sample.Sample
}

// LoopbackSalt is fixed, so that runs repeat.
const LoopbackSalt = 0x243f6a8885a308d3

// NewLoopback returns a pipeline with so many buffers of 2,048 bytes. worker is
// its number for the Translator.
func NewLoopback(state *State, readers *fib.Readers, worker, size int) (*Loopback, error) {
	pool, err := frames.NewPool(size, stagger.Frame)
	if err != nil {
		return nil, err
	}
	hooks := Hooks{Resolve: func(NextHop) {}, Punt: func(int, []byte) bool { return false }, Seen: func(_, _ netip.Addr) {}}
	l := &Loopback{p: New(worker, LoopbackSalt, hooks), reader: readers.NewReader(), bounces: Bounces{Workers: worker + 1}}
	l.p.Frames = frames.NewCache(pool, size)
	l.p.Ledger = NewLedger(func() time.Duration { return l.p.Now() })
	l.Publish(state)
	return l, nil
}

// Of returns the pipeline inside a Loopback, for tests.
func Of(l *Loopback) *Pipeline { return l.p }

// SamplesOf returns the samples of a Loopback's last batch, for tests.
func SamplesOf(l *Loopback) []sample.Sample { return l.samples }

// BouncesOf returns a Loopback's statistics of intermediates, for tests.
func BouncesOf(l *Loopback) *Bounces { return &l.bounces }

// Publish changes the State.
func (l *Loopback) Publish(state *State) {
	slots := map[string]uint16{}
	for i, p := range state.Ports {
		slots[p.Name] = uint16(i)
	}
	s := Compile(state, slots, Exceptions{})
	l.bounces.Attach(s)
	l.reader.Enter()
	l.p.Use(s)
	l.p.Flush(inMemory{l})
	l.reader.Leave()
}

// Receive copies frames in, as received on the port with this position in
// State.Ports, and forwards them. It returns the time that forwarding took,
// which leaves out the copying that a NIC would do.
func (l *Loopback) Receive(from int, received [][]byte) (elapsed time.Duration, err error) {
	p := l.p
	for len(received) > 0 {
		batch := l.batch[:min(len(received), BatchSize)]
		if !p.Frames.Reserve(len(batch)) {
			return elapsed, fmt.Errorf("fewer than %d frames are free", len(batch))
		}
		for i, addr := range l.buffers(len(batch)) {
			room := p.Frames.Memory[addr+frames.Headroom : addr+frames.Small]
			batch[i] = Desc{Addr: addr + frames.Headroom, Len: uint32(copy(room, received[i]))}
		}
		start := p.Now()
		if p.laps != nil {
			p.laps.last = start
		}
		l.reader.Enter()
		p.Tick()
		p.Process(uint16(from), batch, false)
		p.Flush(inMemory{l})
		l.reader.Leave()
		p.lap(lapTransmit)
		elapsed += p.Now() - start
		received = received[len(batch):]
		l.samples, _ = p.ReadSamples(l.samples[:0])
	}
	return elapsed, nil
}

func (l *Loopback) buffers(n int) []uint64 {
	addrs := l.p.Frames.Take(n)
	if !l.Aligned {
		return stagger.Buffers(addrs)
	}
	for i := range addrs {
		addrs[i] += uint64(i % 2 * frames.Small)
	}
	return addrs
}

// inMemory keeps Transmit out of a Loopback's methods.
type inMemory struct{ *Loopback }

func (l inMemory) Transmit(p *Pipeline, out *Interface, batch []Desc) int {
	if l.Sent != nil {
		for _, d := range batch {
			l.Sent(out.Name, p.Frames.Memory[d.Addr:][:d.Len])
		}
	}
	p.Frames.PutAll(batch)
	return 0
}

// TimeStages starts timing each stage.
func (l *Loopback) TimeStages() { l.p.laps = &laps{total: map[string]time.Duration{}} }

// StageTimes returns the time spent in each stage that ran since TimeStages.
func (l *Loopback) StageTimes() map[string]time.Duration {
	return maps.Clone(l.p.laps.total)
}

// Counters returns the totals so far.
func (l *Loopback) Counters() planeview.Counters {
	c := NewTotals()
	l.p.Counters.AddTo(&c, 0)
	return c
}

// Close frees the frames.
func (l *Loopback) Close() {
	l.reader.Close()
	l.p.Frames.Free()
}
