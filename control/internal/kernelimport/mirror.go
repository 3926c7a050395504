package kernelimport

import (
	"encoding/binary"
	"net/netip"
	"reflect"

	"github.com/gaissmai/bart"
	mdnetlink "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"carom/control/internal/rib"
	"carom/dataplane"
)

// route is one of a prefix's routes, which are listed by metric.
type route struct {
	metric uint32
	path   *rib.Path
	next   *route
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
	// unsupported is a route that cannot be forwarded as Linux would.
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
		t = m.resolve(msg.object)
	}
	// To leave it out would send its packets bare along a shorter prefix.
	if m.dead = m.dead || t.dead; t.encapsulated {
		t.Path, m.unsupported = rib.Path{Action: dataplane.Unreachable}, msg.prefix
	}
	key := append(make([]byte, 0, 128), byte(t.Action))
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

// load takes a message of a dump, in which the preferred route comes first.
func (m *mirror) load(event mdnetlink.Message) {
	if event.Header.Type == unix.RTM_NEWNEXTHOP {
		id, o := parseObject(event.Data)
		m.objects[id] = o
	} else if msg, ok := parseRoute(event.Data); ok && msg.wanted && msg.selective {
		m.unsupported = msg.prefix
	} else if ok && msg.wanted {
		first, _ := m.routes.Get(msg.prefix)
		at := &first
		for *at != nil && (*at).metric <= msg.metric {
			at = &(*at).next
		}
		*at = &route{msg.metric, m.pathOf(msg), *at}
		m.routes.Insert(msg.prefix, first)
	}
}

// event returns the prefix that changed, if any, or false if only a dump can tell.
func (m *mirror) event(event mdnetlink.Message) (changed netip.Prefix, certain bool) {
	// A dump also forgets the paths and objects that are no longer used.
	const maxRemembered = 1 << 17
	switch event.Header.Type {
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if msg, ok := parseRoute(event.Data); ok {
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
		return changed, true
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
		*at = &route{msg.metric, m.pathOf(msg), *at}
	case old.next != nil && old.next.metric == msg.metric:
		return changed, false
	case added && replaces:
		old.path = m.pathOf(msg)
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

// best is the first of the routes that has a live next hop or needs none.
func (r *route) best() *rib.Path {
	for ; r != nil; r = r.next {
		if r.path.Action != dataplane.Forward || len(r.path.NextHops) > 0 {
			return r.path
		}
	}
	return nil
}

func (m *mirror) all(yield func(netip.Prefix, *rib.Path) bool) {
	for prefix, first := range m.routes.All() {
		if !yield(prefix, first.best()) {
			return
		}
	}
}
