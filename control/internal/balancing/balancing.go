// Package balancing runs two-phase balancing. A change of the area takes effect in two
// steps: at once, the weights in use shrink to the intermediates that are left,
// and then a solve in the background replaces them.
package balancing

import (
	"cmp"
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
	"carom/internal/api"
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
	watcher    *watcher
	// declared is what the LSAs were last made from.
	declaredConfig *config.Config
	declaredHost   *kernel.Host
	declaredLinks  []ospf.ID

	mu       sync.Mutex
	areas    map[ospf.ID]*balancedArea
	lastSeen map[netip.Addr]time.Time // the routers that tunnel
	// Of these two, the dataplane has at most one.
	published, passing *dataplane.Fabric
	// endsUntil is when tunnels stop ending here, once balancing is off.
	endsUntil time.Time
	health    fabric.Health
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
	RIB interface {
		Best(netip.Prefix) (rib.Best, bool)
		Status() api.FIB
	}
	Publish subsystem.Publish
}

type balancedArea struct {
	model *fabric.Model // as the area is now
	hazards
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
	b.watcher = &watcher{env: env, wake: b.wake, peers: map[netip.Addr]*peer{}}
	b.OSPF.Watch(b.wake)
	// The tick notices routes from outside OSPF, for the health LSA.
	env.Every(5*time.Second, b.wake, b.Update)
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
	var snapshots []ospf.Snapshot
	// A router that does not balance still carries the detours of those that do.
	if c.Balancing() || b.OSPF.Speaker().HasOpaque(fabric.TypeDemand) {
		snapshots = b.OSPF.Areas()
	}
	scheme := "off"
	if c.Balancing() {
		scheme = c.Balance.Scheme
	}
	for _, snapshot := range snapshots {
		a := cmp.Or(b.areas[snapshot.Area], &balancedArea{})
		if a.model = fabric.Build(snapshot); !c.Balancing() && len(a.model.Bouncers()) == 0 {
			continue
		}
		if areas[snapshot.Area] = a; a.scheme != scheme {
			a.scheme, a.solution = scheme, nil
		}
		if c.Balancing() && !a.solved() && a.cancel == nil {
			b.solveLater(snapshot.Area, a)
		}
	}
	for id, a := range b.areas {
		if areas[id] == nil && a.cancel != nil {
			a.cancel()
		}
	}
	b.areas = areas
	b.survey(c)
	health := map[ospf.ID][]byte{}
	for _, snapshot := range snapshots {
		if a := areas[snapshot.Area]; a != nil {
			if health[snapshot.Area] = b.health.Encode(); a.solution != nil && a.suspect == 0 {
				maps.Copy(pins, a.solution.SinglePaths(snapshot.Routes))
			}
		}
	}
	b.OSPF.Pin(pins)
	b.publish(c, host)
	b.advertiser.Set(fabric.TypeHealth, health)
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

// publish gives the dataplane its part. Tunnels end here only if the router
// balances, or did a moment ago; otherwise it just lets source routes pass.
func (b *Subsystem) publish(c *config.Config, host *kernel.Host) {
	if c.Balancing() {
		b.endsUntil = time.Time{}
	} else if b.published != nil && b.endsUntil.IsZero() {
		b.endsUntil = time.Now().Add(linger)
		time.AfterFunc(linger, func() { kernel.Signal(b.wake) })
	}
	var next, passing *dataplane.Fabric
	if f := b.fabric(c, host); host.IsLocal(c.RouterID) && (c.Balancing() || time.Now().Before(b.endsUntil)) {
		next = f
	} else if len(f.Routers) > 0 {
		passing, f.Edges = f, nil
	}
	if !reflect.DeepEqual(next, b.published) || !reflect.DeepEqual(passing, b.passing) {
		b.Publish(func(s *dataplane.State) { s.Fabric, s.Passing = next, passing })
		if (next == nil) != (b.published == nil) {
			_ = b.Plane.SyncPorts() // it logs what fails
		}
		b.published, b.passing = next, passing
	}
}

func (b *Subsystem) fabric(c *config.Config, host *kernel.Host) *dataplane.Fabric {
	f := &dataplane.Fabric{Address: c.RouterID, Routers: b.knownRouters()}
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
		if a := b.areas[id]; a != nil && a.solution != nil && a.suspect == 0 && host.IsLocal(c.RouterID) {
			area.InteriorOnly, f.SourceRoute = a.interiorOnly != 0, f.SourceRoute && a.unvouched == 0
			b.fillBuckets(a, &area, slices.Concat(slices.Collect(maps.Values(ports))...), f.PerPacket)
		}
		f.Areas = append(f.Areas, area)
	}
	return f
}

// knownRouters returns the routers that tunnel, and those that did a moment ago.
func (b *Subsystem) knownRouters() []netip.Addr {
	current, now := map[netip.Addr]bool{}, time.Now()
	for _, a := range b.areas {
		for _, id := range a.model.Bouncers() {
			current[id.Addr()], b.lastSeen[id.Addr()] = true, time.Time{}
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
func (b *Subsystem) fillBuckets(a *balancedArea, area *dataplane.Area, fabricPorts []int, perPacket bool) {
	// A route to an intermediate from elsewhere than OSPF may leave the fabric.
	outside := func(n dataplane.NextHop) bool { return !slices.Contains(fabricPorts, n.Ifindex) }
	var weights []float64
	index := map[netip.Addr]int{}
	for _, id := range slices.Sorted(maps.Keys(a.solution.Weights)) {
		at, present := a.model.Index(id)
		via := dataplane.Intermediate{Address: id.Addr()}
		if !present || a.model.Routers[at].NoIntermediate {
			continue
		}
		if at != a.model.Self {
			best, _ := b.RIB.Best(netip.PrefixFrom(via.Address, 32))
			if via.NextHops = best.NextHops; len(via.NextHops) == 0 || slices.ContainsFunc(via.NextHops, outside) {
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
