package control

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"carom/control/internal/bgp"
	"carom/control/internal/config"
	"carom/control/internal/rib"
	"carom/internal/api"
)

func init() {
	registerSubsystem(stageProtocol, func(r *router) subsystem { return &bgpSubsystem{router: r} })
}

// bgpSubsystem runs [bgp].
type bgpSubsystem struct {
	baseSubsystem
	router *router
	// switching runs a committed change, which may take as long as a table is
	// large. It owns the three fields after it.
	switching sync.WaitGroup
	config    *config.BGP
	speaker   bgp.Speaker
	table     *bgp.Table

	follower atomic.Pointer[bgp.Follower]
	settled  atomic.Bool

	mu       sync.Mutex
	own      []netip.Prefix
	services []netip.Addr
}

func (b *bgpSubsystem) prepare(c *config.Config) (prepared change, err error) {
	b.switching.Wait()
	old, next, speaker := b.config, c.BGP, b.speaker
	embedded, _ := speaker.(*bgp.Embedded)
	switch {
	case next == nil:
		speaker = nil
	case next.File != nil && embedded != nil:
		if old.API != next.API {
			return change{}, c.Errorf("bgp.api", "changing this setting needs a restart")
		}
		if err := embedded.CanUpdate(next.File); err != nil {
			return change{}, c.Errorf("bgp.config", "%w", err)
		}
	case next.File != nil:
		address := cmp.Or(next.API, "unix://"+strings.TrimSuffix(b.router.socketPath(), ".sock")+"-gobgp.sock")
		restarting := next.GracefulRestart && b.router.phase.Load() == starting
		if speaker, err = bgp.Start(next.File, address, restarting, b.router.log); err != nil {
			return change{}, c.Errorf("bgp.config", "%w", err)
		}
	case old == nil || old.Remote != next.Remote || !sameTLS(old.Security, next.Security):
		if speaker, err = bgp.Dial(next.Remote, next.Security); err != nil {
			return change{}, c.Errorf("bgp.remote", "%w", err)
		}
	}
	if speaker != nil && speaker != b.speaker {
		prepared.abort = speaker.Close
	}
	prepared.commit = func() {
		if old == nil { // with nothing to undo it is quick
			b.switchTo(next, speaker)
		} else {
			b.switching.Go(func() { b.switchTo(next, speaker) })
		}
	}
	return prepared, nil
}

func sameTLS(a, b *tls.Config) bool {
	if a == nil || b == nil {
		return a == b
	}
	return a.ServerName == b.ServerName && a.RootCAs.Equal(b.RootCAs) &&
		slices.EqualFunc(a.Certificates, b.Certificates, func(x, y tls.Certificate) bool { return x.Leaf.Equal(y.Leaf) })
}

// switchTo keeps the routes of an old speaker until the new one has settled.
func (b *bgpSubsystem) switchTo(c *config.BGP, speaker bgp.Speaker) {
	r := b.router
	if speaker != b.speaker {
		b.release(false)
	} else if embedded, ok := speaker.(*bgp.Embedded); ok {
		if err := embedded.Update(c.File); err != nil {
			r.log.Error("GoBGP refused part of its new configuration", "error", err)
		}
	}
	if b.config, b.speaker = c, speaker; c == nil {
		if b.table != nil {
			b.table.Clear()
		}
		return
	}
	if b.table == nil {
		b.table = bgp.NewTable(func(changes rib.Changes) error { return r.rib.Apply(rib.BGP, changes) }, r.log)
		r.tasks.Go(func() { b.table.Run(r.ctx) })
	}
	if b.table.SetLimit(c.MaxPrefixes); b.follower.Load() == nil {
		b.follower.Store(bgp.Follow(speaker, b.table, c.StaleTime.Duration, func() { b.settled.Store(true) }))
	}
	b.follower.Load().SetStaleTime(c.StaleTime.Duration)
	b.announce(func() { b.own = c.Prefixes })
}

// release lets go of the speaker. In a graceful restart the sessions end with
// the process and without a Cease, which tells peers to keep our routes.
func (b *bgpSubsystem) release(graceful bool) {
	f := b.follower.Swap(nil)
	if f == nil {
		return
	}
	if f.Stop(); b.config.Remote != "" {
		f.Retract()
	}
	if !graceful {
		b.speaker.Close()
	}
}

func (b *bgpSubsystem) announce(edit func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	edit()
	prefixes := slices.Clone(b.own)
	for _, addr := range b.services {
		prefixes = append(prefixes, netip.PrefixFrom(addr, addr.BitLen()))
	}
	if f := b.follower.Load(); f != nil {
		f.Announce(prefixes)
	}
}

func (b *bgpSubsystem) servicesChanged(addrs []netip.Addr) { b.announce(func() { b.services = addrs }) }

func (b *bgpSubsystem) synced() bool { return b.settled.Load() || b.router.config().BGP == nil }

func (b *bgpSubsystem) stop() {
	b.switching.Wait()
	b.release(b.config != nil && b.config.GracefulRestart)
}

func (b *bgpSubsystem) status() (api.BGP, error) {
	f := b.follower.Load()
	if f == nil && b.router.config().BGP == nil {
		return api.BGP{}, errors.New("BGP is off: add [bgp] to the configuration")
	} else if f == nil {
		return api.BGP{}, errors.New("BGP is starting or stopping")
	}
	ctx, cancel := context.WithTimeout(b.router.ctx, 5*time.Second)
	defer cancel()
	return f.Status(ctx), nil
}

func (b *bgpSubsystem) serve(mux *apiMux) {
	handle(mux, "GET /bgp", func(*http.Request) (api.BGP, error) { return b.status() })
}

func (b *bgpSubsystem) collect(m *metrics) {
	s, err := b.status()
	if err != nil {
		return
	}
	peers := map[string]float64{}
	for _, p := range s.Peers {
		peers[p.State]++
	}
	for _, state := range api.BGPStates {
		m.gauge("bgp_peers", "BGP peers by state.", peers[state], "state", state)
	}
	m.gauge("bgp_connected", "Whether GoBGP is being followed.", boolean(s.Connected))
	m.gauge("bgp_synced", "Whether GoBGP's table has settled since connecting.", boolean(s.Synced))
	m.gauge("bgp_prefixes", "Prefixes taken from BGP.", float64(s.IPv4Prefixes), "family", "ipv4")
	m.gauge("bgp_prefixes", "Prefixes taken from BGP.", float64(s.IPv6Prefixes), "family", "ipv6")
	m.gauge("bgp_stale_prefixes", "Prefixes of an earlier connection that await confirmation.", float64(s.Stale))
	m.gauge("bgp_over_limit_prefixes", "Prefixes that wait for room.", float64(s.OverLimit))
	m.counter("bgp_updates", "Changes of best path.", s.Updates)
	m.counter("bgp_limit_hits", "Prefixes that met the limit.", s.LimitHits)
	m.counter("bgp_rejected_paths", "Paths without a usable next hop.", s.Rejected)
}
