// Package nonstop runs dataplane.nonstop: it keeps the deadline ahead while the
// process lives, and decides when to take over from an earlier run.
package nonstop

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/problem"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/linux/pinned"
)

const (
	beatInterval = 50 * time.Millisecond
	// recordInterval is how often the decisions are recorded for the next run.
	recordInterval = time.Second
	// drainTime is how long after a takeover the workers may still find the earlier run's frames in their rings.
	drainTime = time.Second
	// gatewayPatience is what Linux allows for three solicitations.
	gatewayPatience = 3 * time.Second
)

// Subsystem drives a keeper.
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	Needs

	// first has the MAC address that each neighbour first had during the hold, which the old table should have too.
	first map[dataplane.NextHop]dataplane.MAC

	decisions decisions
	// canJudge means that the earlier run's programs can give us every packet. overruling means that we want them to.
	canJudge, overruling atomic.Bool
}

// Needs is what the subsystem takes from the rest of the router.
type Needs struct {
	Keeper *pinned.Keeper
	Plane  interface {
		SyncPorts() error
		Ports() map[string]dataplane.PortStatus
	}
	RIB interface {
		Discards(netip.Prefix) bool
		Discarding() []netip.Prefix
	}
	State func() dataplane.State
	// Settled reports whether every source has learned its routes, and Resolved whether their gateways have answered.
	Settled, Resolved func() bool
	// Failed lists the neighbours whose paths have failed.
	Failed func() []dataplane.NextHop
	// Left is called once the programs go on by themselves.
	Left func()
}

// wires lists the interfaces that may carry a configuration's programs.
func wires(c *config.Config, host *kernel.Host) (ifindexes []int) {
	for _, port := range c.Interfaces {
		link := host.Link(port.Name)
		for _, l := range append(host.Below(link), link) {
			ifindexes = append(ifindexes, l.Index)
		}
	}
	return ifindexes
}

// Inherit returns the keeper of a new run. That takes over what an earlier one
// left, whether or not it will leave anything itself.
func Inherit(env *subsystem.Env, c *config.Config) (*pinned.Keeper, error) {
	k, err := pinned.Open(c.Dataplane.PinDir, env.Socket, wires(c, env.Host()))
	if err != nil {
		return nil, c.Errorf("dataplane.pin_dir", "%w", err)
	}
	for _, p := range k.Inherited() {
		if name := env.Host().LinkAt(p.Ifindex).Name; !p.Readable() {
			env.Log.Warn("cannot read what an earlier run left, and will replace it; flows may change paths, and BFD sessions flap",
				"interface", name, "its_layout", p.Layout(), "our_layout", pinned.Layout)
		} else if p.Left() > 0 {
			env.Log.Info("an earlier run still forwards", "interface", name, "left", p.Left().Round(time.Millisecond))
		}
	}
	return k, nil
}

// New returns the subsystem, already at work.
func New(env *subsystem.Env, needs Needs) *Subsystem {
	env.Every(beatInterval, nil, needs.Keeper.Beat)
	n := &Subsystem{env: env, Needs: needs, first: map[dataplane.NextHop]dataplane.MAC{}}
	n.decisions.blackholes = map[netip.Prefix]bool{}
	return n
}

func (n *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	if err := pinned.CheckDir(c.Dataplane.PinDir); err != nil && c.Nonstop() {
		return subsystem.Change{}, c.Errorf("dataplane.nonstop", "%w", err)
	}
	return subsystem.Change{Commit: func() { n.Keeper.Configure(c.Dataplane.Nonstop.Duration) }}, nil
}

// Start leaves ordinary packets to the earlier run's table until ours is complete.
func (n *Subsystem) Start() {
	record := func() {
		if n.Keeper.Wanted() && !n.Keeper.Holding() {
			n.updateDecisions()
		}
	}
	n.env.Every(recordInterval, nil, record)
	if !n.Keeper.Holding() {
		record()
		return
	}
	earlier, known := n.Keeper.EarlierDecisions()
	if !known { // all that can be told is what changes from now on
		n.updateDecisions()
		earlier = n.decisions.inForce()
	}
	n.canJudge.Store(known && n.env.Config().Dataplane.Mode != dataplane.NFQueue)
	n.decisions.compareWith(earlier)
	n.tendHold()
	n.env.Go(n.hold)
}

func (n *Subsystem) hold() {
	began, c := time.Now(), n.env.Config()
	settled := n.holdUntil(n.Settled, max(c.Kernel.StaleTime.Duration, c.Dataplane.Nonstop.Duration))
	// The kernel saw none of the traffic, and may have forgotten them.
	n.holdUntil(n.Resolved, gatewayPatience)
	if n.env.Phase() != subsystem.Forwarding {
		return
	}
	n.decisions.compareWith(nil)
	n.Keeper.EndHold()
	_ = n.Plane.SyncPorts() // it logs what fails
	n.overruling.Store(false)
	n.env.Log.Info("took over from the earlier run", "after", time.Since(began).Round(time.Millisecond), "settled", settled)
	time.AfterFunc(drainTime, func() { n.Keeper.SetNewBlackholes(nil) })
}

// tendHold keeps the earlier run's programs in step with this run.
func (n *Subsystem) tendHold() {
	n.Keeper.Prolong()
	n.avoidFailures()
	anyNew := n.updateDecisions()
	n.Keeper.JudgeAll(anyNew)
	n.overruling.Store(anyNew)
}

// holdUntil reports whether a condition came to hold in time.
func (n *Subsystem) holdUntil(done func() bool, limit time.Duration) bool {
	for began := time.Now(); !done(); {
		if time.Since(began) >= limit || n.Keeper.Overdue() {
			return false
		}
		n.tendHold()
		select {
		case <-n.env.Context.Done():
			return false
		case <-time.After(beatInterval):
		}
	}
	return true
}

// avoidFailures keeps the earlier run's table off the links, neighbours and MAC addresses that have gone since.
func (n *Subsystem) avoidFailures() {
	avoided, macs := map[pinned.Neighbor]bool{}, n.State().Neighbors
	at := func(next dataplane.NextHop, mac dataplane.MAC) pinned.Neighbor {
		return pinned.Neighbor{Ifindex: uint32(next.Ifindex), MAC: mac}
	}
	for next, mac := range macs {
		if first, known := n.first[next]; !known {
			n.first[next] = mac
		} else if first != mac {
			avoided[at(next, first)] = true
		}
	}
	for next, mac := range macs { // its owner may only have handed one address over
		delete(avoided, at(next, mac))
	}
	for _, next := range n.Failed() {
		if mac, known := n.first[next]; known {
			avoided[at(next, mac)] = true
		}
	}
	for _, link := range n.env.Host().Links {
		if !link.Running {
			avoided[pinned.Neighbor{Ifindex: uint32(link.Index)}] = true
		}
	}
	n.Keeper.Avoid(avoided)
}

// Stop comes before that of any other subsystem, so the table that stays is whole.
func (n *Subsystem) Stop() {
	if n.env.Keeping() {
		n.Keeper.Leave()
		n.Left()
	}
}

func (n *Subsystem) Problems() []problem.Problem { return problem.Nonstop.Each("", n.Warnings()) }

// Warnings says what would not go on without the process.
func (n *Subsystem) Warnings() (problems []string) {
	const changes = "nonstop: the filters, blackholes or addresses that are new since the restart "
	if n.overruling.Load() && !n.canJudge.Load() {
		problems = append(problems, changes+"wait for the takeover, because the earlier run's program cannot hand its packets to this one")
	} else if n.overruling.Load() {
		problems = append(problems, changes+"would lapse if this process ended before it has taken over "+
			"from the earlier run; this passes with the takeover")
	}
	if !n.env.Config().Nonstop() {
		return problems
	}
	reasons, err := n.Keeper.Reasons()
	if err != nil {
		problems = append(problems, "nonstop: "+err.Error()+"; mend that, or remove dataplane.nonstop")
	}
	stopping := map[string][]string{}
	for name, why := range reasons {
		if why != nil {
			stopping[why.Error()] = append(stopping[why.Error()], name)
		}
	}
	for name, status := range n.Plane.Ports() {
		if status.Mode == string(dataplane.NFQueue) {
			const why = "it is not on XDP; see `carom show interfaces`"
			stopping[why] = append(stopping[why], name)
		}
	}
	for _, why := range slices.Sorted(maps.Keys(stopping)) {
		slices.Sort(stopping[why])
		problems = append(problems, Stops(strings.Join(stopping[why], ", "), why))
	}
	return append(problems, Check(n.env.Config())...)
}

// Stops words the problem of ports whose traffic does not outlast the process.
func Stops(ports, why string) string {
	return fmt.Sprintf("nonstop: traffic through %s would be left to Linux without the process: %s; "+
		"change that, or remove dataplane.nonstop", ports, why)
}

// Check returns the warnings about a configuration.
func Check(c *config.Config) []string {
	if c.Nonstop() && c.BGP != nil && c.BGP.File != nil && !c.BGP.KeepsRoutes() {
		return []string{"nonstop: BGP neighbours would withdraw our routes when the process ends: set bgp.graceful_restart, and enable graceful-restart for them in GoBGP's file"}
	}
	return nil
}

func (n *Subsystem) Collect(m *subsystem.Metrics) {
	m.Gauge("nonstop_holding", "Whether an earlier run's table still forwards, until ours has settled.", subsystem.Boolean(n.Keeper.Holding()))
}
