// Package bgprouting runs [bgp].
package bgprouting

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
	"carom/control/internal/mgmt"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/internal/api"
)

// Subsystem follows an embedded or a remote GoBGP.
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	rib RIB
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

// RIB takes the routes.
type RIB interface {
	Apply(rib.Source, rib.Changes) error
}

// New returns the subsystem, turned off.
func New(env *subsystem.Env, routes RIB) *Subsystem { return &Subsystem{env: env, rib: routes} }

func (b *Subsystem) Prepare(c *config.Config) (prepared subsystem.Change, err error) {
	b.switching.Wait()
	old, next, speaker := b.config, c.BGP, b.speaker
	embedded, _ := speaker.(*bgp.Embedded)
	switch {
	case next == nil:
		speaker = nil
	case next.File != nil && embedded != nil:
		if old.API != next.API {
			return subsystem.Change{}, c.Errorf("bgp.api", "changing this setting needs a restart")
		}
		if err := embedded.CanUpdate(next.File); err != nil {
			return subsystem.Change{}, c.Errorf("bgp.config", "%w", err)
		}
	case next.File != nil:
		address := cmp.Or(next.API, "unix://"+strings.TrimSuffix(b.env.Socket, ".sock")+"-gobgp.sock")
		restarting := next.GracefulRestart && b.env.Phase() == subsystem.Starting
		if speaker, err = bgp.Start(next.File, address, restarting, b.env.Log); err != nil {
			return subsystem.Change{}, c.Errorf("bgp.config", "%w", err)
		}
	case old == nil || old.Remote != next.Remote || !sameTLS(old.Security, next.Security):
		if speaker, err = bgp.Dial(next.Remote, next.Security); err != nil {
			return subsystem.Change{}, c.Errorf("bgp.remote", "%w", err)
		}
	}
	if speaker != nil && speaker != b.speaker {
		prepared.Abort = speaker.Close
	}
	prepared.Commit = func() {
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
func (b *Subsystem) switchTo(c *config.BGP, speaker bgp.Speaker) {
	if speaker != b.speaker {
		b.release(false)
	} else if embedded, ok := speaker.(*bgp.Embedded); ok {
		if err := embedded.Update(c.File); err != nil {
			b.env.Log.Error("GoBGP refused part of its new configuration", "error", err)
		}
	}
	if b.config, b.speaker = c, speaker; c == nil {
		if b.table != nil {
			b.table.Clear()
		}
		return
	}
	if b.table == nil {
		b.table = bgp.NewTable(func(changes rib.Changes) error { return b.rib.Apply(rib.BGP, changes) }, b.env.Log)
		b.env.Go(func() { b.table.Run(b.env.Context) })
	}
	if b.table.SetLimit(c.MaxPrefixes); b.follower.Load() == nil {
		b.follower.Store(bgp.Follow(speaker, b.table, c.StaleTime.Duration, func() { b.settled.Store(true) }))
	}
	b.follower.Load().SetStaleTime(c.StaleTime.Duration)
	b.announce(func() { b.own = c.Prefixes })
}

// release lets go of the speaker. In a graceful restart the sessions end with
// the process and without a Cease, which tells peers to keep our routes.
func (b *Subsystem) release(graceful bool) {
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

func (b *Subsystem) announce(edit func()) {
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

func (b *Subsystem) ServicesChanged(addrs []netip.Addr) { b.announce(func() { b.services = addrs }) }

func (b *Subsystem) Synced() bool { return b.settled.Load() || b.env.Config().BGP == nil }

func (b *Subsystem) Stop() {
	b.switching.Wait()
	b.release(b.config != nil && b.config.GracefulRestart)
}

func (b *Subsystem) status() (api.BGP, error) {
	f := b.follower.Load()
	if f == nil && b.env.Config().BGP == nil {
		return api.BGP{}, errors.New("BGP is off: add [bgp] to the configuration")
	} else if f == nil {
		return api.BGP{}, errors.New("BGP is starting or stopping")
	}
	ctx, cancel := context.WithTimeout(b.env.Context, 5*time.Second)
	defer cancel()
	return f.Status(ctx), nil
}

func (b *Subsystem) Serve(mux *mgmt.Mux) {
	mgmt.Handle(mux, "GET /bgp", func(*http.Request) (api.BGP, error) { return b.status() })
}

func (b *Subsystem) Collect(m *subsystem.Metrics) {
	s, err := b.status()
	if err != nil {
		return
	}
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
	m.Counter("bgp_updates", "Changes of best path.", s.Updates)
	m.Counter("bgp_limit_hits", "Prefixes that met the limit.", s.LimitHits)
	m.Counter("bgp_rejected_paths", "Paths without a usable next hop.", s.Rejected)
}
