// Package afxdp gets frames in and out through XDP programs and AF_XDP sockets.
package afxdp

import (
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"

	"carom/bpf"
	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/shortcut"
	"carom/dataplane/internal/worker"
	"carom/internal/api/planeview"
	"carom/internal/linux/netdev"
	"carom/internal/linux/xsk"
)

const (
	rxRingSize = 2048
	txRingSize = 1024
	// largeFrame is a page, the most that the kernel allows.
	largeFrame = 4096
	// maxXDPMTU is what fits a page beside the headroom and the kernel's own
	// trailer, and so what drivers accept for single-buffer XDP.
	maxXDPMTU = 3498
)

// Engine serves ports through AF_XDP sockets.
type Engine struct {
	workers []*worker.Worker
	log     *slog.Logger
	pool    *frames.Pool
	ports   [pipeline.MaxPorts]*port
	errors  worker.PortErrors
	lastID  uint16
	// dealt counts the queues given out, so that single-queue ports go to
	// different workers.
	dealt int
	// closedOverruns are those of sockets that are gone.
	closedOverruns uint64

	shortcut *shortcut.Mirror
	ownsCPUs bool
	// leftPinned has, by slot, the interface that was down when its threads were to end.
	leftPinned [pipeline.MaxPorts]int
}

type port struct {
	name    string
	index   int
	slot    uint8
	id      uint16 // see frames.Pool.Lend
	device  *netdev.Device
	program *bpf.Program
	rules   bpf.Rules
	notes   []string
	// rxQueues and txQueues are the counts when the program was attached.
	rxQueues, txQueues int
	queues             []*queue
	steering           bool
	announced          bool // in the log
	shortcut           portShortcut
}

// New returns an engine without ports. ownsCPUs lets it move the shortcut's work on veth to the workers' CPUs.
func New(workers []*worker.Worker, mirror *shortcut.Mirror, ownsCPUs bool, log *slog.Logger) *Engine {
	return &Engine{workers: workers, log: log, errors: worker.PortErrors{Log: log}, shortcut: mirror, ownsCPUs: ownsCPUs}
}

func (e *Engine) Sync(s *pipeline.Snapshot, active bool) {
	for slot, open := range e.ports {
		if want := s.BySlot[slot]; open != nil && (want == nil || !want.Up || want.Index != open.index || want.MTU > maxXDPMTU || open.queuesChanged()) {
			e.closePort(open)
		}
	}
	var failed [pipeline.MaxPorts]error
	for _, slot := range s.Slots {
		if want := s.BySlot[slot]; e.ports[slot] == nil && want.Index != 0 && want.Up {
			e.ports[slot], failed[slot] = attachPort(want)
		}
	}
	poolErr := e.sizePool(s)
	for _, slot := range s.Slots {
		if p := e.ports[slot]; p != nil {
			if failed[slot] = poolErr; poolErr == nil {
				failed[slot] = e.serve(p, s, active)
			}
			if failed[slot] != nil {
				e.closePort(p)
			}
		}
	}
	e.errors.Update(s, &failed)
	e.SyncShortcut()
	for _, p := range e.ports {
		if p != nil && p.steering && !p.announced {
			var status planeview.PortStatus
			e.Status(p.slot, &status)
			e.log.Info("port open", "interface", p.name, "mode", status.Mode, "zero_copy", status.ZeroCopy, "shortcut", status.Shortcut,
				"queues", len(p.queues), "notes", strings.Join(status.Notes, "; "))
			p.announced = true
		}
	}
}

func attachPort(want *pipeline.Interface) (*port, error) {
	const advice = `; dataplane.mode = "nfqueue" works without XDP`
	if want.MTU > maxXDPMTU {
		return nil, fmt.Errorf("its MTU of %d is above the limit of %d for AF_XDP%s", want.MTU, maxXDPMTU, advice)
	}
	if want.NoLinkLayer {
		return nil, fmt.Errorf("it is not an Ethernet interface%s", advice)
	}
	p := &port{name: want.Name, index: want.Index, slot: want.Slot, shortcut: portShortcut{whyNot: "the port is not in service yet"}}
	var err error
	if p.device, err = netdev.Open(want.Name); err != nil {
		return nil, err
	}
	if p.program, err = bpf.Attach(want.Index); err != nil {
		p.device.Restore()
		return nil, fmt.Errorf("%w%s", err, advice)
	}
	// Some drivers add queues for XDP, so they are counted only now.
	if p.rxQueues, p.txQueues, err = p.device.Queues(); err != nil {
		p.program.Close()
		p.device.Restore()
		return nil, err
	}
	if p.program.WhyGeneric != "" {
		p.notes = append(p.notes, "generic mode: "+p.program.WhyGeneric)
		// These would merge frames beyond the MTU before XDP sees them.
		p.device.Disable("rx-gro", "rx-lro", "rx-gro-hw")
	}
	if !p.program.SeesStrippedTags || p.device.Driver() != "veth" {
		// A virtual device passes tags beside the frame whatever its features say.
		if !p.device.Disable("rx-vlan-hw-parse", "rx-vlan-stag-hw-parse") || !p.device.IsHardware() {
			p.notes = append(p.notes, "stripped VLAN tags are invisible here: send this port no tagged frames")
		}
	}
	return p, nil
}

func (p *port) queuesChanged() bool {
	rx, tx, err := p.device.Queues()
	return err == nil && (rx != p.rxQueues || tx != p.txQueues)
}

func (p *port) ringSize() int {
	if p.rxQueues > 8 {
		return rxRingSize / 2
	}
	return rxRingSize
}

// sizePool replaces the frames if the ports need more or larger ones. That
// rebinds every socket, so the pool is made with room to spare.
func (e *Engine) sizePool(s *pipeline.Snapshot) (err error) {
	count, frameSize := len(e.workers)*frames.CacheSize+txRingSize, frames.Small
	for slot, p := range e.ports {
		if p != nil {
			count += p.rxQueues * (p.ringSize() + txRingSize/2)
			if s.BySlot[slot].MTU > frames.Small-xsk.Headroom-packet.EthLen {
				frameSize = largeFrame
			}
		}
	}
	if e.pool != nil && e.pool.Len() >= count && e.pool.FrameSize >= frameSize {
		return nil
	}
	e.freePool()
	if e.pool, err = frames.NewPool(count+max(count/4, 3*rxRingSize), frameSize); err == nil {
		e.deal()
	}
	return err
}

func (e *Engine) freePool() {
	if e.pool == nil {
		return
	}
	for _, p := range e.ports {
		if p != nil {
			e.unbind(p)
		}
	}
	pool := e.pool
	e.pool = nil
	e.deal()
	pool.Free()
}

// serve brings an attached port into service and keeps its rules current.
func (e *Engine) serve(p *port, s *pipeline.Snapshot, active bool) error {
	if p.queues == nil {
		if err := e.bind(p); err != nil {
			return err
		}
	}
	for _, q := range p.queues {
		q.CheckBusyPoll()
	}
	if rules := rulesFor(s, s.BySlot[p.slot]); !reflect.DeepEqual(rules, p.rules) {
		if err := p.program.SetRules(rules); err != nil {
			return err
		}
		p.rules = rules
	}
	if active && !p.steering {
		for i, q := range p.queues {
			if err := p.program.SetSocket(i, q.FD); err != nil {
				return err
			}
		}
		p.steering, p.announced = true, false
	}
	return nil
}

// rulesFor says what on a port is Linux's.
func rulesFor(s *pipeline.Snapshot, on *pipeline.Interface) bpf.Rules {
	r := bpf.Rules{MAC: on.MAC, Local: s.Local, Beyond: s.Beyond, Routed: s.Subnets()}
	if s.Fabric != nil {
		r.Tunnel = s.Fabric.Address
	}
	return r
}

func (e *Engine) bind(p *port) error {
	sockets, err := xsk.Open(xsk.Config{
		Ifindex: p.index, Queues: p.rxQueues, Memory: e.pool.Memory, FrameSize: e.pool.FrameSize,
		RxSize: p.ringSize(), TxSize: txRingSize, BusyPollBudget: pipeline.BatchSize,
	})
	if err != nil {
		return err
	}
	p.shortcut.tuned = false // the queues are dealt anew
	for e.lastID++; e.lastID == 0 || slices.ContainsFunc(e.ports[:], func(o *port) bool { return o != nil && o.id == e.lastID }); {
		e.lastID++
	}
	p.id = e.lastID
	senders := min(p.rxQueues, p.txQueues)
	for i, s := range sockets {
		p.queues = append(p.queues, &queue{
			Socket: s, port: p, worker: (e.dealt + i) % len(e.workers), quiet: quietPolls, shared: senders < len(e.workers),
		})
	}
	e.dealt += len(sockets)
	e.deal()
	return nil
}

// deal gives each worker its queues as they are now, with full fill rings.
func (e *Engine) deal() {
	for i, w := range e.workers {
		io := &workerIO{}
		for _, p := range e.ports {
			if p == nil || p.queues == nil {
				continue
			}
			senders := p.queues[:min(len(p.queues), p.txQueues)]
			own := slices.IndexFunc(senders, func(q *queue) bool { return q.worker == i })
			if own < 0 {
				own = i % len(senders)
			}
			io.tx[p.slot] = senders[own]
			io.sending = append(io.sending, io.tx[p.slot])
			for _, q := range p.queues {
				if q.worker == i {
					io.rx = append(io.rx, q)
				}
			}
		}
		w.Do(func() {
			if w.IO = nil; w.Frames.Pool != e.pool {
				w.Frames = frames.NewCache(e.pool, 8*frames.CacheSize)
			}
			if e.pool != nil {
				w.IO = io
				for _, q := range io.rx {
					q.refill(&w.Frames)
				}
			}
		})
	}
}

func (e *Engine) unbind(p *port) {
	queues := p.queues
	if queues == nil {
		return
	}
	p.queues, p.steering = nil, false
	e.deal()
	for _, q := range queues {
		e.closedOverruns += q.Dropped() + uint64(q.Rx.Len())
		q.Close()
	}
	e.pool.Recover(p.id)
}

func (e *Engine) closePort(p *port) {
	if p.steering {
		e.log.Info("port closed", "interface", p.name)
	}
	e.leaveShortcut(p)
	// Detaching first makes a zero-copy driver let go of the frames.
	p.program.Close()
	e.unbind(p)
	p.device.Restore()
	e.ports[p.slot] = nil
}

func (e *Engine) Status(slot uint8, status *planeview.PortStatus) {
	p := e.ports[slot]
	if status.Error = e.errors.Text[slot]; p == nil || p.queues == nil {
		return
	}
	first := p.queues[0]
	status.Open, status.Mode, status.ZeroCopy, status.BusyPoll = true, "native", first.WhyCopy == "", first.BusyPoll.Load()
	if status.Notes = slices.Clone(p.notes); p.program.WhyGeneric != "" {
		status.Mode = "generic"
	}
	if !status.ZeroCopy {
		status.Notes = append(status.Notes, "copy mode: "+first.WhyCopy)
	}
	if !status.BusyPoll {
		status.Notes = append(status.Notes, "no busy polling: the kernel offers none for this queue")
	}
	p.shortcut.describe(status)
	for _, q := range p.queues {
		status.Queues = append(status.Queues, planeview.QueueStatus{Worker: q.worker, RxPackets: q.received.Load(), Overruns: q.Dropped()})
	}
}

func (e *Engine) Overruns() uint64 {
	total := e.closedOverruns
	for _, p := range e.ports {
		if p != nil {
			for _, q := range p.queues {
				total += q.Dropped()
			}
		}
	}
	return total
}

func (e *Engine) Close() {
	for _, p := range e.ports {
		if p != nil {
			e.closePort(p)
		}
	}
	e.freePool()
}
