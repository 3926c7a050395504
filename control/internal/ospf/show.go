package ospf

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
	"carom/internal/api/ospfview"
)

func seconds(d time.Duration) int { return int(max(d, 0) / time.Second) }

// text leaves an unset address empty.
func text(id ID) string {
	if id == 0 {
		return ""
	}
	return id.String()
}

// Neighbors lists the neighbours and, in state Down, the routers whose packets
// are being refused.
func (r *Router) Neighbors(now time.Time) []ospfview.Neighbor {
	r.setTime(now)
	list := []ospfview.Neighbor{}
	for _, i := range r.ifaces {
		refused := map[ID]stranger{}
		for _, s := range i.strangers {
			if r.now < s.until {
				refused[s.addr] = s
			}
		}
		for _, n := range i.neighbors {
			list = append(list, ospfview.Neighbor{
				RouterID: n.id.String(), Address: n.addr.String(), Interface: i.name, Area: i.area.ID.String(),
				State: n.state.String(), Role: n.role(), Priority: int(n.priority),
				StateSeconds: seconds(r.now - n.since), DeadSeconds: seconds(n.expiry() - r.now), Restarting: n.helped(),
				Requests: len(n.requests), Retransmissions: len(n.unacked),
				Problem: cmp.Or(refused[n.addr].problem, n.problem, n.diagnose()),
			})
			delete(refused, n.addr)
		}
		for _, addr := range slices.Sorted(maps.Keys(refused)) {
			list = append(list, ospfview.Neighbor{
				RouterID: refused[addr].id.String(), Address: addr.String(), Interface: i.name, Area: i.area.ID.String(),
				State: nbrDown.String(), Problem: refused[addr].problem,
			})
		}
	}
	return list
}

func (n *neighbor) role() string {
	switch {
	case n.i.config.pointToPoint():
		return ""
	case n.addr == n.i.dr:
		return ifDR.String()
	case n.addr == n.i.bdr:
		return ifBackup.String()
	}
	return ifDROther.String()
}

// diagnose names the likely cause of a fault that no packet has revealed.
func (n *neighbor) diagnose() string {
	switch {
	case n.i.config.pointToPoint() && n.dr != 0:
		return "network type mismatch: theirs is broadcast, ours is point-to-point"
	case n.state >= nbrExStart && n.state < nbrLoading && n.mtu != 0 && n.mtu < n.i.describedMTU():
		return mtuMismatch(n.mtu, n.i.describedMTU()) // which they may refuse
	case n.r.now-n.since < n.i.config.dead():
	case n.state == nbrInit:
		return "their Hellos do not list us: they refuse ours or do not receive them"
	case n.state == nbrTwoWay && n.i.dr == 0 && n.i.state != ifWaiting:
		return "no DR can be elected: give a router a priority above 0"
	case n.state == nbrExStart:
		return fmt.Sprintf("they do not answer our database description: check their network type and MTU (ours is %d)", n.i.link.MTU)
	case n.state > nbrTwoWay && !n.i.config.pointToPoint() && n.dr == 0:
		return "they name no DR: their network type may be point-to-point, ours is broadcast"
	}
	return ""
}

// Interfaces lists the configured interfaces.
func (r *Router) Interfaces(now time.Time) []ospfview.Interface {
	list := []ospfview.Interface{}
	for _, i := range r.ifaces {
		key, overdue := i.config.sendKey(now)
		v := ospfview.Interface{
			Name: i.name, Area: i.area.ID.String(), Network: i.config.network(), State: i.state.String(),
			Cost: int(i.cost()), Priority: int(i.config.priority()), MTU: i.link.MTU, DR: text(i.dr), BDR: text(i.bdr),
			HelloSeconds: seconds(i.config.hello()), DeadSeconds: seconds(i.config.dead()),
			Authentication: cmp.Or(string(key.Algorithm), "none"), Neighbors: len(i.neighbors),
			Hidden: i.override.Hide, StubRouter: r.IsStubRouter(), Problem: i.downReason,
		}
		if addr := i.address(); addr.IsValid() {
			v.Address = addr.String()
		}
		if key.Type() == wire.AuthCryptographic {
			v.KeyID = new(int(key.ID))
		}
		if overdue && v.Problem == "" {
			v.Problem = fmt.Sprintf("no key is valid now, so key %d is used", key.ID)
		}
		list = append(list, v)
	}
	return list
}

// Database lists the LSAs of every scope.
func (r *Router) Database(now time.Time) []ospfview.LSA {
	r.setTime(now)
	list := []ospfview.LSA{}
	for db := range r.databases {
		for _, e := range db.sorted() {
			v := ospfview.LSA{
				Type: e.Type().String(), ID: e.ID.String(), Router: e.Router.String(), AgeSeconds: int(e.header(r.now).Age),
				Sequence: fmt.Sprintf("0x%08x", uint32(e.Seq)), Checksum: fmt.Sprintf("0x%04x", e.Checksum), Length: int(e.Length), Content: e.content(),
			}
			if db.area != nil {
				v.Area = db.area.ID.String()
			} else if db.iface != nil {
				v.Area, v.Interface = db.iface.area.ID.String(), db.iface.name
			}
			list = append(list, v)
		}
	}
	return list
}

func (e *entry) content() string {
	network := func(mask ID) string { p, _ := maskedPrefix(e.ID, mask); return p.netip().String() }
	switch e.Type() {
	case wire.TypeRouter:
		return fmt.Sprintf("%d links", len(e.router.Links))
	case wire.TypeNetwork:
		return fmt.Sprintf("%s, %d routers", network(e.network.Mask), len(e.network.Routers))
	case wire.TypeSummary:
		return fmt.Sprintf("%s, metric %d", network(e.SummaryBody().Mask), e.SummaryBody().Metric)
	case wire.TypeASBRSummary:
		return fmt.Sprintf("metric %d", e.SummaryBody().Metric)
	case wire.TypeExternal:
		body, kind := e.ExternalBody(), 1
		if body.Type2 {
			kind = 2
		}
		return fmt.Sprintf("%s, type %d, metric %d", network(body.Mask), kind, body.Metric)
	}
	return fmt.Sprintf("opaque type %d, %d bytes", uint8(e.ID>>24), len(e.Body))
}

// Routes lists the routing table, directly attached networks included.
func (r *Router) Routes() []ospfview.Route {
	list := []ospfview.Route{}
	for _, dest := range slices.Sorted(maps.Keys(r.table.networks)) {
		p := r.table.networks[dest]
		v := ospfview.Route{Prefix: dest.netip().String(), Type: p.kind.String(), Cost: p.cost, NextHops: []ospfview.NextHop{}}
		if p.kind <= InterArea {
			v.Area = p.area.String()
		} else if p.kind == External2 {
			v.Type2Cost = new(p.cost2)
		}
		for _, h := range p.hops {
			if h.direct() == p.direct() {
				v.NextHops = append(v.NextHops, ospfview.NextHop{Address: text(h.addr), Interface: h.iface.name})
			}
		}
		list = append(list, v)
	}
	return list
}
