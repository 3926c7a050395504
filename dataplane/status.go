package dataplane

import "net/netip"

// PortStatus tells how a port is served.
type PortStatus struct {
	// Open reports whether workers serve the port. If not, Error says why,
	// unless the interface is just down or absent.
	Open  bool   `json:"open"`
	Error string `json:"error,omitempty"`
	// Mode is "native", "generic" or "nfqueue".
	Mode     string `json:"mode,omitempty"`
	ZeroCopy bool   `json:"zero_copy"`
	BusyPoll bool   `json:"busy_poll"`
	// Shortcut reports whether XDP forwards the port's ordinary packets itself.
	Shortcut bool `json:"shortcut"`
	// Notes explain each fallback from the fastest mode.
	Notes  []string      `json:"notes,omitempty"`
	Queues []QueueStatus `json:"queues,omitempty"`
	PortCounters
}

// QueueStatus is one receive queue of a port.
type QueueStatus struct {
	Worker    int    `json:"worker"`
	RxPackets uint64 `json:"rx_packets"`
	Overruns  uint64 `json:"overruns"`
}

// PortCounters count what was received and sent on a port, apart from Linux's own traffic.
type PortCounters struct {
	RxPackets uint64 `json:"rx_packets"`
	RxBytes   uint64 `json:"rx_bytes"`
	TxPackets uint64 `json:"tx_packets"`
	TxBytes   uint64 `json:"tx_bytes"`
}

func (p *Plane) slotCounters(slot uint8) (c PortCounters) {
	t := p.shortcut.tally(slot)
	c = PortCounters{t.Received.Packets, t.Received.Bytes, t.Sent.Packets, t.Sent.Bytes}
	for _, w := range p.workers {
		t := &w.counters.ports[slot]
		c.RxPackets += t.rxPackets.load()
		c.RxBytes += t.rxBytes.load()
		c.TxPackets += t.txPackets.load()
		c.TxBytes += t.txBytes.load()
	}
	return c
}

// Ports returns the status of each port, by name.
func (p *Plane) Ports() map[string]PortStatus {
	p.ioMu.Lock()
	defer p.ioMu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	s, all := p.current.Load(), map[string]PortStatus{}
	for _, slot := range s.slots {
		now, before := p.slotCounters(slot), p.before[slot]
		status := PortStatus{PortCounters: PortCounters{
			now.RxPackets - before.RxPackets, now.RxBytes - before.RxBytes,
			now.TxPackets - before.TxPackets, now.TxBytes - before.TxBytes,
		}}
		p.engine.status(slot, &status)
		all[s.ports[slot].Name] = status
	}
	return all
}

// Counters returns the totals of all workers.
func (p *Plane) Counters() Counters {
	p.ioMu.Lock()
	defer p.ioMu.Unlock()
	c := newCounters()
	for _, w := range p.workers {
		c.include(w.cpu, w.counters)
	}
	p.shortcut.count(&c)
	c.Drops[reasonNames[dropRxOverrun]] += p.engine.overruns()
	return c
}

// Bounces returns how many packets were sent by way of each intermediate.
func (p *Plane) Bounces() map[netip.Addr]uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	packets := map[netip.Addr]uint64{}
	for addr, stats := range p.bounces.byAddr {
		for i := range stats.packets {
			packets[addr] += stats.packets[i].load()
		}
	}
	return packets
}

// UsedNeighbors returns the hosts on attached subnets that were sent packets
// since the last call. The kernel cannot see that traffic, so it must be told
// to keep them fresh.
func (p *Plane) UsedNeighbors() (used []NextHop) {
	s := p.current.Load()
	used = p.shortcut.usedHosts()
	for i := range s.hosts {
		if h := &s.hosts[i]; h.mtu != 0 && h.used.Swap(false) {
			used = append(used, NextHop{s.ports[h.slot].Index, h.addr.Addr().Unmap()})
		}
	}
	return used
}
