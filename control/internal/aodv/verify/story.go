package verify

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/wire"
)

// story puts a run into words. A nil story does nothing.
type story struct{ lines []string }

// name calls the first source S, the destination D, and the others A, B and C.
func (m *model) name(a wire.Addr) string {
	if int(a) == m.Nodes {
		return "D"
	}
	return "SABC"[a-1 : a]
}

func (m *model) describe(f transit) string {
	g := f.message
	switch {
	case g == nil && f.packet.ID == maxPackets:
		return fmt.Sprintf("data of %s for %s", m.name(f.packet.Src), m.name(f.packet.Dst))
	case g == nil:
		return fmt.Sprint("packet ", f.packet.ID+1)
	case g.Type == wire.RREQ:
		return fmt.Sprintf("RREQ %d of %s for %s (seq %d, TTL %d)", g.ID, m.name(g.Origin), m.name(g.Dest), g.DestSeq, f.ttl)
	case g.Type == wire.RREP && g.Origin == g.Dest:
		return "a hello"
	case g.Type == wire.RREP:
		return fmt.Sprintf("RREP for %s (seq %d, hops %d)", m.name(g.Dest), g.DestSeq, g.Hops)
	}
	text := g.Type.String()
	if g.Flags&wire.NoDelete != 0 {
		text = "a no-delete " + text
	}
	for _, u := range g.Unreachable {
		text += fmt.Sprintf(" for %s (seq %d)", m.name(u.Dest), u.Seq)
	}
	return text
}

func (t *story) step(m *model, act action) {
	if t == nil {
		return
	}
	s, text := m.s, "time passes"
	now, name := s.now, func(i int8) string { return m.name(addr(int(i))) }
	switch act.verb {
	case deliver:
		f := s.flight[act.a]
		text = fmt.Sprintf("%s receives %s from %s", m.name(addr(f.to)), m.describe(f), m.name(addr(f.from)))
	case fire:
		text = "a timer fires at " + name(act.a)
	case wait:
		now, _ = m.next(s)
	case inject:
		text = fmt.Sprintf("%s has packet %d for D", name(act.a), s.packets+1)
	case stream:
		text = "S has more data for D"
	case probe:
		text = fmt.Sprintf("%s has data for %s", name(act.a), name(act.b))
	case reboot:
		text = name(act.a) + " reboots"
	case fade:
		text = fmt.Sprintf("link %s-%s fades", name(act.a), name(act.b))
	case toggle:
		change := "appears"
		if s.links.joins(int(act.a), int(act.b)) {
			change = "breaks"
		}
		text = fmt.Sprintf("link %s-%s %s", name(act.a), name(act.b), change)
	}
	t.lines = append(t.lines, fmt.Sprintf("%5d ms  %s", now.Milliseconds(), text))
}

func (t *story) effect(format string, args ...any) {
	if t != nil {
		t.lines = append(t.lines, "            "+fmt.Sprintf(format, args...))
	}
}

func (t *story) send(m *model, to wire.Addr, f transit) {
	if t != nil && to == wire.Broadcast {
		t.effect("%s broadcasts %s", m.name(addr(m.at)), m.describe(f))
	} else if t != nil {
		t.effect("%s sends %s to %s", m.name(addr(m.at)), m.describe(f), m.name(to))
	}
}

func (t *story) failure(m *model, to int) {
	if t != nil {
		t.effect("that fails: %s is out of reach", m.name(addr(to)))
	}
}

func (t *story) route(m *model, r aodv.Route) {
	if t != nil && r.Valid {
		t.effect("%s routes to %s via %s (seq %d, hops %d)", m.name(addr(m.at)), m.name(r.Dest), m.name(r.NextHop), r.Seq, r.Hops)
	} else if t != nil {
		t.effect("%s loses its route to %s (seq %d)", m.name(addr(m.at)), m.name(r.Dest), r.Seq)
	}
}

var endings = [properties]string{
	"the next hops now form a loop", "a next hop's route is now gone, or no better than the route through it",
	"the source has no route in time", "the packet is not delivered in time",
}

// retell replays a counterexample in words.
func (m *model) retell(p property, l links, steps []action) []string {
	var pairs []string
	for a := range m.Nodes {
		for b := a + 1; b < m.Nodes; b++ {
			if l.joins(a, b) {
				pairs = append(pairs, m.name(addr(a))+"-"+m.name(addr(b)))
			}
		}
	}
	m.story = &story{[]string{"links: " + cmp.Or(strings.Join(pairs, " "), "none")}}
	defer func() { m.story = nil }()
	s := m.start(l)
	for _, act := range steps {
		told, streaming := len(m.story.lines), m.Stream > 0 && s.now > m.Horizon && s.probeEnd == 0 && act.verb != probe
		s = m.apply(s, act)
		// Of the stream and its hellos, only what changes a route is worth telling.
		if streaming && !slices.ContainsFunc(m.story.lines[told:], func(line string) bool { return strings.Contains(line, " route") }) {
			m.story.lines = m.story.lines[:told]
		}
	}
	return append(m.story.lines, "result: "+endings[p])
}
