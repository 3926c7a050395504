package dataplane

import (
	"sync"
	"sync/atomic"
	"unsafe"

	"carom/dataplane/internal/shortcut"
	"carom/fib"
	"carom/internal/tables/triecopy"
)

// shortcutState keeps the shortcut's routes equal to the workers'. The XDP
// engine decides which ports take it, in xdpshortcut.go.
type shortcutState struct {
	salt uint64

	mu       sync.Mutex
	kernel   *shortcut.Shortcut // nil until a port first takes it
	snapshot *snapshot
	// table is the one that keeps copies in kernel, if any.
	table triecopy.Source
	// from has the ports that take it, by slot, and to the interfaces that it sends on.
	from [maxPorts]bool
	to   map[int]bool
	// targets are the interfaces that it could send on.
	targets map[int]bool
	paused  bool
	// slots counts the slots, from 0, that may have a tally.
	slots int
}

// objection says why no packet can take the shortcut in this state, or is "".
func (s *snapshot) objection() string {
	_, copies := s.Table.(triecopy.Source)
	switch {
	case !s.Shortcut:
		return "it is turned off"
	case !copies:
		return `it needs fib = "direct"`
	case s.Fabric != nil:
		return "balancing needs the workers"
	case s.Translator != nil:
		return "services need the workers"
	}
	return ""
}

// change edits the state, and brings the kernel's routes into line.
func (c *shortcutState) change(edit func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if edit(); c.kernel == nil {
		return
	}
	table, _ := c.snapshot.Table.(triecopy.Source)
	usable := table == c.table && c.snapshot.objection() == ""
	c.kernel.Publish(func(b *shortcut.Bank) {
		if usable && !c.paused {
			c.fill(b)
		}
	})
	if !usable {
		c.dropTable()
	}
}

// publish follows the workers to a snapshot.
func (c *shortcutState) publish(s *snapshot) {
	c.change(func() {
		// A new list of ports comes with each change of a link, such as its carrier.
		if c.kernel != nil && unsafe.SliceData(s.Ports) != unsafe.SliceData(c.snapshot.Ports) {
			c.kernel.Retry()
		}
		c.snapshot = s
	})
}

func (c *shortcutState) dropTable() {
	if c.table != nil {
		c.table.KeepCopies(nil, nil)
		c.table = nil
	}
}

// copyTable has the table keep its copies, or frees them if they are of no use.
func (c *shortcutState) copyTable() {
	if c.snapshot.objection() != "" {
		c.dropTable()
		c.kernel.V4.Release()
		c.kernel.V6.Release()
	} else if c.table == nil {
		c.table = c.snapshot.Table.(triecopy.Source)
		c.table.KeepCopies(c.kernel.V4, c.kernel.V6)
	}
}

func (c *shortcutState) fill(b *shortcut.Bank) {
	s := c.snapshot
	b.Salt = c.salt
	for _, slot := range s.slots {
		if c.slots = max(c.slots, int(slot)+1); c.from[slot] {
			if b.Modes[slot] = shortcut.On; s.ports[slot].Offloaded {
				b.Modes[slot] = shortcut.Offloaded
			}
		}
	}
	var members []shortcut.Hop
	for i := range s.groups {
		members = members[:0]
		for _, h := range s.groups[i].hops {
			member := s.shortcutHop(h.adjacency)
			if h.port != nil && h.mtu == 0 && !h.via.IsValid() {
				member.Slot, member.Attached = h.port.slot, true
			}
			if !s.groups[i].watched {
				members = append(members, member)
			}
		}
		b.AddGroup(members)
	}
	if len(s.hosts) <= shortcut.Hosts {
		hosts := b.SetHosts(len(s.hosts))
		for i := range hosts {
			hosts[i] = shortcut.Host{Hi: s.hosts[i].addr.Hi, Lo: s.hosts[i].addr.Lo, Hop: s.shortcutHop(s.hosts[i].adjacency)}
		}
	}
}

func (s *snapshot) shortcutHop(a adjacency) shortcut.Hop {
	if a.mtu == 0 {
		return shortcut.Hop{}
	}
	return shortcut.Hop{
		MACs: [3]uint32{uint32(a.macs0), uint32(a.macs0 >> 32), a.macs1}, Ifindex: uint32(s.ports[a.slot].Index), MTU: a.mtu, Slot: a.slot,
	}
}

// setTargets stops sending on the interfaces that would now drop the frames.
func (c *shortcutState) setTargets(targets map[int]bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.targets = targets; c.kernel != nil {
		c.kernel.Retry()
	}
	for index := range c.to {
		if !targets[index] {
			c.forbid(index)
		}
	}
}

func (c *shortcutState) forbid(index int) {
	if c.to[index] {
		c.kernel.Forbid(index)
		delete(c.to, index)
	}
}

func (c *shortcutState) tally(slot uint8) (t shortcut.Tally) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.kernel != nil {
		t = c.kernel.Tally(slot)
	}
	return t
}

// count adds what the shortcut did to the workers' totals.
func (c *shortcutState) count(total *Counters) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for slot := range c.slots {
		t := c.kernel.Tally(uint8(slot))
		total.Received += t.Received.Packets
		total.Forwarded += t.Sent.Packets
		total.Drops[reasonNames[dropTxDevice]] += t.Dropped
		total.Events[eventNames[eventShortcut]] += t.Received.Packets
		total.Events[eventNames[eventChecksumFinished]] += t.Finished
	}
}

// usedHosts returns the attached hosts that were sent packets since the last call.
func (c *shortcutState) usedHosts() (used []NextHop) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.kernel == nil {
		return nil
	}
	for hosts, i := c.kernel.Hosts(), 0; i < len(hosts); i++ {
		if h := &hosts[i]; atomic.SwapUint32(&h.Used, 0) != 0 {
			used = append(used, NextHop{int(h.Ifindex), fib.Addr6{Hi: h.Hi, Lo: h.Lo}.Addr().Unmap()})
		}
	}
	return used
}

func (c *shortcutState) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.kernel != nil {
		c.dropTable()
		c.kernel.Close()
		c.kernel, c.to, c.slots = nil, nil, 0
	}
}
