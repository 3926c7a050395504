// Package dataplane moves packets: it owns the ports, the workers and the
// pipeline that they run. The control plane describes what it wants in a State.
package dataplane

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"carom/fib"
	"carom/internal/linux/netdev"
)

// Mode is the way in which packets reach the workers.
type Mode string

// The modes.
const (
	XDP     Mode = "xdp"
	NFQueue Mode = "nfqueue"
)

// Options configure a Plane. Workers call the functions, which must not block.
type Options struct {
	Mode Mode
	// CPUs has one entry for each worker.
	CPUs []int
	// OwnsCPUs means that they are set aside for forwarding, so that the
	// shortcut's work on veth is moved there too.
	OwnsCPUs bool
	// Readers must be those of every table that is published.
	Readers *fib.Readers
	Log     *slog.Logger
	// Resolve asks for a neighbour's MAC address.
	Resolve func(NextHop)
	// Punt is offered the packets of groups with that action. It must copy
	// what it keeps, and reports whether it had room.
	Punt func(ifindex int, packet []byte) bool
	// Seen is told of each packet of a watched group.
	Seen func(source, destination netip.Addr)
}

// engine connects ports to workers.
type engine interface {
	// sync opens and closes ports to match a snapshot. They take traffic
	// away from Linux only if active.
	sync(s *snapshot, active bool)
	// status fills in the fields of PortStatus that depend on the mode.
	status(slot uint8, status *PortStatus)
	// overruns counts the packets lost on their way to the workers.
	overruns() uint64
	close()
}

// Plane is a running dataplane. Its methods are safe for concurrent use.
type Plane struct {
	options Options
	workers []*worker
	current atomic.Pointer[snapshot]
	// shortcut has a lock of its own, which is taken after the others.
	shortcut shortcutState
	// unwatch ends the watch on the interfaces' XDP features.
	unwatch func()

	mu      sync.Mutex // guards the next three
	slots   map[string]uint8
	bounces fabricStats
	before  [maxPorts]PortCounters // what earlier ports in each slot counted

	ioMu   sync.Mutex // guards the rest, and worker.do
	engine engine
	active bool
	taps   []*Tap
}

// New starts the workers, with no ports.
func New(options Options) (*Plane, error) {
	if len(options.CPUs) == 0 {
		return nil, errors.New("the dataplane needs at least one CPU")
	}
	p := &Plane{options: options, slots: map[string]uint8{}, bounces: fabricStats{workers: len(options.CPUs)}}
	p.current.Store(compile(&State{}, nil))
	// A worker keeps its scheduler slot for good. Extra slots leave the rest of
	// the process its share, and let a preempted worker resume at once.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), runtime.NumCPU()+len(options.CPUs)+1))
	salt := rand.Uint64()
	p.shortcut.salt, p.shortcut.snapshot = salt, p.current.Load()
	for i, cpu := range options.CPUs {
		w := &worker{pipeline: newPipeline(i, salt, &p.options), cpu: cpu, reader: options.Readers.NewReader(), state: &p.current}
		if err := w.start(); err != nil {
			w.reader.Close()
			p.Close()
			return nil, err
		}
		p.workers = append(p.workers, w)
	}
	if options.Mode == NFQueue {
		p.engine = newQueueEngine(p.workers, options.Log)
	} else {
		e := &xdpEngine{workers: p.workers, log: options.Log, errors: portErrors{log: options.Log}, shortcut: &p.shortcut, ownsCPUs: options.OwnsCPUs}
		p.engine = e
		p.watchTargets(e)
	}
	return p, nil
}

// watchTargets keeps the shortcut to the interfaces that can take its frames.
func (p *Plane) watchTargets(e *xdpEngine) {
	changed := make(chan struct{}, 1)
	stop, err := netdev.WatchXDPTargets(func(targets map[int]bool) {
		p.shortcut.setTargets(targets) // at once, whereas the rest waits for ioMu
		select {
		case changed <- struct{}{}:
		default:
		}
	})
	if e.shortcutErr = err; err != nil {
		return
	}
	var syncing sync.WaitGroup
	syncing.Go(func() {
		for range changed {
			p.ioMu.Lock()
			e.syncShortcut()
			p.ioMu.Unlock()
		}
	})
	p.unwatch = sync.OnceFunc(func() {
		stop()
		close(changed)
		syncing.Wait()
	})
}

// Publish makes a State current. When it returns, no worker uses an older one,
// so the table may refer to its new groups. Ports change only at SyncPorts.
func (p *Plane) Publish(state *State) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, port := range state.Ports {
		if err := p.assignSlot(port.Name); err != nil {
			return err
		}
	}
	s := compile(state, p.slots)
	p.bounces.attach(s.fabric)
	p.current.Store(s)
	p.shortcut.publish(s)
	for _, w := range p.workers {
		w.wake() // to send the packets that it holds
	}
	p.options.Readers.Wait()
	return nil
}

func (p *Plane) assignSlot(name string) error {
	if _, ok := p.slots[name]; ok {
		return nil
	}
	var used [maxPorts]bool
	for _, slot := range p.slots {
		used[slot] = true
	}
	slot := slices.Index(used[:], false)
	if slot < 0 {
		return fmt.Errorf("%s: the limit is %d ports", name, maxPorts)
	}
	p.slots[name], p.before[slot] = uint8(slot), p.slotCounters(uint8(slot))
	return nil
}

// SyncPorts opens and closes ports to match the current State, and returns the
// errors of those that would not open. It should be called after each change
// of ports or addresses, and about once a second.
func (p *Plane) SyncPorts() error {
	p.ioMu.Lock()
	defer p.ioMu.Unlock()
	s := p.current.Load()
	p.engine.sync(s, p.active)
	var errs []error
	for _, slot := range s.slots {
		var status PortStatus
		if p.engine.status(slot, &status); status.Error != "" {
			errs = append(errs, fmt.Errorf("interface %s: %s", s.ports[slot].Name, status.Error))
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for name, slot := range p.slots {
		if s.ports[slot] == nil && p.current.Load().ports[slot] == nil {
			delete(p.slots, name)
		}
	}
	p.bounces.agePathMTUs()
	return errors.Join(errs...)
}

// Activate takes the ports' traffic over from Linux.
func (p *Plane) Activate() error {
	p.ioMu.Lock()
	p.active = true
	p.ioMu.Unlock()
	return p.SyncPorts()
}

// AddTap starts a tap, and returns the function that ends it. Meanwhile no
// packet takes the shortcut.
func (p *Plane) AddTap(t *Tap) (remove func()) {
	change := func(edit func([]*Tap) []*Tap) {
		p.ioMu.Lock()
		defer p.ioMu.Unlock()
		p.taps = edit(slices.Clone(p.taps))
		for _, w := range p.workers {
			w.do(func() { w.taps = p.taps })
		}
		p.shortcut.change(func() { p.shortcut.paused = len(p.taps) > 0 })
	}
	change(func(taps []*Tap) []*Tap { return append(taps, t) })
	return func() {
		change(func(taps []*Tap) []*Tap { return slices.DeleteFunc(taps, func(o *Tap) bool { return o == t }) })
	}
}

// Ping returns once every worker has shown that it is alive.
func (p *Plane) Ping() {
	p.ioMu.Lock()
	defer p.ioMu.Unlock()
	for _, w := range p.workers {
		w.do(func() {})
	}
}

// Close gives the ports back to Linux as they were, and stops the workers.
func (p *Plane) Close() {
	if p.unwatch != nil {
		p.unwatch()
	}
	p.ioMu.Lock()
	defer p.ioMu.Unlock()
	if p.engine != nil {
		p.engine.close()
	}
	p.shortcut.close()
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range p.workers {
		w.stop()
	}
	p.workers = nil
}
