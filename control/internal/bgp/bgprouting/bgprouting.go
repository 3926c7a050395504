// Package bgprouting runs [bgp].
package bgprouting

import (
	"cmp"
	"crypto/tls"
	"hash/crc32"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"carom/control/internal/bgp"
	"carom/control/internal/config"
	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/traffic/filter"
)

// Subsystem follows an embedded or a remote GoBGP.
type Subsystem struct {
	subsystem.Base
	env     *subsystem.Env
	rib     RIB
	enforce func([]filter.Rule, []api.FilterRule)
	// switching runs a committed change, which may take as long as a table is
	// large. It owns the four fields after it.
	switching sync.WaitGroup
	config    *config.BGP
	speaker   bgp.Source
	table     *bgp.Table
	flows     *bgp.Enforcer

	// InteriorSynced reports whether the routes that we may originate from have been learned. It is set before the start.
	InteriorSynced func() bool
	duties         duties
	// originating is held while originate runs, and guards redistributed.
	originating   sync.Mutex
	redistributed []netip.Prefix

	// embedded is speaker, for those outside switching.
	embedded atomic.Pointer[bgp.Embedded]
	follower atomic.Pointer[bgp.Follower]
	settled  atomic.Bool
	warnings atomic.Pointer[[]problem.Problem]
	patience problem.Patience

	mu       sync.Mutex
	own      []netip.Prefix
	services []netip.Addr
	// reachable has those of bgp.announce_if_reachable that are.
	reachable []netip.Prefix
	announced []netip.Prefix // all three
}

// RIB takes the routes, and resolves their next hops.
type RIB interface {
	Offer(rib.Source, []rib.Change) ([]rib.Shortfall, time.Duration)
	Replace(rib.Source, rib.Changes) error
	Reach(rib.NextHop) rib.Reach
	Covering(netip.Prefix, ...rib.Source) (rib.Cover, bool)
	AnyWithin(netip.Prefix, func(rib.Cover) bool) bool
	Won(func(rib.Source) bool) []netip.Prefix
	Unreachable(rib.Source) []netip.Addr
	Version() uint64
	Shun(dataplane.NextHop) (undo func())
}

// New returns the subsystem, turned off. enforce takes the rules of FlowSpec, and those that it cannot make.
func New(env *subsystem.Env, routes RIB, enforce func([]filter.Rule, []api.FilterRule)) *Subsystem {
	return &Subsystem{env: env, rib: routes, enforce: enforce}
}

func (b *Subsystem) options(c *config.Config) bgp.Options {
	// Several routers may share a gobgpd, and each must know its own prefixes there.
	id := crc32.ChecksumIEEE([]byte(c.RouterID.String()+b.env.Socket)) | 1<<31
	options := bgp.Options{Log: b.env.Log, Host: b.env.Host, RIB: b.rib, ID: id, Prepare: b.prepare}
	if b.env.Resumed {
		options.Deferral = c.BGP.StaleTime.Duration
	}
	return options
}

func settings(c *config.BGP) bgp.Settings {
	return bgp.Settings{File: c.File, RequirePolicy: c.RequirePolicy, Speaker: c.Speaker, Roles: c.OurRoles}
}

func (b *Subsystem) Prepare(c *config.Config) (prepared subsystem.Change, err error) {
	b.switching.Wait()
	old, next, speaker := b.config, c.BGP, b.speaker
	embedded, _ := speaker.(*bgp.Embedded)
	switch {
	case next == nil:
		speaker = nil
	case next.File != nil && embedded != nil:
		if err := b.canUpdate(c, embedded); err != nil {
			return subsystem.Change{}, err
		}
	case next.File != nil:
		address := cmp.Or(next.API, "unix://"+strings.TrimSuffix(b.env.Socket, ".sock")+"-gobgp.sock")
		restarting := next.GracefulRestart && b.env.Phase() == subsystem.Starting
		if speaker, err = bgp.Start(settings(next), address, restarting, b.options(c)); err != nil {
			return subsystem.Change{}, c.Errorf("bgp.config", "%w", err)
		}
	case old == nil || old.Remote != next.Remote || !sameTLS(old.Security, next.Security):
		if speaker, err = bgp.Dial(next.Remote, next.Security, b.options(c)); err != nil {
			return subsystem.Change{}, c.Errorf("bgp.remote", "%w", err)
		}
	}
	if speaker != nil && speaker != b.speaker {
		prepared.Abort = speaker.Close
	}
	prepared.Warnings = Check(c)
	prepared.Commit = func() {
		b.warnings.Store(new(standing(c)))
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
func (b *Subsystem) switchTo(c *config.BGP, speaker bgp.Source) {
	if speaker != b.speaker {
		b.release(false)
	} else if embedded, ok := speaker.(*bgp.Embedded); ok {
		if err := embedded.Update(settings(c)); err != nil {
			b.env.Log.Error("GoBGP refused part of its new configuration", "error", err)
		}
	}
	embedded, _ := speaker.(*bgp.Embedded)
	b.embedded.Store(embedded)
	if b.config, b.speaker = c, speaker; c == nil {
		if b.table != nil {
			b.flows.Configure(false, nil)
			b.table.Clear()
		}
		b.announce(func() { b.own = nil })
		return
	}
	if b.table == nil {
		offer := func(changes []rib.Change) ([]rib.Shortfall, time.Duration) { return b.rib.Offer(rib.BGP, changes) }
		b.table = bgp.NewTable(offer, b.env.Log)
		b.flows = bgp.NewEnforcer(b.table, b.rib.Covering, b.enforce)
		b.env.Go(func() { b.table.Run(b.env.Context) })
		b.discardUnused()
		b.env.Every(originatePause, nil, b.originate)
	}
	b.flows.Configure(c.FlowSpec, c.FlowSpecTrusted)
	b.announce(func() { b.own = c.Prefixes })
	if b.table.SetLimit(c.MaxPrefixes); b.follower.Load() == nil {
		b.follower.Store(bgp.Follow(speaker, b.table, b.prefixes(), c.StaleTime.Duration, func() { b.settled.Store(true) }))
	}
	b.follower.Load().SetStaleTime(c.StaleTime.Duration)
	b.announce(func() {}) // a service may have changed meanwhile
}

// release lets go of the speaker. In a graceful restart the sessions end with
// the process and without a Cease, which tells peers to keep our routes.
func (b *Subsystem) release(graceful bool) {
	f := b.follower.Swap(nil)
	if f == nil {
		return
	}
	if f.Stop(); b.config.Remote != "" {
		f.Retract(nil)
	} else if kept := slices.Concat(b.config.Prefixes, b.config.Conditional); graceful && b.announcesServices() {
		// Linux will forward in our place, but serves no service.
		f.Retract(slices.DeleteFunc(kept, func(p netip.Prefix) bool { return !slices.Contains(b.prefixes(), p) }))
		time.Sleep(200 * time.Millisecond) // GoBGP does not tell when it has written a message
	}
	if !graceful {
		b.speaker.Close()
	}
}

func (b *Subsystem) announce(edit func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	edit()
	b.announced = slices.Concat(b.own, b.reachable)
	for _, addr := range b.services {
		b.announced = append(b.announced, netip.PrefixFrom(addr, addr.BitLen()))
	}
	if f := b.follower.Load(); f != nil {
		f.Announce(b.announced)
	}
}

// prefixes returns all that is to be announced.
func (b *Subsystem) prefixes() []netip.Prefix {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.announced
}

func (b *Subsystem) announcesServices() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.services) > 0
}

func (b *Subsystem) ServicesChanged(addrs []netip.Addr) { b.announce(func() { b.services = addrs }) }

func (b *Subsystem) Synced() bool { return b.settled.Load() || b.env.Config().BGP == nil }

func (b *Subsystem) Stop() {
	b.switching.Wait()
	c := b.env.Config()
	b.release(b.config != nil && b.config.GracefulRestart && (!c.Nonstop() || b.env.Keeping() || c.LeavesBGPToLinux()))
}
