// Package dataplane moves packets: it owns the ports, the workers and the
// pipeline that they run. The control plane describes what it wants in a State.
package dataplane

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"carom/dataplane/internal/afxdp"
	"carom/dataplane/internal/gate"
	"carom/dataplane/internal/nfqueue"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/shortcut"
	"carom/dataplane/internal/worker"
	"carom/fib"
	"carom/internal/linux/pinned"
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
	// Keeper, which only the router can make, lets forwarding outlast the process.
	Keeper *pinned.Keeper
}

// Plane is a running dataplane. Its methods are safe for concurrent use.
type Plane struct {
	options Options
	workers []*worker.Worker
	ledger  *pipeline.Ledger
	current atomic.Pointer[pipeline.Snapshot]
	// shortcut has a lock of its own, which is taken after the others.
	shortcut *shortcut.Mirror
	// unwatch ends the watch on the interfaces' XDP features, and on pathChanged.
	unwatch     func()
	pathChanged chan struct{}

	mu      sync.Mutex // guards the next four
	slots   map[string]uint16
	bounces pipeline.Bounces
	except  pipeline.Exceptions
	before  [pipeline.MaxPorts]PortCounters // what earlier ports in each slot counted

	ioMu sync.Mutex // guards the rest, and Worker.Do
	// xdp is nil in NFQueue mode. queues takes the ports that it does not.
	xdp    *afxdp.Engine
	queues *nfqueue.Engine
	gate   gate.Gate
	active bool
	taps   []*Tap
}

// New starts the workers, with no ports.
func New(options Options) (*Plane, error) {
	if len(options.CPUs) == 0 {
		return nil, errors.New("the dataplane needs at least one CPU")
	}
	options.Keeper = cmp.Or(options.Keeper, pinned.Off())
	p := &Plane{options: options, slots: map[string]uint16{}, pathChanged: make(chan struct{}, 1), bounces: pipeline.Bounces{Workers: len(options.CPUs)}}
	p.except.Hold = options.Keeper.NewBlackholes()
	p.current.Store(pipeline.Compile(&State{}, nil, p.except))
	// A worker keeps its scheduler slot for good. Extra slots leave the rest of
	// the process its share, and let a preempted worker resume at once.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), runtime.NumCPU()+len(options.CPUs)+1))
	keeper := options.Keeper
	p.ledger = pipeline.NewLedger(monotonic())
	p.shortcut = shortcut.New(keeper, p.ledger, p.current.Load())
	hooks := pipeline.Hooks{Resolve: options.Resolve, Punt: options.Punt, Seen: options.Seen, PathChanged: func() { signal(p.pathChanged) }}
	for i, cpu := range options.CPUs {
		stages := pipeline.New(i, keeper.Salt, hooks)
		stages.Ledger = p.ledger
		w, err := worker.Start(stages, cpu, options.Readers, &p.current)
		if err != nil {
			p.Close()
			return nil, err
		}
		p.workers = append(p.workers, w)
	}
	p.queues = nfqueue.New(p.workers, options.Log)
	p.queues.OwnsCPUs = options.OwnsCPUs
	if options.Mode != NFQueue {
		p.xdp = afxdp.New(afxdp.Options{
			Workers: p.workers, Shortcut: p.shortcut, Keeper: keeper, OwnsCPUs: options.OwnsCPUs,
			Alternative: p.queues.Prepare, Closing: p.shutGate, Log: options.Log,
		})
		p.watchTargets()
	}
	return p, nil
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// watchTargets offers the shortcut to the interfaces that can take its frames,
// and tells it what the workers learn of tunnels.
func (p *Plane) watchTargets() {
	changed, quit := make(chan struct{}, 1), make(chan struct{})
	stop := p.shortcut.Watch(func() { signal(changed) })
	var syncing sync.WaitGroup
	syncing.Go(func() {
		for {
			select {
			case <-quit:
				return
			case <-p.pathChanged:
				p.shortcut.Refresh()
			case <-changed:
				p.ioMu.Lock()
				p.xdp.SyncShortcut()
				p.ioMu.Unlock()
			}
		}
	})
	p.unwatch = sync.OnceFunc(func() {
		stop()
		close(quit)
		syncing.Wait()
	})
}

// Publish makes a State current. When it returns, no worker uses an older one,
// so the table may refer to its new groups. Ports change only at SyncPorts.
func (p *Plane) Publish(state *State) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.assignSlots(state.Ports); err != nil {
		return err
	}
	p.publish(state)
	return nil
}

func (p *Plane) publish(state *State) {
	s := pipeline.Compile(state, p.slots, p.except)
	p.bounces.Attach(s)
	p.current.Store(s)
	p.shortcut.Publish(s)
	for _, w := range p.workers {
		w.Wake() // to send the packets that it holds
	}
	p.options.Readers.Wait()
}

func (p *Plane) assignSlots(ports []Port) error {
	var used [pipeline.MaxPorts]bool
	for _, slot := range p.slots {
		used[slot] = true
	}
	for _, port := range ports {
		if _, ok := p.slots[port.Name]; ok {
			continue
		}
		slot := slices.Index(used[:], false)
		if slot < 0 {
			return fmt.Errorf("%s: the limit is %d ports", port.Name, pipeline.MaxPorts)
		}
		p.slots[port.Name], p.before[slot], used[slot] = uint16(slot), p.slotCounters(uint16(slot)), true
	}
	return nil
}

// Activate takes the ports' traffic over from Linux. When it is called again,
// each port gets the path that a new Plane would give it.
func (p *Plane) Activate() error {
	p.ioMu.Lock()
	if p.active && p.xdp != nil {
		p.xdp.Reconsider()
	}
	p.active = true
	p.ioMu.Unlock()
	return p.SyncPorts()
}

// AddTap starts a tap, and returns the function that ends it. Meanwhile the
// packets that it may want do not take the shortcut.
func (p *Plane) AddTap(t *Tap) (remove func()) {
	change := func(edit func([]*Tap) []*Tap) {
		p.ioMu.Lock()
		defer p.ioMu.Unlock()
		p.taps = edit(slices.Clone(p.taps))
		for _, w := range p.workers {
			w.Do(func() { w.Taps = p.taps })
		}
		p.shortcut.SetTaps(p.taps)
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
		w.Do(func() {})
	}
}

// Close gives the ports back to Linux as they were, and stops the workers.
func (p *Plane) Close() {
	if p.unwatch != nil {
		p.unwatch()
	}
	p.ioMu.Lock()
	defer p.ioMu.Unlock()
	if p.xdp != nil {
		p.xdp.Close()
	}
	if p.queues != nil {
		p.queues.Close()
	}
	p.gate.Shut(nil)
	p.shortcut.Close()
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range p.workers {
		w.Stop()
	}
	p.workers = nil
}
