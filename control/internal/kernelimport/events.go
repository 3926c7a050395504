package kernelimport

import (
	"slices"

	mdnetlink "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"carom/control/internal/rib"
)

// Each event takes effect at once. Where its effect is partly a guess, the mirror
// is also marked as in doubt, and a reading of the table confirms it later.

func (m *mirror) event(event mdnetlink.Message) {
	switch data := event.Data; event.Header.Type {
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if msg, ok := m.parse(data); ok {
			m.routeEvent(event.Header, msg)
		}
	case unix.RTM_NEWNEXTHOP:
		id, o := parseObject(data)
		m.touchObject(id)
		m.setObject(id, o)
	case unix.RTM_DELNEXTHOP:
		id, _ := parseObject(data)
		m.touchObject(id)
		m.doubt(m.reading != nil && m.usedObjects[id])
		m.removeObjects(id)
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		// A bridge tells of its ports in messages of its own family.
		if len(data) >= unix.SizeofIfInfomsg && data[0] == unix.AF_UNSPEC {
			m.linkEvent(int(native.Uint32(data[4:])), native.Uint32(data[8:]), event.Header.Type == unix.RTM_DELLINK)
		}
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		if len(data) >= unix.SizeofIfAddrmsg && data[0] == unix.AF_INET {
			m.addressEvent(int(native.Uint32(data[4:])), event.Header.Type == unix.RTM_DELADDR)
		}
	}
}

func (m *mirror) doubt(inDoubt bool) { m.inDoubt = m.inDoubt || inDoubt }

func (m *mirror) linkEvent(ifindex int, flags uint32, deleted bool) {
	const carrier = unix.IFF_RUNNING | unix.IFF_LOWER_UP
	flags &= unix.IFF_UP | carrier
	if old, known := m.links[ifindex]; known && old == flags && !deleted {
		return
	}
	m.links[ifindex] = flags
	objects := m.objectsOn(ifindex)
	// A reading in progress may have routes on the link that the mirror has not.
	m.doubt(m.reading != nil || objects != nil || m.anyWay(func(w *way) bool { return w.uses(ifindex) }))
	if deleted || flags&carrier == 0 {
		m.removeObjects(objects...)
	}
	if deleted {
		delete(m.links, ifindex)
		m.remove(func(w *way) bool { return w.is4 && w.uses(ifindex) })
	}
	if deleted || flags&unix.IFF_UP == 0 {
		m.loseLink(ifindex, false)
	}
}

// addressEvent is for IPv4, whose next hops die with their link's last address, and come back with its first.
func (m *mirror) addressEvent(ifindex int, deleted bool) {
	if !deleted {
		m.doubt(m.anyWay(func(w *way) bool { return slices.Contains(w.dead, ifindex) }))
		return
	}
	// Any route may have had the address as its preferred source.
	m.inDoubt = true
	if !m.hasAddress(ifindex) {
		m.loseLink(ifindex, true)
	}
}

func (m *mirror) routeEvent(header mdnetlink.Header, msg message) {
	added, replaces := header.Type == unix.RTM_NEWROUTE, header.Flags&mdnetlink.Replace != 0
	if msg.selective {
		m.doubt(!added && msg.prefix == m.unsupported)
		if added && msg.wanted {
			m.unsupported = msg.prefix
		}
		return
	}
	if !msg.wanted && !replaces {
		return
	}
	m.touchRoutes(msg)
	m.edit(msg.prefix, msg.metric, func(alike []*route) []*route {
		// Routes of one metric queue or merge, by rules that an event does not always show.
		m.doubt(len(alike) > 1)
		if !msg.wanted {
			return alike[min(len(alike), 1):]
		}
		if !added {
			return m.without(alike, msg)
		}
		fresh := m.newRoute(msg)
		switch {
		case len(alike) == 0:
			return []*route{fresh}
		case replaces:
			return append([]*route{fresh}, alike[1:]...)
		case slices.ContainsFunc(alike, func(r *route) bool { return r.way == fresh.way }):
			return alike
		}
		m.inDoubt = true
		return with(alike, fresh, header.Flags&mdnetlink.Append != 0)
	})
	m.changed[msg.prefix] = struct{}{}
}

func sameGateway(a rib.NextHop) func(rib.NextHop) bool {
	return func(b rib.NextHop) bool { return a.Addr == b.Addr && a.Ifindex == b.Ifindex }
}

// sharesGateway reports whether an IPv6 route has one of some next hops. That family adds and deletes them one by one.
func (r *route) sharesGateway(hops []rib.NextHop) bool {
	return !r.way.is4 && r.way.object == 0 &&
		slices.ContainsFunc(hops, func(n rib.NextHop) bool { return slices.ContainsFunc(r.way.NextHops, sameGateway(n)) })
}

// with adds a route to those of its metric. The event of an IPv6 route that has gained a next hop lists them all.
func with(alike []*route, fresh *route, last bool) []*route {
	if at := slices.IndexFunc(alike, func(r *route) bool { return r.sharesGateway(fresh.way.NextHops) }); at >= 0 {
		return slices.Replace(alike, at, at+1, fresh)
	}
	if last || !fresh.way.is4 {
		return append(alike, fresh)
	}
	return slices.Insert(alike, 0, fresh)
}

// without takes a deleted route, or the deleted next hops of one, from those of its metric.
func (m *mirror) without(alike []*route, msg message) []*route {
	deleted := m.ways[string(msg.key())]
	if at := slices.IndexFunc(alike, func(r *route) bool { return r.way == deleted }); at >= 0 {
		return slices.Delete(alike, at, at+1)
	}
	m.doubt(len(alike) > 0)
	at := slices.IndexFunc(alike, func(r *route) bool { return r.sharesGateway(msg.NextHops) })
	if at < 0 {
		return alike
	}
	rest := msg
	rest.target = alike[at].way.target
	rest.NextHops = slices.DeleteFunc(slices.Clone(rest.NextHops), func(n rib.NextHop) bool {
		return slices.ContainsFunc(msg.NextHops, sameGateway(n))
	})
	if len(rest.NextHops) == 0 {
		return slices.Delete(alike, at, at+1)
	}
	return slices.Replace(alike, at, at+1, m.newRoute(rest))
}
