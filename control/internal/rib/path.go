package rib

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"strconv"

	"carom/dataplane"
)

// Source is where a route comes from. A source has at most one route to a
// prefix. Between equal distances, the earlier source wins.
type Source uint8

// The sources.
const (
	Connected Source = iota
	Blackhole        // carom bgp blackhole
	Runtime          // carom route add
	Static           // [[route]]
	Kernel
	File // [[route_file]] and carom route load
	BGP
	OSPF
	AODV
	Announced // discards what no route inside an announced prefix takes
	Stale     // exported to the kernel by an earlier run
	sources
)

var (
	sourceNames = [sources]string{"connected", "blackhole", "runtime", "static", "kernel", "file", "bgp", "ospf", "aodv", "announced", "stale"}
	distances   = [sources]uint8{0, 1, 1, 1, 5, 10, 20, 110, 130, 254, 255}
)

// InternalBGP is the distance of routes from iBGP peers.
const InternalBGP = 200

func (s Source) String() string { return sourceNames[s] }

// SourceNames lists the names of the sources.
func SourceNames() []string { return slices.Clone(sourceNames[:]) }

// Path is where a source sends a prefix. The RIB copies it, but recognises a
// repeated pointer cheaply, so routes that agree should share one.
type Path struct {
	// Distance of 0 is the source's own.
	Distance uint8
	Action   dataplane.Action
	NextHops []NextHop
	// Backups are tried one by one while none of NextHops is reachable.
	Backups []NextHop
	// Metric is the IGP's cost, which breaks ties among BGP's next hops.
	Metric uint32
	// These are passed on to dataplane.Group.
	Watched, Linux bool
	MTU            int
	Source         netip.Addr
	// LastResort marks the host's own default route. Unless it leaves by a port,
	// it yields to any other: it is there for the host's traffic.
	LastResort bool
	// Shadows marks a kernel route that Linux prefers to those that we export.
	Shadows bool
	// Monitored keeps it to the neighbours that BFD has confirmed.
	Monitored bool
	// Resilient keeps a flow on its next hop when others come or go.
	Resilient bool
	// Unanimous means that every router of the fabric sends the prefix to the same next hop.
	Unanimous bool
}

// NextHop is a gateway. With an interface, by index or by name, it is taken to
// be on that link, and may lack the address. Without one it is resolved through
// the other routes.
type NextHop struct {
	Addr      netip.Addr
	Ifindex   int
	Interface string
	// Weight is its share of the flows; 0 means 1.
	Weight uint16
	// Adjacent keeps it from being resolved through BGP, whose tables cover
	// the links to upstreams too.
	Adjacent bool
}

// Link is what the RIB knows of an interface.
type Link struct {
	Name string
	// Running means up, with carrier.
	Running bool
	// Port means that Carom forwards on it.
	Port bool
	// ByLinux means that packets which leave by it are given back to Linux, and that Linux forwards.
	ByLinux bool
}

// path is an interned Path.
type path struct {
	Path
	source Source
	key    string
	refs   int // entries
}

func (r *RIB) intern(source Source, p *Path) *path {
	distance := cmp.Or(p.Distance, distances[source])
	key := append(make([]byte, 0, 256), byte(source), distance, byte(p.Action))
	for _, flag := range [...]bool{p.Watched, p.Linux, p.LastResort, p.Shadows, p.Monitored, p.Resilient, p.Unanimous} {
		key = strconv.AppendBool(key, flag)
	}
	key = append(p.Source.AppendTo(key), ' ')
	key = appendNumbers(key, p.MTU, int(p.Metric), len(p.Backups))
	for _, list := range [...][]NextHop{p.NextHops, p.Backups} {
		for _, n := range list {
			key = appendNumbers(key, n.Ifindex, int(n.Weight), len(n.Interface))
			key = append(n.Addr.AppendTo(append(key, n.Interface...)), ' ')
			key = strconv.AppendBool(key, n.Adjacent)
		}
	}
	if known := r.paths[string(key)]; known != nil {
		return known
	}
	own := &path{Path: *p, source: source, key: string(key)}
	own.Distance, own.NextHops, own.Backups = distance, slices.Clone(p.NextHops), slices.Clone(p.Backups)
	return own
}

func appendNumbers(b []byte, numbers ...int) []byte {
	for _, n := range numbers {
		b = binary.AppendVarint(b, int64(n))
	}
	return b
}

func (p *Path) gateways() []NextHop { return slices.Concat(p.NextHops, p.Backups) }

func (n NextHop) recursive() bool { return n.Ifindex == 0 && n.Interface == "" }

// retain and release count the entries that use a path, and track the
// addresses that need resolving.
func (r *RIB) retain(p *path) {
	if p.refs++; p.refs == 1 {
		r.paths[p.key] = p
		r.track(p, 1)
	}
}

func (r *RIB) release(p *path) {
	if p.refs--; p.refs == 0 {
		delete(r.paths, p.key)
		r.track(p, -1)
	}
}

func (r *RIB) track(p *path, change int) {
	for _, n := range p.gateways() {
		if n.recursive() {
			r.tracked.Modify(netip.PrefixFrom(n.Addr, n.Addr.BitLen()), func(count int, _ bool) (int, bool) {
				return count + change, count+change == 0
			})
		}
	}
}
