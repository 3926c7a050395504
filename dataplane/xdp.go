package dataplane

import (
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"

	"carom/bpf"
	"carom/internal/linux/netdev"
	"carom/internal/linux/xsk"
)

const (
	rxRingSize = 2048
	txRingSize = 1024
	// smallFrame is the frame size unless a port's MTU needs largeFrame,
	// which is a page, the most that the kernel allows.
	smallFrame, largeFrame = 2048, 4096
	// maxXDPMTU is what fits a page beside the headroom and the kernel's own
	// trailer, and so what drivers accept for single-buffer XDP.
	maxXDPMTU = 3498
)

// xdpEngine serves ports through AF_XDP sockets.
type xdpEngine struct {
	workers []*worker
	log     *slog.Logger
	pool    *framePool
	ports   [maxPorts]*xdpPort
	errors  portErrors
	lastID  uint16
	// dealt counts the queues given out, so that single-queue ports go to
	// different workers.
	dealt int
	// closedOverruns are those of sockets that are gone.
	closedOverruns uint64

	shortcut *shortcutState
	// shortcutErr is why this kernel cannot run it.
	shortcutErr error
	ownsCPUs    bool
	// leftPinned has, by slot, the interface that was down when its threads were to end.
	leftPinned [maxPorts]int
}

type xdpPort struct {
	name    string
	index   int
	slot    uint8
	id      uint16 // see framePool.lentTo
	device  *netdev.Device
	program *bpf.Program
	rules   bpf.Rules
	notes   []string
	// rxQueues and txQueues are the counts when the program was attached.
	rxQueues, txQueues int
	queues             []*xdpQueue
	steering           bool
	announced          bool // in the log
	shortcut           portShortcut
}

func (e *xdpEngine) sync(s *snapshot, active bool) {
	for slot, open := range e.ports {
		if want := s.ports[slot]; open != nil && (want == nil || !want.Up || want.Index != open.index || want.MTU > maxXDPMTU || open.queuesChanged()) {
			e.closePort(open)
		}
	}
	var failed [maxPorts]error
	for _, slot := range s.slots {
		if want := s.ports[slot]; e.ports[slot] == nil && want.Index != 0 && want.Up {
			e.ports[slot], failed[slot] = attachPort(want)
		}
	}
	poolErr := e.sizePool(s)
	for _, slot := range s.slots {
		if p := e.ports[slot]; p != nil {
			if failed[slot] = poolErr; poolErr == nil {
				failed[slot] = e.serve(p, s, active)
			}
			if failed[slot] != nil {
				e.closePort(p)
			}
		}
	}
	e.errors.update(s, &failed)
	e.syncShortcut()
	for _, p := range e.ports {
		if p != nil && p.steering && !p.announced {
			var status PortStatus
			e.status(p.slot, &status)
			e.log.Info("port open", "interface", p.name, "mode", status.Mode, "zero_copy", status.ZeroCopy, "shortcut", status.Shortcut,
				"queues", len(p.queues), "notes", strings.Join(status.Notes, "; "))
			p.announced = true
		}
	}
}

func attachPort(want *port) (*xdpPort, error) {
	const advice = `; dataplane.mode = "nfqueue" works without XDP`
	if want.MTU > maxXDPMTU {
		return nil, fmt.Errorf("its MTU of %d is above the limit of %d for AF_XDP%s", want.MTU, maxXDPMTU, advice)
	}
	if want.NoLinkLayer {
		return nil, fmt.Errorf("it is not an Ethernet interface%s", advice)
	}
	p := &xdpPort{name: want.Name, index: want.Index, slot: want.slot, shortcut: portShortcut{whyNot: "the port is not in service yet"}}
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

func (p *xdpPort) queuesChanged() bool {
	rx, tx, err := p.device.Queues()
	return err == nil && (rx != p.rxQueues || tx != p.txQueues)
}

func (p *xdpPort) ringSize() int {
	if p.rxQueues > 8 {
		return rxRingSize / 2
	}
	return rxRingSize
}

// sizePool replaces the frames if the ports need more or larger ones. That
// rebinds every socket, so the pool is made with room to spare.
func (e *xdpEngine) sizePool(s *snapshot) (err error) {
	frames, frameSize := len(e.workers)*cacheFrames+txRingSize, smallFrame
	for slot, p := range e.ports {
		if p != nil {
			frames += p.rxQueues * (p.ringSize() + txRingSize/2)
			if s.ports[slot].MTU > smallFrame-xsk.Headroom-ethLen {
				frameSize = largeFrame
			}
		}
	}
	if e.pool != nil && len(e.pool.lentTo) >= frames && e.pool.frameSize >= frameSize {
		return nil
	}
	e.freePool()
	if e.pool, err = newFramePool(frames+max(frames/4, 3*rxRingSize), frameSize); err == nil {
		e.deal()
	}
	return err
}

func (e *xdpEngine) freePool() {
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
	pool.array.Free()
}

// serve brings an attached port into service and keeps its rules current.
func (e *xdpEngine) serve(p *xdpPort, s *snapshot, active bool) error {
	if p.queues == nil {
		if err := e.bind(p); err != nil {
			return err
		}
	}
	for _, q := range p.queues {
		q.CheckBusyPoll()
	}
	if rules := s.rules(s.ports[p.slot]); !reflect.DeepEqual(rules, p.rules) {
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

// rules says what on a port is Linux's.
func (s *snapshot) rules(on *port) bpf.Rules {
	r := bpf.Rules{MAC: on.MAC, Local: s.Local, Beyond: s.Beyond}
	for _, p := range s.Ports {
		r.Routed = append(r.Routed, p.Addrs...)
	}
	if s.Fabric != nil {
		r.Tunnel = s.Fabric.Address
	}
	return r
}

func (e *xdpEngine) bind(p *xdpPort) error {
	sockets, err := xsk.Open(xsk.Config{
		Ifindex: p.index, Queues: p.rxQueues, Memory: e.pool.memory, FrameSize: e.pool.frameSize,
		RxSize: p.ringSize(), TxSize: txRingSize, BusyPollBudget: batchSize,
	})
	if err != nil {
		return err
	}
	p.shortcut.tuned = false // the queues are dealt anew
	for e.lastID++; e.lastID == 0 || slices.ContainsFunc(e.ports[:], func(o *xdpPort) bool { return o != nil && o.id == e.lastID }); {
		e.lastID++
	}
	p.id = e.lastID
	senders := min(p.rxQueues, p.txQueues)
	for i, s := range sockets {
		p.queues = append(p.queues, &xdpQueue{
			Socket: s, port: p, worker: (e.dealt + i) % len(e.workers), quiet: quietPolls, shared: senders < len(e.workers),
		})
	}
	e.dealt += len(sockets)
	e.deal()
	return nil
}

// deal gives each worker its queues as they are now, with full fill rings.
func (e *xdpEngine) deal() {
	for i, w := range e.workers {
		io := &xdpIO{}
		for _, p := range e.ports {
			if p == nil || p.queues == nil {
				continue
			}
			senders := p.queues[:min(len(p.queues), p.txQueues)]
			own := slices.IndexFunc(senders, func(q *xdpQueue) bool { return q.worker == i })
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
		w.do(func() {
			if w.io = nil; w.frames.framePool != e.pool {
				w.frames = frameCache{framePool: e.pool, free: make([]uint64, 0, 8*cacheFrames)}
			}
			if e.pool != nil {
				w.io = io
				for _, q := range io.rx {
					q.refill(&w.frames)
				}
			}
		})
	}
}

func (e *xdpEngine) unbind(p *xdpPort) {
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
	e.pool.recover(p.id)
}

func (e *xdpEngine) closePort(p *xdpPort) {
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

func (e *xdpEngine) status(slot uint8, status *PortStatus) {
	p := e.ports[slot]
	if status.Error = e.errors.text[slot]; p == nil || p.queues == nil {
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
		status.Queues = append(status.Queues, QueueStatus{q.worker, q.received.load(), q.Dropped()})
	}
}

func (e *xdpEngine) overruns() uint64 {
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

func (e *xdpEngine) close() {
	for _, p := range e.ports {
		if p != nil {
			e.closePort(p)
		}
	}
	e.freePool()
}

// portErrors remembers why each port is not open, and logs each new cause.
type portErrors struct {
	log  *slog.Logger
	text [maxPorts]string
}

func (e *portErrors) update(s *snapshot, failed *[maxPorts]error) {
	for slot, err := range failed {
		if err == nil {
			e.text[slot] = ""
		} else if err.Error() != e.text[slot] {
			e.text[slot] = err.Error()
			e.log.Error("port failed", "interface", s.ports[slot].Name, "error", err)
		}
	}
}
