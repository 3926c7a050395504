// Package ospf is OSPFv2 (RFC 2328) and OSPFv3 (RFC 5340) as one state machine
// without I/O. All that differs between the two is in a dialect.
//
// The owner of a Router feeds it packets and changes, calls Advance after them
// and whenever the time that Advance returned has come, and then takes the
// packets to send and the routes that changed. Package speaker does so with
// sockets and the real clock. The same inputs always give the same outputs.
package ospf

import (
	"cmp"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
)

// Options are what a Router needs besides its configuration.
type Options struct {
	// Logger receives state changes; nil discards them.
	Logger *slog.Logger
	// SequenceFloor is at least the HighestSequence of the previous run.
	SequenceFloor uint64
	// Grace, unless 0, starts with a graceful restart that may take so long.
	Grace time.Duration
}

// Packet is an OSPF packet to send, without its IP header.
type Packet struct {
	Interface string
	wire.Datagram
}

// Router is one OSPF router. It is not safe for concurrent use.
type Router struct {
	id     ID
	config GlobalConfig
	log    *slog.Logger

	version                   Version
	dialect                   *dialect
	allRouters, allDesignated netip.Addr

	start, wall time.Time
	now         instant
	highestSeq  uint64

	// What the owner has told us, kept across reconfiguration.
	links     map[string]Link
	overrides map[string]Override
	externals []External
	opaques   map[opaqueKey][]byte
	idIsLocal bool

	ifaces []*iface // by name
	byName map[string]*iface
	areas  []*area // by ID
	as     *database
	// areaUse counts the LSAs of link and area scope, asUse those of AS scope.
	areaUse, asUse usage
	exchanging     int // neighbours in state Exchange or Loading

	// linksStale and externalsStale say that our LSAs must be worked out again.
	linksStale, externalsStale bool
	serviceStubs               []netip.Prefix
	lifecycle
	restart
	throttle
	table *table

	packets      []Packet
	routeChanges []Route
	counters     Counters
}

// area holds what is kept for each attached area (RFC 2328 section 6).
type area struct {
	AreaConfig
	db      *database
	ifaces  []*iface
	changed bool // since TakeChangedAreas
	// linkPlaces and prefixPlaces say which of our LSAs holds each link and prefix, in OSPFv3.
	linkPlaces   map[wire.Link]ID
	prefixPlaces map[netip.Prefix]ID
	// translatesUntil is when we stop translating an NSSA's LSAs. It is never while we are elected.
	translatesUntil instant
	// stranded means that our NSSA-LSAs lack the forwarding address that their translation needs.
	stranded bool
}

// New returns a router whose interfaces are all down until SetLink.
func New(now time.Time, config Config, options Options) (*Router, error) {
	r := &Router{
		id: config.RouterID, log: cmp.Or(options.Logger, slog.New(slog.DiscardHandler)),
		version: config.Version, dialect: &dialects[config.Version],
		start: now, highestSeq: options.SequenceFloor,
		links: map[string]Link{}, overrides: map[string]Override{}, opaques: map[opaqueKey][]byte{}, byName: map[string]*iface{},
		lifecycle: lifecycle{phaseEnd: never}, throttle: throttle{spfAt: never, lastSPF: longAgo},
		table: &table{index: map[netip.Prefix]int32{}}, counters: newCounters(),
	}
	r.allRouters, r.allDesignated = r.dialect.Groups()
	r.as = newDatabase(r, &r.asUse)
	if config.Global.StubRouter.startup() == 0 {
		r.phase = running
	}
	if options.Grace > 0 {
		r.phase, r.restart = restarting, restart{grace: min(options.Grace, maxGrace), announcedAt: never}
	}
	if err := r.Configure(now, config); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Router) setTime(now time.Time) { r.wall, r.now = now, max(r.now, now.Sub(r.start)) }

// Configure applies a configuration, or on an error nothing of it. Adjacencies
// restart only where the area, its kind, the network type or passive changed.
func (r *Router) Configure(now time.Time, config Config) error {
	if err := config.Validate(); err != nil {
		return err
	}
	if config.RouterID != r.id {
		return fmt.Errorf("router_id cannot change from %v to %v while OSPF runs: restart the router", r.id, config.RouterID)
	}
	r.setTime(now)
	old := r.config
	r.config = config.Global
	r.retime(old)
	for _, i := range r.ifaces {
		c, ok := config.Interfaces[i.name]
		if !ok || c.Area != i.config.Area || c.network() != i.config.network() || c.Passive != i.config.Passive ||
			r.config.area(c.Area).kind() != i.area.kind() {
			i.leave("configuration changed")
			delete(r.byName, i.name)
		}
	}
	oldAreas := r.areas
	r.areas, r.ifaces = nil, nil
	for _, name := range slices.Sorted(maps.Keys(config.Interfaces)) {
		c := config.Interfaces[name]
		a := r.attachArea(r.config.area(c.Area), oldAreas)
		i := r.byName[name]
		if i == nil {
			i = newInterface(r, name, a)
			r.byName[name] = i
		}
		i.configure(c.withDefaults(r.version))
		r.ifaces, a.ifaces = append(r.ifaces, i), append(a.ifaces, i)
	}
	for _, a := range oldAreas {
		if !slices.Contains(r.areas, a) {
			a.db.clear()
		}
	}
	slices.SortFunc(r.areas, func(a, b *area) int { return cmp.Compare(a.ID, b.ID) })
	r.wantOpaques()
	r.refreshInterfaces()
	return nil
}

// attachArea returns an area, keeping its database if it was attached before.
func (r *Router) attachArea(c AreaConfig, old []*area) *area {
	if a := r.area(c.ID); a != nil {
		return a
	}
	var a *area
	if at := slices.IndexFunc(old, func(a *area) bool { return a.ID == c.ID && a.kind() == c.kind() }); at >= 0 {
		a = old[at]
	} else {
		a = &area{db: newDatabase(r, &r.areaUse)}
		a.db.area = a
	}
	a.AreaConfig, a.ifaces = c, nil
	r.areas = append(r.areas, a)
	return a
}

func (r *Router) area(id ID) *area {
	for _, a := range r.areas {
		if a.ID == id {
			return a
		}
	}
	return nil
}

func (a *area) active() bool {
	return slices.ContainsFunc(a.ifaces, func(i *iface) bool { return i.state != ifDown })
}

// isBorder follows RFC 3509 2.1: a router that is not on the backbone is no
// border router, however many areas it is in.
func (r *Router) isBorder() bool {
	return len(r.areas) > 1 && r.areas[0].ID == backbone && r.areas[0].active() && slices.ContainsFunc(r.areas[1:], (*area).active)
}

// databases yields the database of every flooding scope.
func (r *Router) databases(yield func(*database) bool) {
	for _, a := range r.areas {
		if !yield(a.db) {
			return
		}
	}
	for _, i := range r.ifaces {
		if !yield(i.db) {
			return
		}
	}
	yield(r.as)
}

// Advance does all that is due, and returns how long the router can wait for
// the next call if nothing happens.
func (r *Router) Advance(now time.Time) time.Duration {
	r.setTime(now)
	r.advancePhase()
	for _, i := range r.ifaces {
		i.expire()
	}
	for db := range r.databases {
		db.age()
	}
	if r.externalsStale {
		r.wantExternals()
	}
	if r.linksStale {
		r.wantLinks()
	}
	r.expireTranslators()
	if r.now >= r.spfAt {
		r.runSPF()
	}
	next := r.expireTranslators()
	for db := range r.databases {
		db.originate()
		next = min(next, db.ageAt, db.sweepAt, db.originateAt)
	}
	if r.announcing() {
		return max(min(next, r.announce())-r.now, 0)
	}
	for _, i := range r.ifaces {
		next = min(next, i.transmit())
	}
	if r.linksStale { // our own LSAs have ended a neighbour's graceful restart, or we have begun to translate
		return 0
	}
	return max(min(next, r.spfAt, r.nextPhaseCheck())-r.now, 0)
}

// TakePackets returns the packets to send, in order.
func (r *Router) TakePackets() []Packet {
	packets := r.packets
	r.packets = nil
	return packets
}

// TakeRouteChanges returns the routes that changed since the last call, oldest
// first. Directly attached networks are left out.
func (r *Router) TakeRouteChanges() []Route {
	changes := r.routeChanges
	r.routeChanges = nil
	return changes
}

// TakeChangedAreas returns the areas whose Snapshot may have changed since the
// last call.
func (r *Router) TakeChangedAreas() (ids []ID) {
	for _, a := range r.areas {
		if a.changed {
			a.changed, ids = false, append(ids, a.ID)
		}
	}
	return ids
}
