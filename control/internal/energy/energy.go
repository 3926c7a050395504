// Package energy puts links to sleep and wakes them. It keeps no plan of its own:
// each step follows from the link-state database, which all routers share.
package energy

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/fabric"
	"carom/control/internal/fabric/advertise"
	"carom/control/internal/kernel"
	"carom/control/internal/ospf"
	"carom/control/internal/ospf/speaker"
	"carom/control/internal/ospf/wire"
	"carom/control/internal/subsystem"
	"carom/dataplane"
)

const (
	energyTick = 250 * time.Millisecond
	// powerUpTime is how long a port that was off may take to find its neighbour.
	powerUpTime = 2 * time.Minute
)

// Subsystem runs [energy].
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	Needs
	advertiser advertise.Advertiser
	wake       chan struct{}
	active     sync.Once

	mu      sync.Mutex
	stopped bool
	// leaving is set while the router waits to stop, and hurry once it wants the links woken at once.
	leaving, hurry bool
	mode           string
	power          portPower
	meter          loadMeter
	links          map[string]*sleepLink // by interface
	areas          map[ospf.ID]*sleepArea
	// advertised means that the areas' models have every change of our links.
	// Our router-LSA may be held back, and our energy LSA not.
	advertised bool
}

// Needs is what energy saving takes from the rest of the router.
type Needs struct {
	OSPF interface {
		Speaker() *speaker.Speaker
		Watch(chan struct{})
		Areas() []ospf.Snapshot
	}
	// Families steers IPv6 with IPv4. The links to sleep are chosen by OSPFv2 alone.
	Families interface {
		Steer(name string, o ospf.Override)
		Advertised() bool
		IPv6Needs(name string, neighbor ospf.ID) bool
	}
	Ports func() map[string]dataplane.PortStatus
	// UpdateTunnels returns once balanced traffic follows the routes as they are now.
	UpdateTunnels func()
}

type sleepArea struct {
	routed, awake *fabric.Model
	// choice was made for chosenFor.
	choice    *fabric.Choice
	chosenFor *fabric.Model
	choosing  bool
	// changed is when the area's fingerprint last did.
	changed     time.Time
	fingerprint string
	// The routes follow these costs from that calculation on. inUse is what this
	// router confirms.
	costs, calculation, inUse uint64
}

// sleepLink is one of our point-to-point links.
type sleepLink struct {
	// EnergyLink has no neighbour while none is known.
	fabric.EnergyLink
	area ospf.ID
	// cost is the raised cost, unless the link is awake.
	cost     uint16
	lastFull time.Time
	reason   string
}

// New returns the subsystem, turned off.
func New(env *subsystem.Env, needs Needs) *Subsystem {
	e := &Subsystem{env: env, Needs: needs, wake: make(chan struct{}, 1), mode: "auto", links: map[string]*sleepLink{}}
	e.advertiser.Speaker, e.advertiser.Log = e.OSPF.Speaker, env.Log
	e.power = portPower{path: env.Socket + ".asleep", log: env.Log}
	e.OSPF.Watch(e.wake)
	return e
}

func (e *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	return subsystem.Change{Commit: func() {
		if e.env.Phase() == subsystem.Starting {
			e.power.recover()
		}
		if c.Energy != nil {
			e.active.Do(func() { e.env.Every(energyTick, e.wake, e.update) })
		}
	}}, nil
}

func (e *Subsystem) willing(settings *config.Energy) bool {
	return e.mode == "sleep" || e.mode == "auto" && settings.Window.Contains(time.Now())
}

func (e *Subsystem) update() {
	e.mu.Lock()
	defer e.mu.Unlock()
	c, now := e.env.Config(), time.Now()
	if e.stopped || e.leaving && c.Energy == nil || e.OSPF.Speaker() == nil {
		return
	}
	e.advertised = e.Families.Advertised()
	e.trackLinks(c, now)
	areas, bodies := map[ospf.ID]*sleepArea{}, map[ospf.ID][]byte{}
	if c.Energy != nil {
		e.meter.sample(e.Ports, c, now)
		for _, snapshot := range e.OSPF.Areas() {
			a := e.areas[snapshot.Area]
			if a == nil {
				a = &sleepArea{choice: &fabric.Choice{}}
			}
			areas[snapshot.Area] = a
			e.observe(a, snapshot, now)
			e.step(c, snapshot.Area, a, now)
			e.confirm(a)
			bodies[snapshot.Area] = e.advertisement(c.Energy, snapshot.Area, a).Encode()
		}
	}
	e.areas = areas
	e.advertiser.Set(fabric.TypeEnergy, bodies)
}

// trackLinks keeps links to the point-to-point ports and their neighbours, and
// wakes a link that has lost its neighbour other than by being turned off.
func (e *Subsystem) trackLinks(c *config.Config, now time.Time) {
	for name, link := range e.links {
		if port := c.Interface(name); !maySleep(c, port) || port.OSPF.Area != link.area {
			e.set(name, link, fabric.Awake, 0)
			delete(e.links, name)
		}
	}
	neighbors := e.OSPF.Speaker().Neighbors()
	for _, port := range c.Interfaces {
		if !maySleep(c, &port) {
			continue
		}
		if e.links[port.Name] == nil {
			e.links[port.Name] = &sleepLink{area: port.OSPF.Area}
		}
		link := e.links[port.Name]
		link.Cost = awakeCost(port)
		for _, n := range neighbors {
			if n.Interface == port.Name && n.State == "Full" {
				link.Data, link.Neighbor, link.NeighborData, link.lastFull = e.OSPF.Speaker().LinkData(port.Name), parseID(n.RouterID), parseID(n.Address), now
			}
		}
		switch off := c.Energy.PowerDown && link.State >= fabric.Drained; {
		case off && link.State == fabric.Asleep:
			link.lastFull = now
		case link.lastFull != now && (!off || now.Sub(link.lastFull) > powerUpTime):
			link.Neighbor, link.reason = 0, "it has no neighbour"
			e.set(port.Name, link, fabric.Awake, 0)
		}
	}
}

func awakeCost(port config.Interface) uint16 {
	const defaultCost = 10
	if port.OSPF.Cost == nil {
		return defaultCost
	}
	return uint16(*port.OSPF.Cost)
}

func maySleep(c *config.Config, port *config.Interface) bool {
	return c.Energy != nil && port != nil && advertise.IsFabricPort(*port) && port.OSPF.Network == ospf.PointToPoint
}

func parseID(text string) ospf.ID {
	if addr, err := netip.ParseAddr(text); err == nil && addr.Is4() {
		return wire.IDOf(addr)
	}
	return 0
}

// observe takes in an area, and has its sleeping set chosen again if need be.
func (e *Subsystem) observe(a *sleepArea, snapshot ospf.Snapshot, now time.Time) {
	a.routed, a.awake = fabric.Build(snapshot), fabric.BuildAwake(snapshot)
	a.awake.MarkStayAwake()
	if fingerprint := a.routed.Fingerprint(); fingerprint != a.fingerprint {
		a.fingerprint, a.changed = fingerprint, now
	}
	if a.awake.SameChoice(a.chosenFor) || a.choosing {
		return
	}
	a.choosing = true
	model := a.awake
	e.env.Go(func() {
		choice, err := fabric.Choose(e.env.Context, model)
		if err != nil && e.env.Context.Err() == nil {
			e.env.Log.Warn("cannot choose links to sleep", "area", snapshot.Area, "error", err)
		}
		e.mu.Lock()
		a.choice, a.chosenFor, a.choosing = choice, model, false
		e.mu.Unlock()
		kernel.Signal(e.wake)
	})
}

// step moves each of our links in an area on, as far as is safe now.
func (e *Subsystem) step(c *config.Config, area ospf.ID, a *sleepArea, now time.Time) {
	m, settings, pause := a.routed, c.Energy, c.Energy.Drain.Duration
	lagging, confirmed, silent := m.Confirmed()
	if a.awake.Leaving() {
		pause = 0
	}
	if silent {
		pause += c.OSPF.SPF.Longest() // the best guess at theirs
	}
	turn, anyTurn, agreed := m.Turn(a.choice)
	current := a.awake.SameChoice(a.chosenFor)
	quiet := current && confirmed && now.Sub(a.changed) >= pause
	busy, overloaded := m.Overloaded()
	for name, link := range e.links {
		if link.area != area || link.Neighbor == 0 {
			continue
		}
		end, far := fabric.End{Router: m.Nodes[m.Self].ID, Data: link.Data}, m.FarEnd(m.Self, link.EnergyLink)
		chosen := a.choice.Asleep[end]
		link.reason = explainLink(m, link, chosen)
		switch {
		case overloaded:
			link.reason = fmt.Sprintf("router %s has a link above wake_above", busy)
			fallthrough
		case far == nil: // the failure that cut it off may need this link
			e.set(name, link, fabric.Awake, 0)
		case (chosen || link.State != fabric.Awake) && !m.Spare(link.EnergyLink):
			link.reason = "the only way round it is drained"
			e.set(name, link, fabric.Awake, 0)
		case (chosen || link.State != fabric.Awake) && e.Families.IPv6Needs(name, link.Neighbor):
			link.reason = "IPv6 has no way round it"
			e.set(name, link, fabric.Awake, 0)
		case current && !chosen && link.State == fabric.Asleep:
			e.set(name, link, fabric.Drained, fabric.MaxCost)
		case anyTurn && turn == end && !confirmed:
			link.reason = fmt.Sprintf("router %s has yet to confirm the costs", lagging)
		case !quiet:
		case anyTurn && turn == end:
			e.move(name, link, m, end, chosen)
			a.changed = now
		case agreed && chosen && link.State == fabric.Drained && far.State >= fabric.Drained:
			e.set(name, link, fabric.Asleep, fabric.MaxCost)
		case agreed && link.State == fabric.Asleep && far.State == fabric.Asleep && settings.PowerDown:
			if to, _ := m.Index(link.Neighbor); m.Nodes[to].Energy.PowersDown {
				e.power.set(name, false)
			}
		}
	}
}

// confirm finds the costs that the dataplane uses. While no link is to move, it
// finds none, which spares the area an LSA from each router at every change.
func (e *Subsystem) confirm(a *sleepArea) {
	costs := a.routed.Costs()
	installed, needed := e.OSPF.Speaker().Progress()
	if costs != a.costs {
		a.costs, a.calculation, a.inUse = costs, needed, 0
	}
	switch {
	case !e.advertised || len(a.choice.Asleep) == 0 && a.routed.AllAwake():
		a.inUse = 0
	case a.inUse == 0 && installed >= a.calculation:
		e.UpdateTunnels() // they have next hops of their own
		a.inUse = costs
	}
}

// move takes one loop-free step towards the highest cost, or back.
func (e *Subsystem) move(name string, link *sleepLink, m *fabric.Model, end fabric.End, towardsSleep bool) {
	at, target := m.Find(end), link.Cost
	if at < 0 {
		return
	}
	if towardsSleep {
		target = fabric.MaxCost
	}
	switch cost := uint16(m.NextCost(at, uint32(target))); {
	case cost != target:
		e.set(name, link, fabric.Moving, cost)
	case towardsSleep:
		e.set(name, link, fabric.Drained, cost)
	default:
		e.set(name, link, fabric.Awake, 0)
	}
}

func explainLink(m *fabric.Model, link *sleepLink, chosen bool) string {
	to, reachable := m.Index(link.Neighbor)
	switch {
	case !reachable:
		return "its neighbour is out of reach without it"
	case m.Leaving():
		return "a router is stopping or starting"
	case m.Objection(m.Self) != "":
		return "this router " + m.Objection(m.Self)
	case m.Objection(to) != "":
		return "its neighbour " + m.Objection(to)
	case chosen:
		return "the area can do without it"
	}
	return "the area needs it"
}

func (e *Subsystem) set(name string, link *sleepLink, state fabric.LinkState, cost uint16) {
	if state != fabric.Asleep {
		e.power.set(name, true)
	}
	if link.State == state && link.cost == cost {
		return
	}
	if link.State != state {
		e.env.Log.Info("energy saving changed a link", "interface", name, "state", state.String(), "reason", link.reason)
	}
	link.State, link.cost, e.advertised = state, cost, false
	e.Families.Steer(name, ospf.Override{Cost: cost, Hide: state == fabric.Asleep})
}

func (e *Subsystem) advertisement(settings *config.Energy, area ospf.ID, a *sleepArea) fabric.Energy {
	own := fabric.Energy{
		Willing: e.willing(settings), Overloaded: e.meter.overloaded || e.hurry, Leaving: e.leaving || e.OSPF.Speaker().IsStubRouter(), Heeds: true,
		PowersDown: settings.PowerDown,
		Plan:       a.choice.Digest, Confirms: true, InUse: a.inUse,
		Policy: fabric.Policy{
			Method: uint8(slices.Index(fabric.Methods, settings.Method)), KeepRedundancy: settings.KeepRedundancy, LoadPPM: uint32(math.Round(settings.Load * 1e6)),
		},
	}
	for _, name := range slices.Sorted(maps.Keys(e.links)) {
		if link := e.links[name]; link.area == area && link.Neighbor != 0 {
			own.Links = append(own.Links, link.EnergyLink)
		}
	}
	return own
}
