package bgprouting

import (
	"fmt"
	"net/http"
	"net/netip"

	"carom/control/internal/bgp"
	"carom/control/internal/mgmt"
	"carom/control/internal/subsystem"
	"carom/internal/api"
	"carom/internal/tables/routefile"
)

func (b *Subsystem) serveDetails(mux *mgmt.Mux) {
	mgmt.Handle(mux, "GET /bgp/neighbor", func(request *http.Request) (api.BGPNeighbor, error) {
		s, err := b.ownSpeaker("carom show bgp neighbor")
		if err != nil {
			return api.BGPNeighbor{}, err
		}
		status, err := s.Neighbor(request.FormValue("neighbor"))
		return bgp.DescribeNeighbor(&status), bgp.Naming(request.FormValue("neighbor"), err)
	})
	mgmt.Handle(mux, "GET /bgp/route", func(request *http.Request) (api.BGPDestination, error) {
		s, err := b.ownSpeaker("carom show bgp route")
		if err != nil {
			return api.BGPDestination{}, err
		}
		prefix, err := routefile.ParsePrefix(request.FormValue("prefix"))
		if err != nil {
			return api.BGPDestination{}, err
		}
		return bgp.DescribeDestination(s, prefix.Masked())
	})
}

// listRoutes sends a neighbour's routes, or those of them that lie inside a prefix.
func (b *Subsystem) listRoutes(request *http.Request, sent bool, out *mgmt.Stream) error {
	f, err := b.following()
	if err != nil {
		return err
	}
	neighbor, send := request.FormValue("neighbor"), func(r api.BGPRoute) bool { return mgmt.Send(out, r) }
	if request.FormValue("within") == "" {
		return f.Routes(request.Context(), neighbor, sent, send)
	}
	within, err := routefile.ParsePrefix(request.FormValue("within"))
	if err != nil {
		return err
	}
	inside := func(p netip.Prefix) bool { return p.Bits() >= within.Bits() && within.Contains(p.Addr()) }
	if s, err := b.ownSpeaker("a quick search"); err == nil {
		return bgp.ListRoutes(request.Context(), s, neighbor, sent, inside, send)
	}
	return f.Routes(request.Context(), neighbor, sent, func(r api.BGPRoute) bool { return !inside(r.Prefix) || send(r) })
}

// collectNeighbors gives each neighbour its own series, which stay while it is configured.
func (b *Subsystem) collectNeighbors(m *subsystem.Metrics, peers []api.BGPPeer) {
	for _, p := range peers {
		m.Gauge("bgp_neighbor_up", "Whether a BGP session is established.", subsystem.Boolean(p.State == "established"), "neighbor", p.Address)
		m.Gauge("bgp_neighbor_disabled", "Whether a BGP neighbour is disabled.", subsystem.Boolean(p.State == "disabled"), "neighbor", p.Address)
		m.Gauge("bgp_neighbor_info", "A BGP neighbour's AS and description.", 1,
			"neighbor", p.Address, "as", fmt.Sprint(p.AS), "description", p.Description)
	}
	s, err := b.ownSpeaker("counting by family")
	if err != nil {
		return
	}
	for _, status := range s.Neighbors() {
		n := bgp.DescribeNeighbor(&status)
		m.Counter("bgp_neighbor_flaps", "BGP sessions that have ended.", n.Flaps, "neighbor", n.Address)
		m.Counter("bgp_neighbor_malformed_updates", "UPDATEs that RFC 7606 was applied to.", n.Malformed, "neighbor", n.Address)
		m.Counter("bgp_neighbor_updates", "UPDATE messages.", n.MessagesReceived.Update, "neighbor", n.Address, "direction", "received")
		m.Counter("bgp_neighbor_updates", "UPDATE messages.", n.MessagesSent.Update, "neighbor", n.Address, "direction", "sent")
		for _, f := range n.Families {
			for table, count := range map[string]int{"received": f.Received, "accepted": f.Accepted, "advertised": f.Advertised} {
				m.Gauge("bgp_neighbor_prefixes", "A BGP neighbour's routes.", float64(count), "neighbor", n.Address,
					"family", f.Family, "table", table)
			}
			if f.Limit > 0 {
				m.Gauge("bgp_neighbor_prefix_limit", "The most routes that a BGP neighbour may send.", float64(f.Limit),
					"neighbor", n.Address, "family", f.Family)
			}
		}
	}
}
