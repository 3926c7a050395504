package ospf

import (
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
)

// Link is what the kernel says about an interface.
type Link struct {
	Name  string
	Index int
	// Up means that the interface exists, is up and has carrier.
	Up  bool
	MTU int
	// Loopback makes the interface passive, and its addresses host routes.
	Loopback bool
	// Addrs are its addresses, oldest first.
	Addrs []Address
}

// Override changes at run time how an interface is advertised. The zero value
// changes nothing.
type Override struct {
	// Cost replaces the configured cost, unless it is 0.
	Cost uint16
	// Hide leaves the link to the neighbours out of our router-LSA, so that
	// nobody routes across it, but keeps the adjacencies and the subnet.
	Hide bool
	// Down ends the adjacencies and withdraws the link and its subnet.
	Down bool
}

// ifState is an interface state of RFC 2328 9.1, or passive.
type ifState uint8

const (
	ifDown ifState = iota
	ifPassive
	ifWaiting
	ifPointToPoint
	ifDROther
	ifBackup
	ifDR
)

func (s ifState) String() string {
	return [...]string{"Down", "Passive", "Waiting", "Point-to-point", "DROther", "Backup", "DR"}[s]
}

type iface struct {
	r      *Router
	name   string
	area   *area
	db     *database // the LSAs of link scope
	config InterfaceConfig
	link   Link
	attachment
	override Override
	// readdressed says that the next hops through it must be reported afresh.
	readdressed bool

	state      ifState
	downReason string
	dr, bdr    ID // aliases
	neighbors  []*neighbor
	strangers  []stranger
	// electionDue is the scheduled event NeighborChange.
	electionDue bool
	cryptoSeq   uint64

	updates updateQueue
	acks    []wire.Header // delayed

	upAt, helloAt, lastHello, waitAt, ackAt instant
}

func newInterface(r *Router, name string, a *area) *iface {
	i := &iface{r: r, name: name, area: a, db: newDatabase(r, &r.areaUse), cryptoSeq: r.highestSeq, lastHello: longAgo}
	i.db.iface = i
	return i
}

// SetLink records an interface's state. It may come before the interface is
// configured. A Link with nothing but a name stands for one that is gone.
func (r *Router) SetLink(now time.Time, link Link) {
	r.setTime(now)
	link.Addrs = slices.DeleteFunc(slices.Clone(link.Addrs), func(p Address) bool {
		return !p.IsValid() || !r.version.Routes(p.Addr()) || p.Addr().IsLoopback()
	})
	old := r.links[link.Name]
	if old.Index == link.Index && old.Up == link.Up && old.MTU == link.MTU && slices.Equal(old.Addrs, link.Addrs) {
		return
	}
	if r.links[link.Name] = link; link.Index == 0 {
		delete(r.links, link.Name)
	}
	if r.byName[link.Name] != nil {
		r.refreshInterfaces()
	} else if !slices.Equal(old.Addrs, link.Addrs) {
		r.scheduleSPF() // for flushOrphans
	}
}

// SetOverride replaces an interface's override.
func (r *Router) SetOverride(now time.Time, name string, o Override) {
	r.setTime(now)
	if r.overrides[name] != o {
		r.overrides[name] = o
		r.refreshInterfaces()
	}
}

// SetRouterIDLocal says whether the router ID is an address of this host. If
// so OSPFv2 advertises it, and interfaces without an address speak from it.
func (r *Router) SetRouterIDLocal(now time.Time, local bool) {
	r.setTime(now)
	if r.idIsLocal != local && r.version.Routes(r.id.Addr()) {
		r.idIsLocal = local
		r.refreshInterfaces()
	}
}

// SpeakingIndex returns the index of an interface that sends and receives
// packets, and 0 for any other.
func (r *Router) SpeakingIndex(name string) int {
	if i := r.byName[name]; i != nil && i.speaks() {
		return i.index
	}
	return 0
}

func (r *Router) refreshInterfaces() {
	for _, i := range r.ifaces {
		i.refresh()
	}
	r.linksStale, r.externalsStale = true, true
	r.scheduleSPF()
}

func (i *iface) configure(c InterfaceConfig) {
	old := i.config
	if i.config = c; i.speaks() {
		i.electionDue = i.electionDue || c.priority() != old.priority()
		i.helloSoon()
		i.retime(old)
	}
}

// refresh raises InterfaceUp and InterfaceDown as the link requires.
func (i *iface) refresh() {
	i.readdressed = i.readdressed || i.link.Index != i.r.links[i.name].Index || !slices.Equal(i.link.Addrs, i.r.links[i.name].Addrs)
	i.link, i.override = i.r.links[i.name], i.r.overrides[i.name]
	at := i.chooseAttachment()
	switch fault := i.r.dialect.unusable(i, at); {
	case i.r.phase == stopped:
	case i.link.Index == 0:
		i.down("no such interface")
	case !i.link.Up:
		i.down("no carrier")
	case i.override.Down:
		i.leave("switched off at run time")
	case fault != "":
		i.down(fault)
	case i.state == ifDown || at != i.attachment:
		i.attach(at)
	}
}

func (i *iface) up() {
	i.downReason, i.upAt, i.helloAt, i.waitAt, i.ackAt = "", i.r.now, i.r.now, never, never
	switch {
	case i.passive():
		i.setState(ifPassive)
	case i.config.pointToPoint():
		i.setState(ifPointToPoint)
	case i.config.priority() == 0:
		i.setState(ifDROther)
	default:
		i.waitAt = i.r.now + i.config.dead()
		i.setState(ifWaiting)
	}
}

func (i *iface) down(reason string) {
	i.downReason = reason
	if i.state == ifDown {
		return
	}
	for _, n := range i.neighbors {
		n.setState(nbrDown, reason)
	}
	i.neighbors, i.strangers, i.acks, i.updates = nil, nil, nil, updateQueue{}
	i.dr, i.bdr, i.electionDue = 0, 0, false
	i.db.clear()
	i.setState(ifDown)
	// Traffic is being lost, so this does not wait for the throttle.
	i.r.spfAt = i.r.now
}

func (i *iface) setState(s ifState) {
	if s != i.state {
		i.r.log.Info("OSPF interface changed state", "interface", i.name, "from", i.state.String(), "to", s.String(), "reason", i.downReason)
		i.state, i.r.linksStale = s, true
	}
}

func (i *iface) passive() bool    { return i.config.Passive || i.link.Loopback }
func (i *iface) speaks() bool     { return i.state > ifPassive }
func (i *iface) designated() bool { return i.state == ifDR || i.state == ifBackup }

func (i *iface) cost() uint16 {
	if i.override.Cost != 0 {
		return i.override.Cost
	}
	if i.link.Loopback {
		return uint16(valueOr(i.config.Cost, 0))
	}
	return uint16(valueOr(i.config.Cost, 10))
}

func (i *iface) hasFullNeighbor() bool {
	return slices.ContainsFunc(i.neighbors, (*neighbor).adjacent)
}

// expire runs the timers that change states.
func (i *iface) expire() {
	if !i.speaks() {
		return
	}
	lost := false
	i.neighbors = slices.DeleteFunc(i.neighbors, func(n *neighbor) bool {
		if i.r.now >= n.graceEnd {
			n.stopHelping("its time is up")
		}
		if i.r.now >= n.expiry() {
			n.setState(nbrDown, "dead interval expired")
		}
		if n.state == nbrDown {
			i.r.spfAt, lost = i.r.now, true
		}
		return n.state == nbrDown
	})
	if lost && len(i.neighbors) == 0 {
		i.refresh() // the address may have been kept for their sake
	}
	if i.state == ifWaiting && i.r.now >= i.waitAt {
		i.elect()
	}
	i.runScheduled()
}

func (i *iface) runScheduled() {
	if i.electionDue && i.state >= ifDROther {
		i.elect()
	}
	i.electionDue = false
}
