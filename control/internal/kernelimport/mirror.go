package kernelimport

import (
	"encoding/binary"
	"net/netip"
	"reflect"
	"strconv"

	"github.com/gaissmai/bart"
	mdnetlink "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"carom/control/internal/rib"
	"carom/dataplane"
)

// route is one of a prefix's routes, which are listed by metric.
type route struct {
	metric    uint32
	path      *rib.Path
	connected bool
	next      *route
}

// mirror is the main table as of a dump and the events since. An event whose
// effect is not certain from its own content calls for a new dump: Linux removes
// routes with their link, address or next-hop object and says nothing of them,
// and routes of equal metric merge or queue by rules that differ by family.
type mirror struct {
	routes  bart.Table[*route]
	objects map[uint32]object
	used    map[uint32]bool // objects that a route has named
	paths   map[string]*rib.Path
	dead    bool
	// subnetsOnly leaves out all but the connected routes.
	subnetsOnly bool
	// unsupported is a route that matches on more than the destination.
	unsupported netip.Prefix
}

func newMirror() *mirror {
	return &mirror{objects: map[uint32]object{}, used: map[uint32]bool{}, paths: map[string]*rib.Path{}}
}

// resolve expands a next-hop object, which with nexthop_compat_mode off the route does not.
func (m *mirror) resolve(id uint32) target {
	o := m.objects[id]
	m.used[id] = true
	for _, member := range o.members {
		m.used[member.id] = true
		one := m.objects[member.id]
		o.Action, o.encapsulated = max(o.Action, one.Action), o.encapsulated || one.encapsulated
		for _, hop := range one.NextHops {
			hop.Weight = member.weight
			o.NextHops = append(o.NextHops, hop)
		}
	}
	return o.target
}

func (m *mirror) pathOf(msg message) *rib.Path {
	t := msg.target
	if msg.object != 0 && t.Action == dataplane.Forward {
		resolved := m.resolve(msg.object)
		t.Action, t.NextHops, t.dead, t.encapsulated = resolved.Action, resolved.NextHops, resolved.dead, resolved.encapsulated
	}
	// Where Linux does not forward, its packets must not go bare.
	if m.dead = m.dead || t.dead; t.encapsulated {
		t.Action, t.Linux = dataplane.Unreachable, true
	}
	key := append(make([]byte, 0, 128), byte(t.Action), byte(t.MTU>>8), byte(t.MTU))
	for _, flag := range [...]bool{t.Linux, t.LastResort, t.Shadows} {
		key = strconv.AppendBool(key, flag)
	}
	for _, n := range t.NextHops {
		key = append(n.Addr.AppendTo(binary.BigEndian.AppendUint64(key, uint64(n.Ifindex)<<16|uint64(n.Weight))), 0)
	}
	path := m.paths[string(key)]
	if path == nil {
		path = new(t.Path)
		m.paths[string(key)] = path
	}
	return path
}

func (m *mirror) parse(b []byte) (message, bool) {
	msg, ok := parseRoute(b)
	msg.wanted = msg.wanted && (msg.connected || !m.subnetsOnly)
	return msg, ok
}

// load takes a message of a dump, in which the preferred route comes first.
func (m *mirror) load(event mdnetlink.Message) {
	if event.Header.Type == unix.RTM_NEWNEXTHOP {
		id, o := parseObject(event.Data)
		m.objects[id] = o
	} else if msg, ok := m.parse(event.Data); ok && msg.wanted && msg.selective {
		m.unsupported = msg.prefix
	} else if ok && msg.wanted {
		first, _ := m.routes.Get(msg.prefix)
		at := &first
		for *at != nil && (*at).metric <= msg.metric {
			at = &(*at).next
		}
		*at = &route{msg.metric, m.pathOf(msg), msg.connected, *at}
		m.routes.Insert(msg.prefix, first)
	}
}

// event returns the prefix that changed, if any, or false if only a dump can tell.
func (m *mirror) event(event mdnetlink.Message) (changed netip.Prefix, certain bool) {
	// A dump also forgets the paths and objects that are no longer used.
	const maxRemembered = 1 << 17
	switch event.Header.Type {
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if msg, ok := m.parse(event.Data); ok {
			changed, certain = m.routeEvent(event.Header, msg)
			return changed, certain && len(m.paths) < maxRemembered
		}
	case unix.RTM_NEWNEXTHOP:
		id, o := parseObject(event.Data)
		old := m.objects[id]
		m.objects[id] = o
		return changed, !m.used[id] || reflect.DeepEqual(old, o)
	case unix.RTM_DELNEXTHOP:
		id, _ := parseObject(event.Data)
		delete(m.objects, id)
		return changed, !m.used[id]
	case unix.RTM_NEWADDR:
		return changed, !m.dead
	case unix.RTM_NEWLINK, unix.RTM_DELLINK, unix.RTM_DELADDR:
		return changed, false
	}
	return changed, true
}

func (m *mirror) routeEvent(header mdnetlink.Header, msg message) (changed netip.Prefix, certain bool) {
	added, replaces := header.Type == unix.RTM_NEWROUTE, header.Flags&mdnetlink.Replace != 0
	if msg.selective {
		if added && msg.wanted {
			m.unsupported = msg.prefix
		}
		return changed, added || msg.prefix != m.unsupported
	}
	first, _ := m.routes.Get(msg.prefix)
	at := &first
	for *at != nil && (*at).metric < msg.metric {
		at = &(*at).next
	}
	old := *at
	if old != nil && old.metric != msg.metric {
		old = nil
	}
	switch {
	case !msg.wanted:
		return changed, old == nil || !replaces
	case old == nil && !added:
		return changed, true
	case old == nil:
		*at = &route{msg.metric, m.pathOf(msg), msg.connected, *at}
	case old.next != nil && old.next.metric == msg.metric:
		return changed, false
	case added && replaces:
		old.path, old.connected = m.pathOf(msg), msg.connected
	case old.path != m.pathOf(msg):
		return changed, false
	case !added:
		*at = old.next
	}
	if first == nil {
		m.routes.Delete(msg.prefix)
	} else {
		m.routes.Insert(msg.prefix, first)
	}
	return msg.prefix, true
}

func (r *route) alive() bool { return r.path.Action != dataplane.Forward || len(r.path.NextHops) > 0 }

// best is the first of the routes, other than connected ones, that has a live next hop or needs none.
func (r *route) best() *rib.Path {
	for ; r != nil; r = r.next {
		if !r.connected && r.alive() {
			return r.path
		}
	}
	return nil
}

// behindKernel is the distance of a subnet to which Linux has a better route.
const behindKernel = 6

// subnet is the first connected route, with the others as its backups.
func (r *route) subnet() (path *rib.Path) {
	for distance := uint8(0); r != nil; r = r.next {
		switch {
		case !r.alive():
		case !r.connected:
			distance = behindKernel
		case path == nil:
			path = &rib.Path{Distance: distance, NextHops: r.path.NextHops, MTU: r.path.MTU}
		default:
			path.Backups = append(path.Backups, r.path.NextHops...)
		}
	}
	return path
}

// all yields what a view finds among the routes of each prefix.
func (m *mirror) all(view func(*route) *rib.Path) rib.Changes {
	return func(yield func(netip.Prefix, *rib.Path) bool) {
		for prefix, first := range m.routes.All() {
			if path := view(first); path != nil && !yield(prefix, path) {
				return
			}
		}
	}
}

// only yields it for some prefixes, or nil.
func (m *mirror) only(prefixes []netip.Prefix, view func(*route) *rib.Path) rib.Changes {
	return func(yield func(netip.Prefix, *rib.Path) bool) {
		for _, prefix := range prefixes {
			if first, _ := m.routes.Get(prefix); !yield(prefix, view(first)) {
				return
			}
		}
	}
}
