// Package balancing runs two-phase balancing. A change of the area takes effect in two
// steps: at once, the weights in use shrink to the intermediates that are left,
// and then a solve in the background replaces them.
package balancing

import (
	"context"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	"carom/balancer/split"
	"carom/control/internal/config"
	"carom/control/internal/fabric"
	"carom/control/internal/fabric/advertise"
	"carom/control/internal/kernel"
	"carom/control/internal/ospf"
	"carom/control/internal/ospf/speaker"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/dataplane"
)

const (
	// A solve waits for more changes: minDamping after a quiet time, and twice
	// as long each time that they keep coming, up to maxDamping.
	minDamping, maxDamping = 100 * time.Millisecond, 3200 * time.Millisecond
	// linger is how long tunnels still end here after balancing is turned off,
	// and are still accepted from a router that has left.
	linger = 5 * time.Second
)

// Subsystem runs [balance].
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	Needs
	advertiser advertise.Advertiser
	wake       chan struct{}
	// declared is what the LSAs were last made from.
	declaredConfig *config.Config
	declaredHost   *kernel.Host
	declaredLinks  []ospf.ID

	mu        sync.Mutex
	areas     map[ospf.ID]*balancedArea
	lastSeen  map[netip.Addr]time.Time // the routers that tunnel
	published *dataplane.Fabric
	solves    uint64
}

// Needs is what balancing takes from the rest of the router.
type Needs struct {
	OSPF interface {
		Speaker() *speaker.Speaker
		Watch(chan struct{})
		Areas() []ospf.Snapshot
		Pin(map[netip.Prefix]fabric.Hop)
	}
	Plane interface {
		SyncPorts() error
		Bounces() map[netip.Addr]uint64
	}
	Best    func(netip.Prefix) (rib.Best, bool)
	Publish subsystem.Publish
}

type balancedArea struct {
	model    *fabric.Model // as the area is now
	scheme   string
	solution *fabric.Solution // nil before the first
	// cancel is set while a solve is waiting or running.
	cancel    context.CancelFunc
	started   time.Time // when the last one did
	damping   time.Duration
	solveTime time.Duration
	owners    []netip.Addr // of the buckets
}

// New returns the subsystem, turned off.
func New(env *subsystem.Env, needs Needs) *Subsystem {
	b := &Subsystem{env: env, Needs: needs, wake: make(chan struct{}, 1), lastSeen: map[netip.Addr]time.Time{}}
	b.advertiser.Speaker, b.advertiser.Log = b.OSPF.Speaker, env.Log
	b.OSPF.Watch(b.wake)
	env.Every(0, b.wake, b.Update)
	return b
}

// Update brings the dataplane in line with the areas as they are now.
func (b *Subsystem) Update() {
	if b.OSPF.Speaker() == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	c, host := b.env.Config(), b.env.Host()
	areas, pins := map[ospf.ID]*balancedArea{}, map[netip.Prefix]fabric.Hop{}
	if c.Balancing() {
		for _, snapshot := range b.OSPF.Areas() {
			a := b.areas[snapshot.Area]
			if a == nil {
				a = &balancedArea{}
			}
			areas[snapshot.Area], a.model = a, fabric.Build(snapshot)
			if a.scheme != c.Balance.Scheme {
				a.scheme, a.solution = c.Balance.Scheme, nil
			}
			if a.solution != nil {
				maps.Copy(pins, a.solution.SinglePaths(snapshot.Routes))
			}
			if !a.solved() && a.cancel == nil {
				b.solveLater(snapshot.Area, a)
			}
		}
	}
	for id, a := range b.areas {
		if areas[id] == nil && a.cancel != nil {
			a.cancel()
		}
	}
	b.areas = areas
	b.OSPF.Pin(pins)
	if next := b.fabric(c, host); !reflect.DeepEqual(next, b.published) {
		b.Publish(func(s *dataplane.State) { s.Fabric = next })
		if (next == nil) != (b.published == nil) {
			_ = b.Plane.SyncPorts() // it logs what fails
		}
		b.published = next
	}
	// Others learn of this router only once it can end their tunnels.
	var links []ospf.ID
	for _, port := range c.Interfaces {
		links = append(links, b.OSPF.Speaker().LinkData(port.Name))
	}
	if c != b.declaredConfig || host != b.declaredHost || !slices.Equal(links, b.declaredLinks) {
		b.declaredConfig, b.declaredHost, b.declaredLinks = c, host, links
		b.advertiser.Declare(c, host)
	}
}

func (a *balancedArea) solved() bool { return a.solution != nil && a.model.Same(a.solution.Model) }

func (b *Subsystem) solveLater(id ospf.ID, a *balancedArea) {
	if a.damping = min(2*a.damping, maxDamping); time.Since(a.started) > 2*maxDamping {
		a.damping = minDamping
	}
	ctx, cancel := context.WithCancel(b.env.Context)
	a.cancel = cancel
	damping := a.damping
	b.env.Go(func() {
		defer cancel()
		select {
		case <-ctx.Done():
			return
		case <-time.After(damping):
		}
		b.mu.Lock()
		model, scheme, started := a.model, a.scheme, time.Now()
		b.mu.Unlock()
		solution, err := fabric.Solve(ctx, model, scheme)
		if err != nil {
			return
		}
		b.mu.Lock()
		if a.cancel, a.started, a.solveTime = nil, started, time.Since(started); scheme == a.scheme {
			if a.solution == nil || a.solution.Digest != solution.Digest {
				b.env.Log.Info("balancing weights changed", "area", id, "digest", solution.Digest, "intermediates", len(solution.Weights), "problem", solution.Problem)
			}
			a.solution = solution
		}
		b.solves++
		b.mu.Unlock()
		kernel.Signal(b.wake)
	})
}

// fabric returns what the dataplane needs, or nil if it has no part.
func (b *Subsystem) fabric(c *config.Config, host *kernel.Host) *dataplane.Fabric {
	f := &dataplane.Fabric{Address: c.RouterID, Routers: b.knownRouters()}
	if !host.IsLocal(c.RouterID) || !c.Balancing() && len(f.Routers) == 0 {
		return nil
	}
	ports := map[ospf.ID][]int{}
	for _, port := range c.Interfaces {
		if index := host.Link(port.Name).Index; port.Edge != nil {
			f.Edges = append(f.Edges, index)
		} else if advertise.IsFabricPort(port) {
			ports[port.OSPF.Area] = append(ports[port.OSPF.Area], index)
		}
	}
	if c.Balancing() {
		f.SourceRoute, f.PerPacket = c.Balance.Encap == "lsrr", c.Balance.Split == "packet"
	}
	for _, id := range slices.Sorted(maps.Keys(ports)) {
		area := dataplane.Area{Ports: ports[id]}
		if a := b.areas[id]; a != nil && a.solution != nil {
			b.fillBuckets(a, &area, f.PerPacket)
		}
		f.Areas = append(f.Areas, area)
	}
	return f
}

// knownRouters returns the routers that tunnel, and those that did a moment ago.
func (b *Subsystem) knownRouters() []netip.Addr {
	current, now := map[netip.Addr]bool{}, time.Now()
	for _, a := range b.areas {
		for _, n := range a.model.Nodes {
			if n.Demand != nil && n.Demand.Bounces {
				current[n.ID.Addr()], b.lastSeen[n.ID.Addr()] = true, time.Time{}
			}
		}
	}
	for addr, left := range b.lastSeen {
		switch {
		case current[addr]:
		case left.IsZero():
			b.lastSeen[addr] = now
			time.AfterFunc(linger, func() { kernel.Signal(b.wake) })
		case now.Sub(left) >= linger:
			delete(b.lastSeen, addr)
		}
	}
	return slices.SortedFunc(maps.Keys(b.lastSeen), netip.Addr.Compare)
}

// fillBuckets shares the traffic among the solution's intermediates that are
// still in service and within reach.
func (b *Subsystem) fillBuckets(a *balancedArea, area *dataplane.Area, perPacket bool) {
	var weights []float64
	index := map[netip.Addr]int{}
	for _, id := range slices.Sorted(maps.Keys(a.solution.Weights)) {
		at, present := a.model.Index(id)
		via := dataplane.Intermediate{Address: id.Addr()}
		if !present || a.model.Routers[at].NoIntermediate {
			continue
		}
		if at != a.model.Self {
			best, _ := b.Best(netip.PrefixFrom(via.Address, 32))
			if via.NextHops = best.NextHops; len(via.NextHops) == 0 {
				continue
			}
		}
		index[via.Address] = len(weights)
		weights, area.Intermediates = append(weights, a.solution.Weights[id]), append(area.Intermediates, via)
	}
	if len(weights) == 0 {
		a.owners = nil
		return
	}
	buckets := slices.Repeat([]int{-1}, dataplane.Buckets)
	for i, addr := range a.owners {
		if owner, ok := index[addr]; ok {
			buckets[i] = owner
		}
	}
	if perPacket {
		split.ByPacket(buckets, weights)
	} else {
		split.ByFlow(buckets, weights)
	}
	area.Buckets, a.owners = &[dataplane.Buckets]uint16{}, make([]netip.Addr, dataplane.Buckets)
	for i, owner := range buckets {
		area.Buckets[i], a.owners[i] = uint16(owner), area.Intermediates[owner].Address
	}
}
