package afxdp

import (
	"cmp"
	"slices"
	"sync"

	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/shortcut"
	"carom/dataplane/internal/worker"
	"carom/internal/api/planeview"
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
	cpus     uint16 // see transmitCPUs
	tuning   tuning
	// unpinned is why it does not receive on its workers' CPUs, though it should.
	unpinned error
}

// SyncShortcut turns the shortcut on for each port that gains by it.
func (e *Engine) SyncShortcut() {
	var open []*port
	var outputs []shortcut.Port
	for _, p := range e.attached() {
		if p.steering && p.up {
			var takes bool
			p.shortcut.cpus = p.transmitCPUs()
			takes, p.shortcut.refusing = e.Shortcut.Takes(p.place())
			if open = append(open, p); takes && p.whyGeneric == "" {
				outputs = append(outputs, p.place())
			}
		}
	}
	// The kernel takes a tenth of a second to verify each port's program.
	var prepared sync.WaitGroup
	reasons := make([]string, len(open))
	for i, p := range open {
		prepared.Go(func() {
			objection := e.Shortcut.Objection(p.slot)
			reasons[i] = cmp.Or(objection, e.prepareShortcut(p, len(outputs), objection == ""))
		})
	}
	prepared.Wait()
	var from [pipeline.MaxPorts]bool
	for i, p := range open {
		why := reasons[i]
		from[p.slot] = why == ""
		if p.announced && (why == "") != (p.shortcut.whyNot == "") {
			e.Log.Info("shortcut changed", "interface", p.name, "on", why == "", "reason", why)
		}
		p.shortcut.whyNot = why
		// Few packets leave by the port that they came in on, unless there is no other.
		// Under overload, a port that is tuned for the shortcut leaves its worker little time.
		e.tune(p, why == "" && !e.Shortcut.FeedsWorkers() && (len(open) == 1 || slices.ContainsFunc(outputs, func(o shortcut.Port) bool { return o != p.place() })))
	}
	e.Shortcut.Connect(from, outputs)
}

func (p *port) place() shortcut.Port {
	return shortcut.Port{Index: p.index, Slot: p.slot, CPUs: p.shortcut.cpus, Jumbo: p.jumbo, AsksForTags: p.asksForTags()}
}

// transmitCPUs returns on how many CPUs, from the first, a port surely takes
// frames from XDP, or 0 for all.
func (p *port) transmitCPUs() uint16 {
	if p.traits.SendsOnAnyCPU {
		return 0
	}
	return uint16(p.txQueues)
}

// prepareShortcut returns why a port cannot take the shortcut, or "". With load,
// it gives the port the program.
func (e *Engine) prepareShortcut(p *port, outputs int, load bool) string {
	if p.whyGeneric != "" {
		return "it needs native XDP"
	}
	if e.Keeper.Wanted() {
		_ = e.loadShortcut(p) // whyNotNonstop tells of a failure
	}
	switch {
	case p.zeroCopy():
		return "zero-copy is faster"
	case outputs == 0 && e.Shortcut.Err() == nil:
		return "no port sends frames from XDP; a veth does if its peer has GRO on, or an XDP program"
	case !load:
		return ""
	}
	if err := e.loadShortcut(p); err != nil {
		return err.Error()
	}
	return ""
}

func (e *Engine) loadShortcut(p *port) error {
	if err := e.Shortcut.Open(); err != nil {
		return err
	}
	if !p.shortcut.loaded && p.shortcut.refused == nil {
		p.shortcut.refused = e.Shortcut.Install(p.program, p.place())
		p.shortcut.loaded = p.shortcut.refused == nil
	}
	return cmp.Or(p.shortcut.refused, e.Shortcut.Err())
}

// tuning is what a port's receive work is set up for.
type tuning uint8

const (
	untuned tuning = iota
	forBatches
	forPromptness
	forShortcut
)

func (e *Engine) tune(p *port, takesShortcut bool) {
	s, want := &p.shortcut, forBatches
	if p.prompt {
		want = forPromptness
	} else if takesShortcut {
		want = forShortcut
	}
	if s.tuning == want && !p.device.LostThreads() {
		return
	}
	s.tuning, s.unpinned = want, nil
	if want == forShortcut && e.OwnsCPUs && p.device.Driver() == "veth" {
		var cpus []int
		for _, q := range p.queues {
			cpus = append(cpus, e.Workers[q.worker].CPU)
		}
		s.unpinned = p.device.PinReceive(cpus, worker.Nice)
	} else if p.device.ResetReceive(); want == forBatches {
		_ = p.device.DeferInterrupts() // it only adds speed: through busy polling, or else through larger batches
	}
}

func (s portShortcut) describe(status *planeview.PortStatus) {
	if status.Shortcut = s.whyNot == ""; !status.Shortcut && !status.ZeroCopy {
		status.Notes = append(status.Notes, "no shortcut: "+s.whyNot)
	} else if s.unpinned != nil {
		status.Notes = append(status.Notes, "the shortcut runs on the sender's CPU: "+s.unpinned.Error())
	}
	if s.refusing {
		status.Notes = append(status.Notes, "it refused frames from XDP, so the workers send its packets until a link changes")
	}
}
