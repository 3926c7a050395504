// Package afxdp gets frames in and out through XDP programs and AF_XDP sockets.
package afxdp

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"

	"carom/bpf"
	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/shortcut"
	"carom/dataplane/internal/worker"
	"carom/internal/api/planeview"
	"carom/internal/linux/netdev"
	"carom/internal/linux/pinned"
	"carom/internal/linux/xsk"
)

// Options connect an Engine to the rest of the dataplane.
type Options struct {
	Workers  []*worker.Worker
	Shortcut *shortcut.Mirror
	Keeper   *pinned.Keeper
	// OwnsCPUs lets it move the shortcut's work on veth to the workers' CPUs.
	OwnsCPUs bool
	// Alternative returns why the ports that XDP cannot serve have no other path, or nil.
	Alternative func() error
	// Closing is called before a port loses its program.
	Closing func(s *pipeline.Snapshot, name string)
	Log     *slog.Logger
}

// Engine serves ports through AF_XDP sockets.
type Engine struct {
	Options
	ports     [pipeline.MaxPorts]*port
	fallbacks [pipeline.MaxPorts]fallback
	errors    worker.PortErrors
	umems     []*umem
	jumbos    *frames.Pool // nil until a port needs it
	back      *wayBack
	// backErr is why there is no way back to Linux, though packets need one.
	backErr error
	lastID  uint16
	active  bool
	// dealt counts the queues given out, so that single-queue ports go to
	// different workers.
	dealt int
	// overruns and tooLong are the losses of sockets that are gone.
	overruns, tooLong uint64
	// unjudged is what programs that are gone have dropped.
	unjudged uint64
	// synced is the snapshot of the Sync in progress, or nil.
	synced *pipeline.Snapshot
}

// New returns an engine without ports.
func New(options Options) *Engine {
	return &Engine{Options: options, errors: worker.PortErrors{Log: options.Log}}
}

// Sync opens and closes ports to match a snapshot. They take traffic away from
// Linux only if active.
func (e *Engine) Sync(s *pipeline.Snapshot, active bool) {
	var failed [pipeline.MaxPorts]error
	e.active, e.synced = active, s
	defer func() { e.synced = nil }()
	for slot, want := range &s.BySlot {
		if !e.fallbacks[slot].appliesTo(want) {
			e.fallbacks[slot] = fallback{}
		}
		if p := e.ports[slot]; p != nil {
			e.followLosses(p, want)
		}
		if p := e.ports[slot]; p != nil && !p.stillRight(want, e.fallbacks[slot]) {
			e.closePort(p)
		}
		if e.ports[slot] == nil && want != nil && want.Stack == nil && want.Index != 0 && want.Up && !e.Unfit(want.Slot) {
			failed[slot] = e.open(want)
		}
		if p := e.ports[slot]; p != nil {
			e.review(p, want, s)
		}
	}
	e.syncWayBack(s)
	for _, p := range e.attached() {
		failed[p.slot] = e.serve(p, s, active)
		if failed[p.slot] != nil {
			e.closePort(p)
		}
	}
	e.freeUnused()
	e.errors.Update(s, &failed)
	e.SyncShortcut()
	e.syncNonstop()
	for _, p := range e.attached() {
		if p.steering && !p.announced {
			var status planeview.PortStatus
			e.Status(p.slot, &status)
			e.Log.Info("port open", "interface", p.name, "mode", status.Mode, "zero_copy", status.ZeroCopy, "shortcut", status.Shortcut,
				"queues", len(p.queues), "notes", strings.Join(status.Notes, "; "))
			p.announced = true
		}
	}
}

// attached lists the ports that have a program.
func (e *Engine) attached() []*port {
	var list []*port
	for _, p := range &e.ports {
		if p != nil {
			list = append(list, p)
		}
	}
	return list
}

func (e *Engine) open(want *pipeline.Interface) error {
	giveUp := func(why string) error { return e.fallBack(want, noXDP, why) }
	if why := impossible(want.Port); why != "" {
		return giveUp(why)
	}
	device, err := netdev.Open(want.Name)
	if err != nil {
		return err
	}
	if why := stacked(device); why != "" && giveUp(why) == nil {
		device.Close()
		return nil
	}
	p := &port{
		name: want.Name, index: want.Index, slot: want.Slot, mtu: want.MTU, jumbo: isJumbo(want.Port),
		device: device, askedGeneric: e.fallbacks[want.Slot].whyNot(genericMode),
	}
	p.nonstop.inherited = e.inheritance(want.Index)
	if err := p.attach(giveUp); err != nil {
		device.Restore()
		if errors.Is(err, errGivenUp) {
			return nil
		}
		return fmt.Errorf(`%w; dataplane.mode = "nfqueue" works without XDP`, err)
	}
	e.ports[want.Slot] = p
	return nil
}

// followLosses moves a port to a slower path if its driver loses frames.
func (e *Engine) followLosses(p *port, want *pipeline.Interface) {
	p.loss = nil
	if why := p.lossNow(); why != "" && want != nil && want.Index == p.index {
		p.loss = e.fallBackAfterLoss(p, want, why)
	}
}

// review moves a port off XDP once that cannot serve it rightly. It otherwise
// keeps the program, because attaching resets many links, and keeps the sockets
// as long as they fit.
func (e *Engine) review(p *port, want *pipeline.Interface, s *pipeline.Snapshot) {
	if rx, tx, err := p.device.Queues(); err == nil {
		if p.queues != nil && (rx != p.rxQueues || tx != p.txQueues || !e.socketsFit(p, want)) {
			e.unbind(p)
		}
		p.rxQueues, p.txQueues = rx, tx
	}
	p.updateDrops()
	p.up, p.prompt, p.flaw = want.Up && p.rxQueues > 0, want.Prompt, nil
	if why := p.flawNow(want.Trunk, len(s.Claims) > 0); why != "" && p.up {
		p.flaw = e.fallBack(want, noXDP, why)
		if p.flaw == nil {
			e.closePort(p)
		}
	}
}

func (e *Engine) socketsFit(p *port, want *pipeline.Interface) bool {
	// Unbinding a port that is down frees its frames, and lets the user lower its queue count.
	if !want.Up && !p.zeroCopy() {
		return false
	}
	if p.demand.staggered && !xsk.FitsStaggered(want.MTU) {
		return false
	}
	return xsk.FrameSizeFor(want.MTU, p.traits.RoundsToKiB) <= p.umem.frameSize() && p.askedCopy == e.whyCopy(p)
}

// serve brings an attached port into service and keeps its rules current.
func (e *Engine) serve(p *port, s *pipeline.Snapshot, active bool) error {
	if p.queues == nil && p.up {
		if err := e.bind(p, s); err != nil {
			return err
		}
	}
	for _, q := range p.queues {
		q.CheckBusyPoll()
	}
	rules := rulesFor(s.BySlot[p.slot], s, p.device.TakesOnly)
	if p.whyGeneric != "" {
		rules.GivenBack = givenBack
	}
	if rules.Connections != p.rules.Connections || !reflect.DeepEqual(rules, p.rules) {
		if err := p.program.SetRules(rules); err != nil {
			return err
		}
		p.rules = rules
		p.guarded = slices.ContainsFunc(rules.Ports, func(port bpf.Port) bool { return port.Caution != 0 })
	}
	if active && !p.steering && p.queues != nil {
		for i, q := range p.queues {
			if err := p.program.SetSocket(i, q.FD); err != nil {
				return err
			}
			if earlier := p.nonstop.inherited; earlier != nil {
				if err := earlier.SetSocket(i, q.FD); err != nil {
					return err
				}
			}
		}
		p.steering, p.announced = true, false
	}
	return nil
}

func (e *Engine) closePort(p *port) {
	if e.synced != nil {
		e.Closing(e.synced, p.name)
	}
	e.unjudged += p.arrivals().Unjudged
	p.samples.close()
	if p.steering {
		e.Log.Info("port closed", "interface", p.name)
	}
	// A program that stays needs the device as it is.
	stays := p.nonstop.inherited != nil && e.Keeper.Holding() || p.nonstop.pinned && e.Keeper.Left()
	if !stays {
		p.device.ResetReceive()
	}
	// Without a program, a zero-copy driver lets go of its queues with no further reset.
	e.release(p)
	if e.unbind(p); stays {
		p.device.Close()
	} else {
		p.device.Restore()
	}
	e.ports[p.slot] = nil
}

// Status fills in how a slot's port is served.
func (e *Engine) Status(slot uint16, status *planeview.PortStatus) {
	status.Error = e.errors.Text[slot]
	status.Problems = e.fallbacks[slot].problems()
	if e.Unfit(slot) {
		status.Notes = []string{"no XDP: " + e.fallbacks[slot].why}
	}
	p := e.ports[slot]
	if p == nil || p.queues == nil || !p.up {
		return
	}
	p.describe(status)
	if p.umem != e.umems[0] {
		status.Notes = append(status.Notes, "its frames lie apart from those of earlier ports, so traffic between them is copied until a restart")
	}
	if cost := p.takeoverCost(); cost != "" && e.Keeper.Wanted() {
		status.Notes = append(status.Notes, cost)
	}
	if p.guarded && e.Keeper.Wanted() {
		status.Notes = append(status.Notes, "without the process, it drops packets with IPv4 options or IPv6 extension headers, "+
			"which XDP cannot judge; fragments are judged")
	}
	if e.backErr != nil {
		status.Problems = append(status.Problems, "packets that Linux should forward are dropped: "+e.backErr.Error()+
			`; mend that, or set dataplane.mode = "nfqueue" and restart`)
	}
}

// AddLosses adds the packets that were lost on their way to the workers.
func (e *Engine) AddLosses(drops map[string]uint64) {
	overruns, tooLong, unjudged := e.overruns, e.tooLong, e.unjudged
	for _, p := range e.attached() {
		unjudged += p.arrivals().Unjudged
		for _, q := range p.queues {
			o, t := q.Dropped()
			overruns, tooLong = overruns+o, tooLong+t
		}
	}
	drops[pipeline.DropRxOverrun.String()] += overruns
	drops[pipeline.DropRxTooLong.String()] += tooLong
	drops[pipeline.DropRxUnjudged.String()] += unjudged
}

// Close gives the ports back to Linux.
func (e *Engine) Close() {
	for _, p := range e.attached() {
		e.closePort(p)
	}
	e.closeWayBack()
	if e.freeUnused(); e.jumbos != nil {
		e.free(e.jumbos)
		e.jumbos = nil
	}
}
