package nfqueue

import (
	"carom/dataplane/internal/pipeline"
	"carom/internal/linux/netdev"
)

// The kernel queues packets at a higher priority than any process. In a flood it would leave a worker
// on the same CPU no time, and most of what it queued would be lost. So each port's receive work gets
// kernel threads, which yield to the workers. The surplus is then dropped by the NIC, at no cost.

// threadReceive does that for the ports that the engine serves, and undoes it for any others.
func (e *Engine) threadReceive(s *pipeline.Snapshot) {
	served := map[int]string{}
	for _, slot := range s.Slots {
		// A VLAN, a bond or a macvlan has no receive work of its own.
		if port := s.BySlot[slot]; e.open[slot] && port.Stack == nil {
			served[port.Index] = port.Name
		}
	}
	for index, device := range e.threaded {
		if served[index] == "" || device != nil && device.LostThreads() {
			e.unthread(index)
		}
	}
	for index, name := range served {
		if _, tried := e.threaded[index]; !tried {
			e.threaded[index] = e.thread(name)
		}
	}
}

// thread returns nil if a port cannot have threads. That only costs speed.
func (e *Engine) thread(name string) *netdev.Device {
	device, err := netdev.Open(name)
	if err != nil {
		return nil
	}
	var cpus []int
	switch {
	case !device.Polls():
	case device.IsHardware():
		err = device.ThreadReceive()
	case e.OwnsCPUs: // a veth has no interrupt that would keep its work to a CPU
		for _, w := range e.workers {
			cpus = append(cpus, w.CPU)
		}
		err = device.PinReceive(cpus, 0)
	}
	if err != nil || !device.Pinned {
		device.Close()
		return nil
	}
	return device
}

func (e *Engine) unthread(index int) {
	if device := e.threaded[index]; device != nil {
		device.ResetReceive()
		device.Close()
	}
	delete(e.threaded, index)
}
