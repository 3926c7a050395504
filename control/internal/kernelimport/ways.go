package kernelimport

import (
	"encoding/binary"
	"reflect"
	"slices"
	"strconv"

	"carom/control/internal/rib"
	"carom/dataplane"
)

// Linux removes routes together with their link, its last address or their
// next-hop object, and says nothing of them. Routes that lead the same way share
// one value here, so such an event is worked out once for each way.

// way is where some routes lead.
type way struct {
	// target is as the kernel gave it. With an object, the next hops are that one's.
	target
	object uint32
	is4    bool
	// path is what the RIB gets.
	path *rib.Path
	// changed means that the RIB has not heard of the path yet, and gone that Linux has removed the routes.
	changed, gone bool
	// inUse is for forgetting the ways that no route has any more.
	inUse bool
}

// wayOf returns the way of a route. The route's message has the last word on which next hops are dead.
func (m *mirror) wayOf(msg message) *way {
	key := msg.key()
	w := m.ways[string(key)]
	if w == nil {
		w = &way{target: msg.target, object: msg.object, is4: msg.prefix.Addr().Is4()}
		w.path = m.pathOf(w)
		m.ways[string(key)] = w
	} else if w.object == 0 && !slices.Equal(w.dead, msg.dead) {
		w.dead = msg.dead
		m.refresh(w)
	}
	return w
}

func (msg message) key() []byte {
	key := append(make([]byte, 0, 128), byte(msg.Action), byte(msg.MTU>>8), byte(msg.MTU))
	key = append(msg.Source.AppendTo(key), ' ')
	for _, flag := range [...]bool{msg.Linux, msg.LastResort, msg.Shadows, msg.prefix.Addr().Is4(), msg.encapsulated && msg.object == 0} {
		key = strconv.AppendBool(key, flag)
	}
	if msg.object != 0 {
		return binary.BigEndian.AppendUint32(key, msg.object)
	}
	for _, n := range msg.NextHops {
		key = append(n.Addr.AppendTo(binary.BigEndian.AppendUint64(key, uint64(n.Ifindex)<<16|uint64(n.Weight))), 0)
	}
	return key
}

// resolve expands a next-hop object, which with nexthop_compat_mode off the route does not.
func (m *mirror) resolve(id uint32) target {
	o := m.objects[id]
	m.usedObjects[id] = true
	for _, member := range o.members {
		m.usedObjects[member.id] = true
		one := m.objects[member.id]
		o.Action, o.encapsulated = max(o.Action, one.Action), o.encapsulated || one.encapsulated
		for _, hop := range one.NextHops {
			hop.Weight = member.weight
			o.NextHops = append(o.NextHops, hop)
		}
	}
	return o.target
}

func (m *mirror) pathOf(w *way) *rib.Path {
	t := w.target
	if w.object != 0 && t.Action == dataplane.Forward {
		o := m.resolve(w.object)
		t.Action, t.NextHops, t.Resilient, t.encapsulated, t.dead = o.Action, o.NextHops, o.Resilient, o.encapsulated, nil
	}
	t.NextHops = slices.DeleteFunc(slices.Clone(t.NextHops), func(n rib.NextHop) bool { return slices.Contains(t.dead, n.Ifindex) })
	// Where Linux does not forward, its packets must not go bare.
	if t.encapsulated {
		t.Action, t.Linux = dataplane.Unreachable, true
	}
	return &t.Path
}

// refresh follows a change of what a way depends on.
func (m *mirror) refresh(w *way) {
	if path := m.pathOf(w); !reflect.DeepEqual(path, w.path) {
		w.path, w.changed, m.waysChanged = path, true, true
	}
}

// remove ends the routes of the ways that Linux has given up. A later route that leads alike gets a new way.
func (m *mirror) remove(isGone func(*way) bool) {
	for key, w := range m.ways {
		if isGone(w) {
			w.gone, m.waysChanged = true, true
			delete(m.ways, key)
		}
	}
}

func (w *way) uses(ifindex int) bool {
	return w.object == 0 && slices.ContainsFunc(w.NextHops, func(n rib.NextHop) bool { return n.Ifindex == ifindex })
}

// anyWay reports whether some way meets a condition.
func (m *mirror) anyWay(meets func(*way) bool) bool {
	for _, w := range m.ways {
		if meets(w) {
			return true
		}
	}
	return false
}

// loseLink marks a link's next hops as dead, in the ways of some families. A route goes with its last next hop.
func (m *mirror) loseLink(ifindex int, only4 bool) {
	m.remove(func(w *way) bool {
		if !w.uses(ifindex) || only4 && !w.is4 || slices.Contains(w.dead, ifindex) {
			return false
		}
		w.dead = append(slices.Clone(w.dead), ifindex)
		m.refresh(w)
		return len(w.path.NextHops) == 0
	})
}

func (m *mirror) setObject(id uint32, o object) {
	old, known := m.objects[id]
	m.objects[id] = o
	if m.usedObjects[id] && (!known || !reflect.DeepEqual(old, o)) {
		for _, w := range m.ways {
			if w.object != 0 {
				m.refresh(w)
			}
		}
	}
}

// removeObjects deletes some objects, then the groups that are left empty, and the routes of both.
func (m *mirror) removeObjects(ids ...uint32) {
	anyUsed := false
	for _, id := range ids {
		delete(m.objects, id)
		anyUsed = anyUsed || m.usedObjects[id]
		delete(m.usedObjects, id)
	}
	if !anyUsed {
		return
	}
	for id, o := range m.objects {
		left := slices.DeleteFunc(slices.Clone(o.members), func(one member) bool { return slices.Contains(ids, one.id) })
		if len(left) == 0 && len(o.members) > 0 {
			delete(m.objects, id)
		} else if len(left) < len(o.members) {
			o.members = left
			m.objects[id] = o
		}
	}
	m.remove(func(w *way) bool {
		_, exists := m.objects[w.object]
		if w.object != 0 && exists {
			m.refresh(w)
		}
		return w.object != 0 && !exists
	})
}

// objectsOn lists those whose next hop is on a link.
func (m *mirror) objectsOn(ifindex int) (ids []uint32) {
	for id, o := range m.objects {
		if len(o.NextHops) == 1 && o.NextHops[0].Ifindex == ifindex {
			ids = append(ids, id)
		}
	}
	return ids
}
