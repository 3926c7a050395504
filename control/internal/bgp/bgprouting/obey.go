package bgprouting

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"sync"
	"time"

	"carom/control/internal/bgp"
	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
	"carom/control/internal/orders"
	"carom/control/internal/problem"
)

// The path identifiers of what is originated beside bgp.announce. The lowest wins a tie.
const (
	blackholeID = 1 + iota
	redistributedID
)

// interiorPatience is how long after a restart the sessions wait for the routes that we originate from.
const interiorPatience = 30 * time.Second

// duties are what only Carom's own speaker can be told. They are kept, to tell a new one too.
type duties struct {
	sync.Mutex
	orders        orders.Orders
	redistributed []netip.Prefix
	// told is the speaker that has the paths in added.
	told  *speaker.Speaker
	added map[localKey]bool
}

type localKey struct {
	prefix netip.Prefix
	id     uint32
}

func (k localKey) path() speaker.LocalPath {
	const incomplete = 2
	attrs := wire.Attrs("").WithOrigin(incomplete)
	if k.id == blackholeID {
		attrs = attrs.WithOrigin(0).WithCommunity(wire.Blackhole)
	}
	return speaker.LocalPath{Family: wire.Unicast(k.prefix), NLRI: wire.NLRI{Prefix: k.prefix, ID: k.id}, Attrs: attrs, Exempt: true}
}

// ownSpeaker returns Carom's own speaker, or says why a command or a key cannot work.
func (b *Subsystem) ownSpeaker(what string) (*speaker.Speaker, error) {
	if _, err := b.following(); err != nil {
		return nil, err
	}
	embedded := b.embedded.Load()
	if embedded == nil {
		return nil, fmt.Errorf("%s needs Carom's own speaker, and bgp.remote is set: use the gobgp command", what)
	} else if s := embedded.Own(); s != nil {
		return s, nil
	}
	_, reason := embedded.Speaker()
	return nil, fmt.Errorf("%s needs Carom's own speaker, and GoBGP runs because %s", what, reason)
}

// prepare readies a new speaker before its sessions start. After a restart, the
// neighbours would drop what its first table lacks.
func (b *Subsystem) prepare(ctx context.Context, s *speaker.Speaker) {
	c := b.env.Config().BGP
	waits := b.env.Resumed && !b.settled.Load() && c != nil && len(c.Redistribute)+len(c.Conditional) > 0
	for deadline := time.Now().Add(interiorPatience); waits && !b.InteriorSynced() && ctx.Err() == nil && time.Now().Before(deadline); {
		time.Sleep(50 * time.Millisecond)
	}
	b.originate()
	b.instruct(s, func(*duties) {})
}

// instruct edits the duties, and brings a speaker into line with them. Nil means the last one.
func (b *Subsystem) instruct(s *speaker.Speaker, edit func(*duties)) {
	d := &b.duties
	d.Lock()
	defer d.Unlock()
	if edit(d); s != nil && s != d.told {
		d.told, d.added = s, nil
	}
	if d.told == nil {
		return
	}
	d.told.Drain(d.orders.Drained)
	d.told.HoldDown(d.orders.Disabled)
	wanted := map[localKey]bool{}
	for id, prefixes := range map[uint32][]netip.Prefix{blackholeID: d.orders.Blackholes, redistributedID: d.redistributed} {
		for _, prefix := range prefixes {
			wanted[localKey{prefix, id}] = true
		}
	}
	lacking := func(all, from map[localKey]bool) (paths []speaker.LocalPath) {
		for key := range maps.Keys(all) {
			if !from[key] {
				paths = append(paths, key.path())
			}
		}
		return paths
	}
	if err := d.told.Add(lacking(wanted, d.added)); err != nil {
		b.env.Log.Error("cannot originate BGP routes", "error", err)
	}
	d.told.Delete(lacking(d.added, wanted))
	d.added = wanted
}

// undutiful names what is asked for while a speaker runs that cannot do it.
func (b *Subsystem) undutiful() (problems []problem.Problem) {
	c := b.env.Config().BGP
	if c == nil || b.follower.Load() == nil {
		return nil
	}
	b.duties.Lock()
	orders := b.duties.orders
	b.duties.Unlock()
	for what, asked := range map[string]bool{
		"bgp.roles": len(c.Roles) > 0, "bgp.redistribute": len(c.Redistribute) > 0, "carom drain": orders.Drained,
		"carom bgp disable": len(orders.Disabled) > 0, "carom bgp blackhole": len(orders.Blackholes) > 0,
	} {
		if _, err := b.ownSpeaker(what); asked && err != nil {
			problems = append(problems, problem.BGPNeedsOwnSpeaker.Of("",
				"%v; take that setting or order back, or end the need for GoBGP", err))
		}
	}
	problem.Sort(problems)
	return problems
}

// The rest implements orders.BGP.

func (b *Subsystem) Obey(o orders.Orders) { b.instruct(nil, func(d *duties) { d.orders = o }) }

func (b *Subsystem) CanObey(command string) error {
	_, err := b.ownSpeaker(command)
	return err
}

func (b *Subsystem) Neighbor(name string) (string, error) {
	s, err := b.ownSpeaker("this command")
	if err != nil {
		return "", err
	}
	status, err := s.Neighbor(name)
	return status.Name, bgp.Naming(name, err)
}

func (b *Subsystem) Enable(name string) error {
	s, err := b.ownSpeaker("carom bgp enable")
	if err != nil {
		return err
	}
	return bgp.Naming(name, s.Enable(name))
}

func (b *Subsystem) Clear(name string) error {
	s, err := b.ownSpeaker("carom bgp clear")
	if err != nil {
		return err
	}
	if status, _ := s.Neighbor(name); status.Admin == speaker.Disabled {
		return fmt.Errorf("%s is disabled: `carom bgp enable %[1]s` starts its session", name)
	}
	return bgp.Naming(name, s.Drop(name, wire.Farewell(wire.Reset, "")))
}

func (b *Subsystem) AwaitAnnounced(prefix netip.Prefix) bool {
	s, err := b.ownSpeaker("carom bgp blackhole")
	for deadline := time.Now().Add(500 * time.Millisecond); err == nil && time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if s.Announced([]netip.Prefix{prefix})[prefix] {
			return true
		}
	}
	return false
}
