package dataplane

import (
	"slices"

	"carom/dataplane/internal/pipeline"
	"carom/internal/traffic/abi"
)

// guardedPorts returns the names of the ports that Linux must not forward for unasked, among those that keep accepts.
func guardedPorts(s *pipeline.Snapshot, keep func(*pipeline.Interface) bool) (names []string) {
	if !slices.ContainsFunc(s.Ports, func(p Port) bool { return p.IPv4.LinuxForwards || p.IPv6.LinuxForwards }) {
		return nil
	}
	for _, slot := range s.Slots {
		if port := s.BySlot[slot]; !port.WireOnly && port.Receiver.Caution != abi.CautionNone && keep(port) {
			names = append(names, port.Name)
		}
	}
	return names
}

// shutGate must be called before an engine lets go of a port or a wire. The gate opens again at the end of SyncPorts.
func (p *Plane) shutGate(s *pipeline.Snapshot, name string) {
	affected := guardedPorts(s, func(port *pipeline.Interface) bool {
		return port.Name == name || port.Stack != nil && slices.Contains(port.Stack.Wires, name)
	})
	p.gate.Shut(append(affected, p.gate.ShutFor()...))
}

// settleGate leaves the gate shut for exactly the guarded ports that nothing judges.
func (p *Plane) settleGate(s *pipeline.Snapshot, statuses map[string]PortStatus) {
	p.gate.Shut(guardedPorts(s, func(port *pipeline.Interface) bool {
		status := statuses[port.Name]
		return (!p.active || !status.Open || status.Error != "") && !p.isHeld(port)
	}))
}

// isHeld reports whether an earlier run's programs still judge all of a port's traffic.
func (p *Plane) isHeld(port *pipeline.Interface) bool {
	if !port.Stacked {
		return p.options.Keeper.Holds(port.Index)
	}
	notHeld := func(wire *pipeline.Interface) bool { return !p.options.Keeper.Holds(wire.Index) }
	return len(port.Wires) > 0 && !slices.ContainsFunc(port.Wires, notHeld)
}
