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

// linger is how long tunnels still end here after balancing is turned off,
// and are still accepted from a router that has left.
const linger = 5 * time.Second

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
	declaredPeaks  *advertise.Rates
	// listed is the list of this router's routes, as made from listedFrom.
	listed     []byte
	listedFrom listedFrom

	mu       sync.Mutex
	areas    map[ospf.ID]*balancedArea
	lastSeen map[netip.Addr]time.Time // the routers that tunnel
	// Of these two, the dataplane has at most one.
	published, passing *dataplane.Fabric
	// endsUntil is when tunnels stop ending here, once balancing is off.
	endsUntil time.Time
	health    fabric.Health
	solves    uint64
	measured  measurement
	// routes is the list that is advertised, or nil.
	routes   []byte
	egresses [2]egressCache // by OSPFv2 and OSPFv3
}

// Needs is what balancing takes from the rest of the router.
type Needs struct {
	OSPF interface {
		Speaker() *speaker.Speaker
		Watch(chan struct{})
		Areas() []ospf.Snapshot
		Pin(map[netip.Prefix]fabric.Hop)
	}
	// OSPF3 says where IPv6 leaves the fabric. The plan is made from OSPF alone.
	OSPF3 interface {
		Speaker() *speaker.Speaker
		Watch(chan struct{})
		Areas() []ospf.Snapshot
	}
	Plane interface {
		Bypassed() uint64
		Ports() map[string]dataplane.PortStatus
		Counters() dataplane.Counters
		SyncPorts() error
		Bounces() map[netip.Addr]uint64
	}
	RIB interface {
		Best(netip.Prefix) (rib.Best, bool)
		Status() api.FIB
		Won(func(rib.Source) bool) []netip.Prefix
		Version() uint64
		SetFabric(rib.Fabric)
	}
	Publish subsystem.Publish
}

type balancedArea struct {
	// snapshot and model are the area as it is now.
	snapshot ospf.Snapshot
	model    *fabric.Model
	hazards
	ipv6     ipv6Gaps
	scheme   string
	solution *fabric.Solution // nil before the first
	// cancel is set while a solve is waiting or running, and completing once that has given its common weights.
	completing bool
	cancel     context.CancelFunc
	started    time.Time // when the last one did
	damping    time.Duration
	solveTime  time.Duration
	tables     tables

	// shared has the routes that all routers list in sharedFor.
	shared    map[netip.Prefix]ospf.ID
	sharedFor *fabric.Model
	// loads is this router's last measurement, and flooded the one that the others have.
	loads, flooded *fabric.Loads
	floodedAt      time.Time
}

// New returns the subsystem, turned off.
func New(env *subsystem.Env, needs Needs) *Subsystem {
	b := &Subsystem{env: env, Needs: needs, wake: make(chan struct{}, 1), lastSeen: map[netip.Addr]time.Time{}}
	b.advertiser.Speaker, b.advertiser.Log = b.OSPF.Speaker, env.Log
	b.watcher = &watcher{env: env, wake: b.wake, peers: map[netip.Addr]*peer{}}
	b.OSPF.Watch(b.wake)
	b.OSPF3.Watch(b.wake)
	env.Every(meterTick, nil, b.measure)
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
	var snapshots, snapshots3 []ospf.Snapshot
	// These come first, so that no later change is taken for one that the snapshots have.
	calculation, calculation3 := calculationOf(b.OSPF.Speaker()), calculationOf(b.OSPF3.Speaker())
	// A router that does not balance still carries the detours of those that do.
	if c.Balancing() || b.OSPF.Speaker().HasOpaque(fabric.TypeDemand) {
		snapshots = b.OSPF.Areas()
	}
	scheme := "off"
	if c.Balancing() {
		scheme, snapshots3 = c.Balance.Scheme, b.OSPF3.Areas()
	}
	if scheme == "lb-pair" {
		b.egresses[0].update(b.OSPF.Speaker(), calculation, snapshots)
		b.egresses[1].update(b.OSPF3.Speaker(), calculation3, snapshots3)
	} else {
		clear(b.egresses[:])
	}
	for _, snapshot := range snapshots {
		a := cmp.Or(b.areas[snapshot.Area], &balancedArea{})
		if a.model = fabric.Build(snapshot); !c.Balancing() && len(a.model.Bouncers()) == 0 {
			continue
		}
		if areas[snapshot.Area] = a; a.scheme != scheme {
			a.scheme, a.solution = scheme, nil
		}
		a.snapshot, a.ipv6 = snapshot, compareVersions(snapshot, a.model.Bouncers(), snapshots3)
		if c.Balancing() {
			b.keepSolved(snapshot.Area, a)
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
			if health[snapshot.Area] = b.health.Encode(); a.detours(c) {
				maps.Copy(pins, a.solution.SinglePaths(snapshot.Routes))
			}
		}
	}
	b.OSPF.Pin(pins)
	b.markRoutes(c)
	b.publish(c, host)
	b.advertiser.Set(fabric.TypeHealth, health)
	b.advertiseMeasured()
	b.declare(c, host)
}

// detours reports whether the solution is put to use.
func (a *balancedArea) detours(c *config.Config) bool {
	return a.solution != nil && a.suspect == 0 && c.Balancing() && !c.Balance.Advise
}

// declare tells the areas of this router, once it can end their tunnels.
func (b *Subsystem) declare(c *config.Config, host *kernel.Host) {
	var links []ospf.ID
	for _, port := range c.Interfaces {
		links = append(links, b.OSPF.Speaker().LinkData(port.Name))
	}
	peaks := b.measured.peaks(c)
	if c != b.declaredConfig || host != b.declaredHost || !slices.Equal(links, b.declaredLinks) || !samePeaks(peaks, b.declaredPeaks) {
		b.declaredConfig, b.declaredHost, b.declaredLinks, b.declaredPeaks = c, host, links, peaks
		b.advertiser.Declare(c, host, peaks)
	}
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
		if a := b.areas[id]; a != nil && a.detours(c) && host.IsLocal(c.RouterID) {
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
