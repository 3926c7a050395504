package ospf

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
	"carom/internal/api/ospfview"
)

func seconds(d time.Duration) int { return int(max(d, 0) / time.Second) }

// text leaves an unset ID empty.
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
		refused := map[netip.Addr]stranger{}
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
		for _, addr := range slices.SortedFunc(maps.Keys(refused), netip.Addr.Compare) {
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
	case n.alias == n.i.dr:
		return ifDR.String()
	case n.alias == n.i.bdr:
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

// Unusable returns, by name, why each interface whose link is up cannot have neighbours.
func (r *Router) Unusable() map[string]string {
	faults := map[string]string{}
	for _, i := range r.ifaces {
		if fault := r.dialect.unusable(i, i.chooseAttachment()); fault != "" && i.link.Up && !i.passive() {
			faults[i.name] = fault
		}
	}
	return faults
}

// Database lists the LSAs of every scope.
func (r *Router) Database(now time.Time) []ospfview.LSA {
	r.setTime(now)
	list := []ospfview.LSA{}
	for db := range r.databases {
		for _, e := range db.sorted() {
			v := ospfview.LSA{
				Type: e.TypeName(), ID: e.ID.String(), Router: e.Router.String(), AgeSeconds: int(e.header(r.now).Age),
				Sequence: fmt.Sprintf("0x%08x", uint32(e.Seq)), Checksum: fmt.Sprintf("0x%04x", e.Checksum),
				Length: int(e.Length), Content: r.content(e),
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

func (r *Router) content(e *entry) string {
	switch t := e.Type(); t {
	case wire.TypeRouter:
		return fmt.Sprintf("%d links", len(r.dialect.Router(e.LSA).Links))
	case wire.TypeNetwork:
		return listStubs(e.prefixes.Stubs, fmt.Sprintf("%d routers", len(e.network.Routers)))
	case wire.TypePrefixes:
		if e.prefixes.Network != (wire.NetworkID{}) {
			return listStubs(e.prefixes.Stubs, fmt.Sprintf("of network %v", e.prefixes.Network.Interface))
		}
		return listStubs(e.prefixes.Stubs, "of the router")
	case wire.TypeLink:
		return listStubs(e.LinkBody().Stubs, fmt.Sprintf("at %v", e.LinkBody().Addr))
	case wire.TypeSummary:
		return fmt.Sprintf("%s, metric %d", r.prefixOf(e), r.dialect.Summary(e.LSA).Metric)
	case wire.TypeASBRSummary:
		body := r.dialect.Summary(e.LSA)
		if body.Router != e.ID {
			return fmt.Sprintf("router %v, metric %d", body.Router, body.Metric)
		}
		return fmt.Sprintf("metric %d", body.Metric)
	case wire.TypeExternal, wire.TypeNSSA:
		return externalContent(r.dialect.External(e.LSA), t)
	case wire.TypeGrace:
		return fmt.Sprintf("%d seconds", wire.DecodeGrace(e.Body).Seconds)
	case wire.TypeUnknown:
		return fmt.Sprintf("%d bytes", len(e.Body))
	}
	return fmt.Sprintf("opaque type %d, %d bytes", uint8(e.ID>>24), len(e.Body))
}

// listStubs names the first few prefixes, before some other text.
func listStubs(stubs []wire.Stub, then string) (text string) {
	const shown = 3
	for _, s := range stubs[:min(len(stubs), shown)] {
		text += s.Prefix.String() + ", "
	}
	if len(stubs) > shown {
		text += fmt.Sprintf("%d more, ", len(stubs)-shown)
	}
	return text + then
}

func externalContent(body wire.ExternalBody, t wire.LSAType) string {
	kind := 1
	if body.Type2 {
		kind = 2
	}
	text := fmt.Sprintf("%s, type %d, metric %d", body.Prefix, kind, body.Metric)
	if body.Forward.IsValid() {
		text += fmt.Sprintf(", via %v", body.Forward)
	}
	if body.Propagate && t == wire.TypeNSSA {
		text += ", propagate"
	}
	return text
}

// Routes lists the routing table, directly attached networks included.
func (r *Router) Routes() []ospfview.Route {
	list := []ospfview.Route{}
	for _, p := range r.table.sorted() {
		v := ospfview.Route{
			Prefix: p.prefix.String(), Type: p.kind.String(), Cost: p.cost, Discard: p.discard,
			NextHops: []ospfview.NextHop{},
		}
		if p.kind <= InterArea {
			v.Area = p.area.String()
		} else if p.kind == External2 {
			v.Type2Cost = new(p.cost2)
		}
		for _, h := range p.usedHops() {
			hop := ospfview.NextHop{Interface: h.iface.name}
			if !h.direct() {
				hop.Address = h.addr.String()
			}
			v.NextHops = append(v.NextHops, hop)
		}
		list = append(list, v)
	}
	return list
}
