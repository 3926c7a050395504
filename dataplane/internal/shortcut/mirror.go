package shortcut

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/fib"
	"carom/internal/api/planeview"
	"carom/internal/linux/pinned"
	"carom/internal/tables/triecopy"
	"carom/internal/traffic/abi"
)

// Mirror keeps the shortcut's routes equal to the workers'. The AF_XDP engine
// decides which ports take it.
type Mirror struct {
	salt   uint64
	ledger *pipeline.Ledger
	keeper *pinned.Keeper

	opening sync.Mutex

	mu     sync.Mutex
	kernel *kernel // nil until a port first takes it
	// err is why this kernel cannot run it.
	err      error
	snapshot *pipeline.Snapshot
	// table is the one that keeps copies in kernel, if any.
	table triecopy.Source
	// from has the ports that take it, by slot, and to the interfaces that it sends on.
	from [pipeline.MaxPorts]bool
	to   map[int]bool
	// targets are the interfaces that it could send on.
	targets map[int]bool
	taps    []*pipeline.Tap
	// nonstop keeps the copy current for when the process has gone, whoever forwards until then.
	nonstop bool
	// gap says which ordinary traffic the copy leaves to the workers, or is "".
	gap string
	// wires marks the slots whose tallies may count for the totals.
	wires [pipeline.MaxPorts]bool
}

// New returns a mirror of a snapshot. The keeper has the salt of the workers' hash.
func New(keeper *pinned.Keeper, ledger *pipeline.Ledger, s *pipeline.Snapshot) *Mirror {
	return &Mirror{salt: keeper.Salt, keeper: keeper, ledger: ledger, snapshot: s}
}

// Refresh follows a change of a tunnel's MTU.
func (c *Mirror) Refresh() { c.change(func() {}) }

// Objection says why the packets on a wire cannot take the shortcut in the current state, or is "".
func (c *Mirror) Objection(slot uint16) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return cmp.Or(objection(c.snapshot), needWorkers(shortcutPath, c.snapshot.BySlot[slot]))
}

// Beyond says why XDP could not forward all ordinary traffic of a wire without the workers, or is "".
func (c *Mirror) Beyond(slot uint16) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	s, wire := c.snapshot, c.snapshot.BySlot[slot]
	return cmp.Or(beyondXDP(s), needWorkers(nonstopPath, wire), c.gap, guardGap(s, wire))
}

// FeedsWorkers reports whether a feature may still send much of the traffic to them.
func (c *Mirror) FeedsWorkers() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.snapshot.Translator != nil || c.snapshot.Fabric != nil && c.snapshot.Fabric.SourceRoute
}

func objection(s *pipeline.Snapshot) string {
	_, copies := s.Table.(triecopy.Source)
	switch {
	case !s.Shortcut:
		return "it is turned off"
	case !copies:
		return `it needs fib = "direct"`
	}
	return beyondXDP(s)
}

// beyondXDP says which of a state's tables is too large for XDP, or is "".
func beyondXDP(s *pipeline.Snapshot) string {
	switch {
	case !fabricFits(s):
		return "a fabric of this size needs the workers"
	case s.Translator != nil && (len(s.Endpoints) == 0 || len(s.Endpoints) > abi.Marks/2):
		return "these services need the workers"
	}
	return ""
}

// change edits the state, and brings the kernel's routes into line.
func (c *Mirror) change(edit func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.keeper.Left() {
		c.dropTable() // which must not name groups that the copy lacks
		return
	}
	if edit(); c.kernel == nil {
		return
	}
	table, _ := c.snapshot.Table.(triecopy.Source)
	usable, live := table == c.table && c.needsCopy(), len(c.taps) <= abi.Taps && objection(c.snapshot) == ""
	if usable {
		c.kernel.filters.err = c.copyFilters()
	}
	c.kernel.Publish(func(b *Bank) {
		if usable && (live || c.nonstop && beyondXDP(c.snapshot) == "") && c.kernel.filters.err == nil {
			if c.fill(b); !live {
				clear(b.On[:])
			}
			b.standsBy = true
		}
		c.fillGuards(b)
	})
	if !usable {
		c.dropTable()
	}
}

// Publish follows the workers to a snapshot.
func (c *Mirror) Publish(s *pipeline.Snapshot) {
	c.change(func() {
		// A new list of ports comes with each change of a link, such as its carrier.
		if c.kernel != nil && unsafe.SliceData(s.Ports) != unsafe.SliceData(c.snapshot.Ports) {
			c.kernel.Retry()
		}
		c.snapshot = s
	})
}

func (c *Mirror) dropTable() {
	if c.table != nil {
		c.table.KeepCopies(nil, nil)
		c.table = nil
	}
}

func (c *Mirror) needsCopy() bool {
	_, copies := c.snapshot.Table.(triecopy.Source)
	return objection(c.snapshot) == "" || copies && c.nonstop
}

// copyTable has the table keep its copies, or frees them if they are of no use.
func (c *Mirror) copyTable() {
	if !c.needsCopy() {
		c.dropTable()
		c.kernel.V4.Release()
		c.kernel.V6.Release()
	} else if c.table == nil {
		c.table = c.snapshot.Table.(triecopy.Source)
		c.table.KeepCopies(c.kernel.V4, c.kernel.V6)
	}
}

var (
	tooManyHops  = fmt.Sprintf("the routes have more than %d next hops, and the rest need the workers", abi.Hops)
	tooManyHosts = fmt.Sprintf("with %d neighbours or more, attached hosts need the workers", abi.Hosts/2)
)

func (c *Mirror) fill(b *Bank) {
	s := c.snapshot
	if b.Salt, c.gap = c.salt, ""; s.Fabric != nil && s.Fabric.SourceRoute {
		c.gap = `lsrr's source routes need the workers: set balance.encap = "gre-udp"`
	}
	c.fillFabric(b)
	c.fillMarks(b)
	c.fillTaps(b)
	b.diverts = b.services || s.Fabric != nil || b.tapCount > 0
	for _, slot := range s.Slots {
		p := s.BySlot[slot]
		if b.On[slot] = c.from[slot]; !p.Stacked {
			c.wires[slot] = true
			continue
		}
		stack := stack{tags: [2]uint32{uint32(p.Tags), uint32(p.Tags >> 32)}}
		// XDP redirects a frame only if it exceeds the MTU by one tag at most.
		tooLong := slices.ContainsFunc(p.Wires, func(wire *pipeline.Interface) bool { return p.MTU+int(p.Tags.Len()) > wire.MTU+packet.TagLen })
		for i := 0; i < len(p.Wires) && len(p.Wires) <= abi.Members && !tooLong; i++ {
			stack.wires[i].ifindex, stack.wires[i].slot, stack.count = uint32(p.Wires[i].Index), uint32(p.Wires[i].Slot), uint32(i+1)
		}
		if b.stacks[slot] = stack; tooLong {
			c.gap = p.Name + " has two tags, so it needs the workers: raise the MTU of the link below it by 4"
		} else if len(p.Wires) > abi.Members {
			c.gap = fmt.Sprintf("%s has more than %d members, so it needs the workers", p.Name, abi.Members)
		}
	}
	var members []Hop
	for i := range s.Routes {
		members = members[:0]
		for _, h := range s.Routes[i].Hops {
			member := hopOf(s, h.Adjacency)
			if h.Out != nil && h.MTU == 0 && !h.Via.IsValid() {
				member.Slot, member.Attached = h.Out.Slot, true
			}
			if !s.Routes[i].Slow {
				members = append(members, member)
			}
		}
		if c.nonstop && s.Routes[i].Discards() {
			members = append(members, Hop{Discards: true})
		}
		if !b.AddGroup(members) {
			c.gap = tooManyHops
		} else if s.Routes[i].NeedsWorker() {
			c.gap = "AODV's routes, and subnets with their own MTU, need the workers"
		}
	}
	if len(s.Hosts) > abi.Hosts {
		c.gap = tooManyHosts
		return
	}
	hosts := b.SetHosts(len(s.Hosts))
	for i := range hosts {
		hosts[i] = Host{Hi: s.Hosts[i].Addr.Hi, Lo: s.Hosts[i].Addr.Lo, Hop: hopOf(s, s.Hosts[i].Adjacency)}
	}
}

func hopOf(s *pipeline.Snapshot, a pipeline.Adjacency) Hop {
	if a.MTU == 0 {
		return Hop{}
	}
	return Hop{
		MACs: [3]uint32{uint32(a.MACs0), uint32(a.MACs0 >> 32), a.MACs1}, Ifindex: uint32(s.BySlot[a.Slot].Index), MTU: a.MTU, Slot: a.Slot,
		Stacked: s.BySlot[a.Slot].Stacked, Filtered: s.BySlot[a.Slot].Out != nil,
	}
}

// AddPort adds what the shortcut did on a slot to a total.
func (c *Mirror) AddPort(slot uint16, total *planeview.PortCounters) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.kernel != nil {
		t := c.kernel.Tally(slot)
		t.Received.add(t.StackedIn)
		t.Sent.add(t.StackedOut)
		total.RxPackets, total.RxBytes = total.RxPackets+t.Received.Packets, total.RxBytes+t.Received.Bytes
		total.TxPackets, total.TxBytes = total.TxPackets+t.Sent.Packets, total.TxBytes+t.Sent.Bytes
	}
}

// AddTo adds what the shortcut did to the workers' totals.
func (c *Mirror) AddTo(total *planeview.Counters) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for slot, counts := range &c.wires {
		if !counts {
			continue
		}
		t := c.kernel.Tally(uint16(slot))
		total.Received += t.Received.Packets
		total.Forwarded += t.Sent.Packets
		total.Drops[pipeline.DropTxDevice.String()] += t.Dropped
		total.Drops[pipeline.DropFiltered.String()] += t.Filtered
		total.Drops[pipeline.DropPoliced.String()] += t.Policed
		total.Drops[pipeline.DropReversePath.String()] += t.Reversed
		total.Events[pipeline.EventGivenBack.String()] += t.GivenBack
		total.Events[pipeline.EventAccelerated.String()] += t.Accelerated
		total.Events[pipeline.EventShortcut.String()] += t.Received.Packets
		total.Events[pipeline.EventChecksumFinished.String()] += t.Finished
		total.Events[pipeline.EventEncapsulated.String()] += t.Wrapped
		total.Events[pipeline.EventDecapsulated.String()] += t.Unwrapped
	}
}

// UsedHosts returns the attached hosts that were sent packets since the last call.
func (c *Mirror) UsedHosts() (used []pipeline.NextHop) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.kernel == nil {
		return nil
	}
	for hosts, i := c.kernel.Hosts(), 0; i < len(hosts); i++ {
		if h := &hosts[i]; atomic.SwapUint32(&h.Used, 0) != 0 {
			used = append(used, pipeline.NextHop{Ifindex: int(h.Ifindex), Addr: fib.Addr6{Hi: h.Hi, Lo: h.Lo}.Addr().Unmap()})
		}
	}
	return used
}

// Close releases the kernel's copy.
func (c *Mirror) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.kernel != nil {
		c.dropTable()
		if c.keeper != nil {
			_ = c.keeper.Use(nil)
		}
		c.kernel.filters.close(c.ledger)
		c.kernel.Close()
		c.kernel, c.to, c.wires = nil, nil, [pipeline.MaxPorts]bool{}
	}
}
