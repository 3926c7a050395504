package dataplane

import (
	"cmp"
	"slices"

	"github.com/cilium/ebpf"

	"carom/dataplane/internal/shortcut"
)

// portShortcut is how a port stands with the shortcut.
type portShortcut struct {
	// whyNot is "" while the port takes it.
	whyNot string
	// loaded means that the port runs its program, and refused that it cannot.
	loaded  bool
	refused error
	// refusing means that the port takes no frames from XDP, though it claims to.
	refusing bool
	// favoured means that the port is tuned for the shortcut, if it is tuned.
	tuned, favoured bool
	// unpinned is why it does not receive on its workers' CPUs, though it should.
	unpinned error
}

// syncShortcut turns the shortcut on for each port that gains by it.
func (e *xdpEngine) syncShortcut() {
	c := e.shortcut
	c.mu.Lock()
	objection := c.snapshot.objection()
	var open, outputs []*xdpPort
	for _, p := range e.ports {
		if p != nil && p.steering {
			p.shortcut.refusing = c.to[p.index] && c.kernel.Refusing(p.slot)
			if open = append(open, p); c.targets[p.index] && p.program.WhyGeneric == "" && !p.shortcut.refusing {
				outputs = append(outputs, p)
			}
		}
	}
	c.mu.Unlock()
	var from [maxPorts]bool
	for _, p := range open {
		why := cmp.Or(objection, e.prepareShortcut(p, len(outputs), objection == ""))
		from[p.slot] = why == ""
		if p.announced && (why == "") != (p.shortcut.whyNot == "") {
			e.log.Info("shortcut changed", "interface", p.name, "on", why == "", "reason", why)
		}
		p.shortcut.whyNot = why
		// Few packets leave by the port that they came in on, unless there is no other.
		e.tune(p, why == "" && (len(open) == 1 || slices.ContainsFunc(outputs, func(o *xdpPort) bool { return o != p })))
	}
	e.applyShortcut(from, outputs)
}

// prepareShortcut returns why a port cannot take the shortcut, or "". With load,
// it gives the port the program.
func (e *xdpEngine) prepareShortcut(p *xdpPort, outputs int, load bool) string {
	switch {
	case p.program.WhyGeneric != "":
		return "it needs native XDP"
	case p.queues[0].WhyCopy == "":
		return "zero-copy is faster"
	case outputs == 0 && e.shortcutErr == nil:
		return "no port sends frames from XDP; a veth does if its peer has GRO on, or an XDP program"
	case !load:
		return ""
	}
	c := e.shortcut
	if c.kernel == nil && e.shortcutErr == nil {
		var kernel *shortcut.Shortcut
		kernel, e.shortcutErr = shortcut.Open()
		c.change(func() { c.kernel, c.to = kernel, map[int]bool{} })
	}
	if e.shortcutErr != nil {
		return e.shortcutErr.Error()
	}
	if !p.shortcut.loaded && p.shortcut.refused == nil {
		p.shortcut.refused = p.program.Replace(func(maps map[string]*ebpf.Map) (*ebpf.Program, error) {
			if p.program.SeesStrippedTags {
				return c.kernel.Program(maps, p.slot, p.index)
			}
			return c.kernel.Program(maps, p.slot, 0)
		})
		p.shortcut.loaded = p.shortcut.refused == nil
	}
	if err := cmp.Or(p.shortcut.refused, c.kernel.Err()); err != nil {
		return err.Error()
	}
	return ""
}

func (e *xdpEngine) applyShortcut(from [maxPorts]bool, outputs []*xdpPort) {
	c := e.shortcut
	if c.kernel == nil {
		return
	}
	c.mu.Lock()
	for _, p := range outputs {
		if c.targets[p.index] && !c.to[p.index] && c.kernel.Allow(p.index, p.slot) == nil {
			c.to[p.index] = true
		}
	}
	before := c.table
	c.copyTable()
	changed := c.table != before || c.from != from
	c.mu.Unlock()
	if changed {
		c.change(func() { c.from = from })
	}
}

// leaveShortcut is for a port that closes.
func (e *xdpEngine) leaveShortcut(p *xdpPort) {
	c := e.shortcut
	c.change(func() {
		c.forbid(p.index)
		c.from[p.slot] = false
	})
	if p.device.ResetReceive(); p.device.Pinned {
		e.leftPinned[p.slot] = p.index
	}
}

// tune sets a port's receive work up for the shortcut, or for the workers.
func (e *xdpEngine) tune(p *xdpPort, forShortcut bool) {
	s := &p.shortcut
	if s.tuned && s.favoured == forShortcut && !p.device.LostThreads() {
		return
	}
	if !s.tuned && e.leftPinned[p.slot] == p.index {
		p.device.Pinned, e.leftPinned[p.slot] = true, 0
	}
	s.tuned, s.favoured, s.unpinned = true, forShortcut, nil
	p.device.ResetReceive()
	switch {
	case !forShortcut:
		_ = p.device.DeferInterrupts() // it only adds speed: through busy polling, or else through larger batches
	case e.ownsCPUs && p.device.Driver() == "veth":
		var cpus []int
		for _, q := range p.queues {
			cpus = append(cpus, e.workers[q.worker].cpu)
		}
		s.unpinned = p.device.PinReceive(cpus, workerNice)
	}
}

func (s portShortcut) describe(status *PortStatus) {
	if status.Shortcut = s.whyNot == ""; !status.Shortcut && !status.ZeroCopy {
		status.Notes = append(status.Notes, "no shortcut: "+s.whyNot)
	} else if s.unpinned != nil {
		status.Notes = append(status.Notes, "the shortcut runs on the sender's CPU: "+s.unpinned.Error())
	}
	if s.refusing {
		status.Notes = append(status.Notes, "it refused frames from XDP, so the workers send its packets until a link changes")
	}
}
