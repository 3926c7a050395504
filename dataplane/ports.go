package dataplane

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"carom/dataplane/internal/pipeline"
)

// SyncPorts opens and closes ports to match the current State, and returns the
// errors of those that would not open. It should be called after each change
// of ports or addresses, and about once a second.
func (p *Plane) SyncPorts() error {
	p.ioMu.Lock()
	defer p.ioMu.Unlock()
	s := p.current.Load()
	if p.xdp != nil {
		p.xdp.Sync(s, p.active)
	}
	unfit := p.unfitWires(s)
	except := pipeline.Exceptions{Failed: map[string]bool{}, Unstacked: map[string]bool{}, Hold: p.options.Keeper.NewBlackholes()}
	for _, port := range s.Ports {
		if port.Stack != nil && (p.xdp == nil || slices.ContainsFunc(port.Stack.Wires, func(wire string) bool { return unfit[wire] })) {
			except.Unstacked[port.Name] = true
		}
	}
	isQueued := func(slot uint16) bool {
		port := s.BySlot[slot]
		return !port.WireOnly && (p.xdp == nil || unfit[port.Name] || except.Unstacked[port.Name])
	}
	for _, slot := range s.Slots {
		if p.queues.Serves(slot) && !isQueued(slot) {
			p.shutGate(s, s.BySlot[slot].Name)
		}
	}
	p.queues.Sync(s, p.active, isQueued)
	// In XDP mode the engine does this, once it has replaced the programs that it can.
	if keeper := p.options.Keeper; p.xdp == nil && p.active && !keeper.Holding() && !keeper.Left() {
		keeper.Sweep()
	}
	var errs []error
	statuses := p.describe(s)
	for _, port := range s.Ports {
		if text := statuses[port.Name].Error; text != "" {
			except.Failed[port.Name], errs = true, append(errs, fmt.Errorf("interface %s: %s", port.Name, text))
		}
	}
	if p.settle(s, except) && p.xdp != nil {
		p.xdp.Sync(p.current.Load(), p.active) // the wires carry other ports now
	}
	p.settleGate(s, statuses)
	return errors.Join(errs...)
}

func (p *Plane) unfitWires(s *pipeline.Snapshot) map[string]bool {
	unfit := map[string]bool{}
	for _, slot := range s.Slots {
		if p.xdp != nil && p.xdp.Unfit(slot) {
			unfit[s.BySlot[slot].Name] = true
		}
	}
	return unfit
}

// settle frees the slots that a synced snapshot lacks, and reports whether the exceptions have changed.
func (p *Plane) settle(synced *pipeline.Snapshot, except pipeline.Exceptions) (changed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	changed = !maps.Equal(except.Failed, p.except.Failed) || !maps.Equal(except.Unstacked, p.except.Unstacked) || except.Hold != p.except.Hold
	if changed {
		p.except = except
		p.publish(p.current.Load().State)
	}
	maps.DeleteFunc(p.slots, func(_ string, slot uint16) bool {
		return synced.BySlot[slot] == nil && p.current.Load().BySlot[slot] == nil
	})
	if p.bounces.AgePathMTUs() {
		signal(p.pathChanged)
	}
	return changed
}

// describe tells how each port is served. One on top of others is served as they are.
func (p *Plane) describe(s *pipeline.Snapshot) map[string]PortStatus {
	own, all := map[string]PortStatus{}, map[string]PortStatus{}
	for _, slot := range s.Slots {
		var status PortStatus
		if p.xdp != nil {
			p.xdp.Status(slot, &status)
		}
		p.queues.Status(slot, &status)
		own[s.BySlot[slot].Name] = status
	}
	for _, port := range s.Ports {
		status := own[port.Name]
		if port.Stack != nil && p.xdp != nil {
			status = stacked(port, status, func(wire string) PortStatus { return own[wire] })
		}
		if !port.WireOnly {
			all[port.Name] = status
		}
	}
	return all
}

// stacked adds to the status of a port that of its wires. The slowest decides its mode.
func stacked(port Port, status PortStatus, statusOf func(wire string) PortStatus) PortStatus {
	queued := status.Mode == string(NFQueue)
	for _, name := range port.Stack.Wires {
		wire := statusOf(name)
		for _, note := range wire.Notes {
			status.Notes = append(status.Notes, fmt.Sprintf("on %s, %s", name, note))
		}
		if queued {
			continue
		}
		for _, problem := range wire.Problems {
			status.Problems = append(status.Problems, fmt.Sprintf("on %s, %s", name, problem))
		}
		if wire.Error != "" {
			status.Error = fmt.Sprintf("on %s, %s", name, wire.Error)
		}
		if first := status.Mode == ""; wire.Mode != "" {
			status.Open = port.Up
			status.ZeroCopy, status.BusyPoll = wire.ZeroCopy && (first || status.ZeroCopy), wire.BusyPoll && (first || status.BusyPoll)
			if status.Shortcut = wire.Shortcut && (first || status.Shortcut); first || wire.Mode != "native" {
				status.Mode = wire.Mode
			}
		}
		if len(port.Stack.VLANs) == 0 {
			status.Queues = append(status.Queues, wire.Queues...)
		}
	}
	if !queued && len(port.Stack.Wires) > 1 {
		status.Notes = append(status.Notes, "traffic is on "+cmp.Or(strings.Join(port.Stack.Active, ", "), "no member"))
	}
	return status
}
