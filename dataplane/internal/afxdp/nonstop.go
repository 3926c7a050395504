package afxdp

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"carom/internal/linux/cpupin"
	"carom/internal/linux/pinned"
)

// portNonstop is how a port stands with forwarding that outlasts the process.
type portNonstop struct {
	// inherited is set while an earlier run's program is attached, and ours waits.
	inherited *pinned.Port
	pinned    bool
}

// inheritance returns the earlier run's program on an interface, or nil.
func (e *Engine) inheritance(ifindex int) *pinned.Port {
	all := e.Keeper.Inherited()
	if at := slices.IndexFunc(all, func(p *pinned.Port) bool { return p.Ifindex == ifindex && p.Link != nil }); at >= 0 {
		return all[at]
	}
	return nil
}

// syncNonstop takes over from an earlier run once the hold has ended, and pins or unpins the programs.
func (e *Engine) syncNonstop() {
	if !e.active || e.Keeper.Left() {
		return
	}
	holding, wanted, reasons := e.Keeper.Holding(), e.Keeper.Wanted(), map[string]error{}
	for _, p := range e.attached() {
		n, why := &p.nonstop, e.whyNotNonstop(p)
		if n.inherited != nil && holding {
			reasons[p.name] = cmp.Or(e.Keeper.Repin(n.inherited), why)
			continue
		}
		l, program, maps := p.program.Parts()
		if n.inherited != nil {
			l = n.inherited.Link
		}
		if keep := wanted && p.shortcut.loaded; keep && (!n.pinned || !e.Keeper.IsPinned(p.index, program)) {
			err := e.Keeper.Pin(pinned.Attachment{Ifindex: p.index, Link: l, Program: program, Maps: maps})
			n.pinned, why = err == nil, cmp.Or(err, why)
		} else if !keep && n.pinned {
			e.Keeper.Unpin(p.index)
			n.pinned = false
		}
		reasons[p.name] = why
		if n.inherited == nil {
			continue
		}
		if err := p.program.TakeOver(l); err != nil {
			e.Log.Warn("cannot replace the earlier run's program in place, so the port is attached anew", "interface", p.name, "error", err)
			e.closePort(p)
			continue
		}
		e.Keeper.Succeeded(n.inherited, l, n.pinned)
		n.inherited = nil
	}
	if !holding {
		e.Keeper.Sweep()
	}
	e.Keeper.Report(reasons)
}

// whyNotNonstop returns which of a port's traffic would stop with the process, or nil.
func (e *Engine) whyNotNonstop(p *port) error {
	takes, _ := e.Shortcut.Takes(p.place())
	beyond := e.Shortcut.Beyond(p.slot)
	switch {
	case p.whyGeneric != "":
		return errors.New("it needs native XDP")
	case !p.up:
		return nil
	case !p.shortcut.loaded || e.Shortcut.Err() != nil:
		return cmp.Or(p.shortcut.refused, e.Shortcut.Err(), errors.New(p.shortcut.whyNot))
	case beyond != "":
		return errors.New(beyond)
	case !takes:
		return errors.New("it sends no frames from XDP; a veth does if its peer has GRO on, or an XDP program")
	case p.jumbo:
		return fmt.Errorf("jumbo frames need the workers: only an MTU up to %d is sure to fit one buffer", jumboFrom)
	case p.shortcut.cpus != 0 && int(p.shortcut.cpus) < cpupin.Span():
		return fmt.Errorf("it may take frames from XDP only on CPUs below %d: give it a queue for each CPU with `ethtool -L`", p.shortcut.cpus)
	}
	return nil
}

// takeoverCost says what the driver resets when one run follows another, or returns "".
func (p *port) takeoverCost() string {
	switch {
	case p.traits.ProgramResetsLink:
		return "a takeover resets the link, because the driver does so for every new program"
	case p.zeroCopy() && p.traits.BindResets != "":
		return fmt.Sprintf("a restart loses packets, because the driver resets %s when a zero-copy socket closes or binds", p.traits.BindResets)
	}
	return ""
}

// release lets go of a port's program, which stays attached only if the router leaves it so.
func (e *Engine) release(p *port) {
	if l, _, _ := p.program.Parts(); l != nil && !e.Keeper.Left() {
		if p.nonstop.pinned {
			e.Keeper.Unpin(p.index)
		}
		_ = l.Detach() // a pin that was removed lets go of it only some time later
	}
	p.program.Close()
}
