package control

import (
	"net/netip"

	"carom/control/internal/aodv/aodvrouting"
	"carom/control/internal/balancing"
	"carom/control/internal/bfd/liveness"
	"carom/control/internal/bgp/bgprouting"
	"carom/control/internal/config"
	"carom/control/internal/connections"
	"carom/control/internal/energy"
	"carom/control/internal/export"
	"carom/control/internal/fabric/advertise"
	"carom/control/internal/fibtable"
	"carom/control/internal/filters"
	"carom/control/internal/kernel"
	"carom/control/internal/kernelimport"
	"carom/control/internal/metrics"
	"carom/control/internal/neighbors"
	"carom/control/internal/nonstop"
	"carom/control/internal/orders"
	"carom/control/internal/ospf/ospfrouting"
	"carom/control/internal/ports"
	"carom/control/internal/rib"
	"carom/control/internal/routes"
	"carom/control/internal/sampling"
	"carom/control/internal/services"
	"carom/control/internal/subsystem"
	"carom/control/internal/taps"
	"carom/control/internal/webpage"
	"carom/dataplane"
	"carom/fib"
	"carom/internal/linux/cpupin"
	"carom/internal/tables/algorithms"
)

// build puts the whole router together.
func (r *router) build(c *config.Config) (err error) {
	env := &r.env
	// The dataplane and the RIB call back into these, but not before the
	// first configuration is applied.
	var (
		neighborTable *neighbors.Subsystem
		exporter      *export.Subsystem
		aodv          *aodvrouting.Subsystem
		ospf          *ospfrouting.Pair
	)

	host, err := kernel.ReadHost()
	if err != nil {
		return err
	}
	r.host.Store(host)

	if r.keeper, err = nonstop.Inherit(env, c); err != nil {
		return err
	}
	env.Resumed = r.keeper.Holding()

	readers, cpus := &fib.Readers{}, c.Dataplane.CPUs
	if len(cpus) == 0 {
		cpus = cpupin.Allowed()[len(cpupin.Allowed())-1:]
	}
	r.plane, err = dataplane.New(dataplane.Options{
		Mode: c.Dataplane.Mode, CPUs: cpus, OwnsCPUs: len(c.Dataplane.CPUs) > 0, Readers: readers, Log: env.Log, Keeper: r.keeper,
		Resolve: func(next dataplane.NextHop) { neighborTable.Request(next) },
		Punt:    func(ifindex int, packet []byte) bool { return aodv.Punt(ifindex, packet) },
		Seen:    func(source, destination netip.Addr) { aodv.Seen(source, destination) },
	})
	if err != nil {
		return c.Errorf("dataplane.cpus", "%w", err)
	}

	newTable := func(c *config.Config) (fib.Table, error) {
		options := fib.Options{Readers: readers, MaxPrefixes: c.Dataplane.MaxPrefixes}
		if r.options.NewFIB != nil {
			return r.options.NewFIB(options)
		}
		return algorithms.New(c.Dataplane.FIB, options)
	}
	table, err := newTable(c)
	if err != nil {
		return err
	}
	r.state.Table = table
	r.rib = rib.New(rib.Options{
		Table: r.state.Table, MaxPrefixes: c.Dataplane.MaxPrefixes, Log: env.Log,
		Notify: func(source rib.Source) bool { return exporter.Watches(source) || ospfrouting.Redistributes(source) },
		Changed: func(prefix netip.Prefix) {
			exporter.Changed(prefix)
			ospf.RoutesChanged()
			r.nonstop.RouteChanged(prefix)
		},
		NotifyDiscards: func() bool { return r.nonstop.FollowsDiscards() },
		Publish: func(table fib.Table, groups []dataplane.Group) {
			r.publish(func(s *dataplane.State) { s.Table, s.Groups = table, groups })
			neighborTable.GatewaysChanged()
		},
	})

	exporter = export.New(env, r.rib, r.synced)
	if r.watcher, err = kernel.Watch(env.Log, exporter.Removed); err != nil {
		return err
	}
	env.Go(func() { r.watcher.Run(env.Context) })
	neighborTable = neighbors.New(env, neighbors.Needs{Watcher: r.watcher, Used: r.plane.UsedNeighbors, State: r.published, Publish: r.publish})
	aodv = aodvrouting.New(env, r.rib)
	ospf = ospfrouting.NewPair(env, r.rib)
	guards := filters.New(env, filters.Needs{Plane: r.plane, Publish: r.publish, State: r.published, Ingress: advertise.IngressOf})
	bgp := bgprouting.New(env, r.rib, guards.SetFlowSpec)
	watched := map[string]liveness.Client{"bgp": bgp, "ospf": ospf.V2, "ospf3": ospf.V3}
	paths := liveness.New(env, liveness.Needs{Clients: watched, Confirm: r.rib.Confirm, Keeper: r.keeper})
	r.orders = orders.New(env, orders.Needs{BGP: bgp, DrainOSPF: ospf.Drain, RIB: r.rib})
	bgp.InteriorSynced = func() bool { return ospf.Settled() && paths.Synced() }
	ospf.WaitFor(func() bool { return bgp.Synced() && paths.Synced() })
	r.nonstop = nonstop.New(env, nonstop.Needs{
		Keeper: r.keeper, Plane: r.plane, RIB: r.rib,
		State: r.published, Settled: r.synced, Resolved: neighborTable.Resolved, Failed: paths.Failed, Left: paths.Stop,
	})
	balancer := balancing.New(env, balancing.Needs{OSPF: ospf.V2, OSPF3: ospf.V3, Plane: r.plane, RIB: r.rib, Publish: r.publish})

	portList := ports.New(env, ports.Needs{Plane: r.plane, RIB: r.rib, Publish: r.publish, SetNeed: exporter.SetNeed,
		Overruns: r.watcher.Overruns.Load})

	// They are prepared and committed in this order, and stopped in reverse.
	r.subsystems = []subsystem.Subsystem{
		neighborTable,
		exporter,
		// Before the ports, so that none opens unguarded.
		guards,
		portList,
		kernelimport.New(env, r.rib),
		connections.New(env, connections.Needs{
			Plane: r.plane, Readers: readers, Publish: r.publish, State: r.published, RoutesVersion: r.rib.Version,
		}),
		fibtable.New(env, r.rib, newTable, r.options.NewFIB != nil),
		// Before the protocols, so that it stops only once they have withdrawn its addresses.
		services.New(env, r.publish, r.setServices),

		// Before the protocols, so that they start drained or disabled.
		r.orders,

		// The sources of routes.
		aodv,
		bgp,
		ospf.V2,
		ospf.V3,
		ospf,
		// After its clients, so that it stops first: their peers then take no silence for a failure.
		paths,

		// What builds on them.
		balancer,
		energy.New(env, energy.Needs{OSPF: ospf.V2, Families: ospf, Ports: r.plane.Ports, UpdateTunnels: balancer.Update}),
		metrics.New(env, r.options.Version, r.collect),
		sampling.New(env, sampling.Needs{
			Plane: r.plane, Publish: r.publish, State: r.published, Interfaces: portList.Interfaces,
			Route: r.rib.Match, ASPaths: bgp.ASPaths, OwnAS: bgp.OwnAS,
		}),
		taps.New(env, r.plane.AddTap, r.rib.Explain),
		webpage.New(env),

		// After all that have something to undo at a stop.
		r.nonstop,

		// Last, because loading routes is the one step that takes effect in Prepare.
		routes.New(env, r.rib, r.options.Progress),
	}
	return nil
}
