package kernelimport

import (
	"maps"
	"net/netip"
	"slices"

	mdnetlink "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// A reading of the whole table takes seconds, and events go on meanwhile. They
// take effect at once, and the reading leaves alone whatever they have touched.

// reading is one that has begun.
type reading struct {
	touchedRoutes  map[routeKey]bool
	touchedObjects map[uint32]bool
	// listedObjects are those that the kernel has listed so far.
	listedObjects map[uint32]bool
	unsupported   netip.Prefix
	// last is that of the route that was listed last.
	last routeKey
}

type routeKey struct {
	prefix netip.Prefix
	metric uint32
}

// beginReading must come before the kernel is asked.
func (m *mirror) beginReading() {
	m.reading = &reading{touchedRoutes: map[routeKey]bool{}, touchedObjects: map[uint32]bool{}, listedObjects: map[uint32]bool{}}
	m.readings++
	m.inDoubt = false
}

func (m *mirror) touchRoutes(msg message) {
	if m.reading != nil {
		m.reading.touchedRoutes[routeKey{msg.prefix, msg.metric}] = true
	}
}

func (m *mirror) touchObject(id uint32) {
	if m.reading != nil {
		m.reading.touchedObjects[id] = true
	}
}

// load takes a message of the reading. Of a prefix's routes, the preferred one comes first.
func (m *mirror) load(listed mdnetlink.Message) {
	if listed.Header.Type == unix.RTM_NEWNEXTHOP {
		id, o := parseObject(listed.Data)
		m.reading.listedObjects[id] = true
		if !m.reading.touchedObjects[id] {
			m.setObject(id, o)
		}
		return
	}
	msg, ok := m.parse(listed.Data)
	if !ok || !msg.wanted {
		return
	}
	if msg.selective {
		m.reading.unsupported = msg.prefix
		return
	}
	key := routeKey{msg.prefix, msg.metric}
	follows := key == m.reading.last
	m.reading.last = key
	if m.reading.touchedRoutes[key] {
		m.doubt(follows) // an event tells of only one route
		return
	}
	fresh := m.newRoute(msg)
	m.edit(msg.prefix, msg.metric, func(alike []*route) []*route {
		unchanged := len(alike) == 1 && alike[0].way == fresh.way && alike[0].connected == fresh.connected
		if !unchanged && m.isLoaded {
			m.backlog = append(m.backlog, msg.prefix)
		}
		// The kernel may list an IPv6 route twice.
		alike = slices.DeleteFunc(alike, func(r *route) bool { return r.reading != m.readings || r.way == fresh.way })
		return append(alike, fresh)
	})
}

// endReading removes what the kernel has not listed. If IPv6 routes were deleted
// meanwhile, it may have skipped others of that family, so those stay for another reading.
func (m *mirror) endReading(skips6 bool) {
	// What has made the mirror doubtful may have deleted routes in silence.
	skips6 = skips6 || m.inDoubt
	r := m.reading
	m.removeObjects(slices.DeleteFunc(slices.Collect(maps.Keys(m.objects)), func(id uint32) bool {
		return r.listedObjects[id] || r.touchedObjects[id]
	})...)
	m.sweep(func(prefix netip.Prefix, one *route) bool {
		return one.reading != m.readings && !r.touchedRoutes[routeKey{prefix, one.metric}] && (prefix.Addr().Is4() || !skips6)
	})
	m.unsupported, m.reading, m.inDoubt = r.unsupported, nil, skips6
}

// abandonReading is for one that has failed.
func (m *mirror) abandonReading() { m.reading, m.inDoubt = nil, true }
