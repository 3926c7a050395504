package shortcut

import (
	"github.com/cilium/ebpf"

	"carom/bpf"
	"carom/dataplane/internal/pipeline"
	"carom/internal/linux/netdev"
)

// Port is an interface in a slot.
type Port struct {
	Index int
	Slot  uint16
	// CPUs, unless 0, says that it takes frames only on CPUs with lower numbers.
	CPUs uint16
	// Jumbo means that its frames may come in several buffers.
	Jumbo bool
	// AsksForTags means that it strips VLAN tags, and tells a program that asks.
	AsksForTags bool
}

// Watch keeps the shortcut to the interfaces that can take its frames, until
// stop. It calls changed, which must not block, when others may have joined them.
func (c *Mirror) Watch(changed func()) (stop func()) {
	stop, err := netdev.WatchXDPTargets(func(targets map[int]bool) {
		c.setTargets(targets)
		changed()
	})
	if err != nil {
		c.change(func() { c.err = err })
		return func() {}
	}
	return stop
}

// setTargets stops sending on the interfaces that would now drop the frames.
func (c *Mirror) setTargets(targets map[int]bool) {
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

func (c *Mirror) forbid(index int) {
	if c.to[index] && !c.keeper.Left() {
		c.kernel.Forbid(index)
		delete(c.to, index)
	}
}

// Takes reports whether a port takes frames from XDP, and whether it claims to but has refused them.
func (c *Mirror) Takes(p Port) (takes, refusing bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	refusing = c.to[p.Index] && c.kernel.Refusing(p.Slot)
	return c.targets[p.Index] && !refusing, refusing
}

// Open loads what all ports share, the first time. Several ports may call it at once.
func (c *Mirror) Open() error {
	c.opening.Lock()
	defer c.opening.Unlock()
	if c.kernel == nil && c.err == nil {
		k, err := openKernel()
		if err == nil {
			if err = c.keeper.Use(k.objects.Maps); err != nil {
				k.Close()
				k = nil
			}
		}
		c.change(func() { c.kernel, c.err, c.to = k, err, map[int]bool{} })
	}
	return c.err
}

// Err returns why the shortcut cannot run, as far as is known.
func (c *Mirror) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.kernel == nil {
		return c.err
	}
	return c.kernel.Err()
}

// Install replaces a port's program with the shortcut's, after Open.
func (c *Mirror) Install(program *bpf.Program, p Port) error {
	return program.Replace(func(maps map[string]*ebpf.Map) (*ebpf.Program, error) {
		return c.kernel.Program(maps, p)
	})
}

// Connect says which slots take the shortcut, and adds ports that it may send on.
func (c *Mirror) Connect(from [pipeline.MaxPorts]bool, outputs []Port) {
	if c.kernel == nil || c.keeper.Left() {
		return
	}
	c.mu.Lock()
	for _, p := range outputs {
		c.kernel.shared.cpus[p.Slot] = p.CPUs
		if c.targets[p.Index] && !c.to[p.Index] && c.kernel.Allow(p.Index, p.Slot) == nil {
			c.to[p.Index] = true
		}
	}
	before, wasNonstop := c.table, c.nonstop
	c.nonstop = c.keeper.Wanted()
	c.copyTable()
	changed := c.table != before || c.from != from || c.nonstop != wasNonstop
	c.mu.Unlock()
	if changed {
		c.change(func() { c.from = from })
	}
}

// Disconnect is for a port that closes.
func (c *Mirror) Disconnect(p Port) {
	c.change(func() {
		c.forbid(p.Index)
		c.from[p.Slot] = false
	})
}
