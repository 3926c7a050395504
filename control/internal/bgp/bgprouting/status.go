package bgprouting

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"carom/control/internal/bgp"
	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/rpki"
	"carom/control/internal/config"
	"carom/control/internal/mgmt"
	"carom/control/internal/problem"
	"carom/control/internal/subsystem"
	"carom/internal/api"
)

// Check returns the warnings about a configuration.
func Check(c *config.Config) []string {
	if c.BGP == nil {
		return nil
	}
	var warnings []string
	if c.BGP.File != nil {
		warnings = slices.Clone(c.BGP.File.Warnings)
		speaker, reason, _ := c.BGP.File.Speaker(c.BGP.Speaker) // it has been checked
		if ignored := c.BGP.File.IgnoredByGoBGP(); ignored != "" && speaker == conf.GoBGP {
			warnings = append(warnings, fmt.Sprintf("%s is ignored: it needs Carom's own speaker, and GoBGP runs because %s", ignored, reason))
		}
	}
	for _, prefix := range c.BGP.Prefixes {
		if prefix.Bits() == 0 {
			warnings = append(warnings, fmt.Sprintf("with %s in bgp.announce, a default route from a neighbour is not used: "+
				"to keep that and send a customer one, give the customer send-default-route instead", prefix))
		}
	}
	return append(warnings, problem.Texts(standing(c))...)
}

// standing returns the warnings that `carom status` repeats.
func standing(c *config.Config) (warnings []problem.Problem) {
	b := c.BGP
	if b == nil {
		return nil
	}
	if b.File != nil {
		warnings = b.File.PolicyWarnings(b.RequirePolicy)
	}
	if b.File != nil && b.File.TestsOrigins() && len(b.File.RpkiServers) == 0 {
		warnings = append(warnings, problem.RPKINoCache.Of("",
			"a policy tests rpki-validation-result, but without rpki-servers every route is not-found: "+
				"name a cache, or take that statement out"))
	}
	if b.FlowSpec && b.File != nil && !b.File.HasFlowSpec() {
		warnings = append(warnings,
			problem.BGPNoFlowSpec.Of("",
				`bgp.flowspec is set, but no neighbour has the family: `+
					`add an afi-safi named "ipv4-flowspec" or "ipv6-flowspec"`))
	}
	if exposed(b.API) {
		warnings = append(warnings, problem.BGPOpenAPI.Of("",
			"bgp.api listens on %s without authentication, so whoever reaches it controls BGP: "+
				"use a unix:// path or a loopback address, and restart", b.API))
	}
	if exposed(b.Remote) && (b.TLS == nil || b.TLS.Cert == "") {
		warnings = append(warnings,
			problem.BGPOpenAPI.Of("",
				"gobgpd's API at %s is beyond loopback without authentication, so whoever reaches it controls BGP: "+
					"have it demand a client certificate, and name ours in bgp.tls", b.Remote))
	}
	if b.KeepsRoutes() && !c.Nonstop() && c.Kernel.Export != "all" {
		warnings = append(warnings,
			problem.BGPRestartDrops.Of("",
				"during a graceful restart neighbours go on sending traffic, "+
					"and Linux has no BGP routes to forward it by: set kernel.export = \"all\""))
	}
	return warnings
}

func exposed(address string) bool {
	host, _, err := net.SplitHostPort(address)
	return err == nil && !strings.HasPrefix(address, "unix://") && host != "localhost" && !net.ParseIP(host).IsLoopback()
}

func (b *Subsystem) Problems() (problems []problem.Problem) {
	all := *b.warnings.Load()
	if f := b.follower.Load(); f != nil {
		all = slices.Concat(all, f.Problems(), b.undutiful(), b.patience.Lasting(b.unreachable(f)))
	}
	if e := b.embedded.Load(); e != nil {
		all = slices.Concat(all, e.Problems())
	}
	for _, p := range all {
		if p.Kind == problem.RPKINoCache && len(b.caches()) > 0 {
			continue // one has been added through the API
		}
		p.Text = "BGP: " + p.Text
		problems = append(problems, p)
	}
	return problems
}

func (b *Subsystem) following() (*bgp.Follower, error) {
	f := b.follower.Load()
	if f == nil && b.env.Config().BGP == nil {
		return nil, errors.New("BGP is off: add [bgp] to the configuration")
	} else if f == nil {
		return nil, errors.New("BGP is starting or stopping")
	}
	return f, nil
}

func (b *Subsystem) status() (api.BGP, error) {
	f, err := b.following()
	if err != nil {
		return api.BGP{}, err
	}
	ctx, cancel := context.WithTimeout(b.env.Context, 5*time.Second)
	defer cancel()
	return f.Status(ctx), nil
}

func (b *Subsystem) Serve(mux *mgmt.Mux) {
	b.serveDetails(mux)
	mgmt.Handle(mux, "GET /bgp", func(*http.Request) (api.BGP, error) { return b.status() })
	for pattern, sent := range map[string]bool{"GET /bgp/advertised": true, "GET /bgp/received": false} {
		mux.Stream(pattern, func(request *http.Request, out *mgmt.Stream) error {
			return b.listRoutes(request, sent, out)
		})
	}
}

func (b *Subsystem) Collect(m *subsystem.Metrics) {
	s, err := b.status()
	if err != nil {
		return
	}
	b.collectNeighbors(m, s.Peers)
	b.collectCaches(m)
	peers := map[string]float64{}
	for _, p := range s.Peers {
		peers[p.State]++
	}
	for _, state := range api.BGPStates {
		m.Gauge("bgp_peers", "BGP peers by state.", peers[state], "state", state)
	}
	m.Gauge("bgp_connected", "Whether GoBGP is being followed.", subsystem.Boolean(s.Connected))
	m.Gauge("bgp_synced", "Whether GoBGP's table has settled since connecting.", subsystem.Boolean(s.Synced))
	m.Gauge("bgp_prefixes", "Prefixes taken from BGP.", float64(s.IPv4Prefixes), "family", "ipv4")
	m.Gauge("bgp_prefixes", "Prefixes taken from BGP.", float64(s.IPv6Prefixes), "family", "ipv6")
	m.Gauge("bgp_stale_prefixes", "Prefixes of an earlier connection that await confirmation.", float64(s.Stale))
	m.Gauge("bgp_over_limit_prefixes", "Prefixes that wait for room.", float64(s.OverLimit))
	m.Counter("bgp_updates", "Changes to the paths of a prefix.", s.Updates)
	m.Counter("bgp_limit_hits", "Prefixes that met the limit.", s.LimitHits)
	m.Counter("bgp_rejected_paths", "Paths without a usable next hop.", s.Rejected)
}

// caches describes the RPKI caches of whichever speaker runs.
func (b *Subsystem) caches() (caches []rpki.Status) {
	if e := b.embedded.Load(); e != nil {
		caches = e.Caches()
	}
	if f := b.follower.Load(); f != nil && caches == nil {
		caches = f.Caches()
	}
	return caches
}

func (b *Subsystem) collectCaches(m *subsystem.Metrics) {
	for _, c := range b.caches() {
		up := subsystem.Boolean(c.Connected && c.Synced && c.Error == "")
		m.Gauge("rpki_cache_up", "Whether an RPKI cache is connected and has answered.", up, "cache", c.Address)
		for i, family := range []string{"ipv4", "ipv6"} {
			m.Gauge("rpki_records", "The records in use from an RPKI cache.", float64(c.Records[i]), "cache", c.Address, "family", family)
		}
	}
}
