// Package liveness runs the BFD sessions that the protocols and the static
// routes need, and tells them of failures (RFC 5882).
package liveness

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"carom/control/internal/bfd"
	"carom/control/internal/bfd/speaker"
	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/subsystem"
	"carom/dataplane"
)

const (
	// askInterval is how often the clients are asked for their peers. A failure does not wait for it.
	askInterval = 100 * time.Millisecond
	// gatewayPatience is how long after the start a static gateway may take to answer.
	gatewayPatience = 5 * time.Second
	static          = "static"
)

// Client is a protocol. Its methods must be quick.
type Client interface {
	// BFDPeers returns its neighbours, each with our own address if that matters.
	// A peer without an interface is looked for in the ports' subnets.
	BFDPeers() map[bfd.Peer]netip.Addr
	// BFDFailed is told that the path to one of them, on a link, has failed. Unless the
	// peer's BFD is independent, that may only mean that its control plane has stopped.
	BFDFailed(peer bfd.Peer, ifindex int, independent bool)
}

// Rememberer is a Client that knows which neighbours it should have, even while they are down.
type Rememberer interface {
	Expects(bfd.Peer) bool
}

// Needs is what BFD takes from the rest of the router.
type Needs struct {
	Clients map[string]Client
	// Confirm is given the static gateways that may be used.
	Confirm func(map[dataplane.NextHop]bool)
	Keeper  Keeper
}

// Subsystem runs the bfd keys.
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	Needs
	wake chan struct{}

	mu       sync.Mutex
	speaker  *speaker.Speaker // nil until the configuration first uses BFD
	began    time.Time
	stopped  bool
	uses     map[speaker.Key]*use
	requests map[speaker.Key]speaker.Request
	// seen is what the clients have been told.
	seen      map[speaker.Key]speaker.Status
	confirmed map[dataplane.NextHop]bool
	// unplaced are the static gateways that are on no port, and excess counts the sessions over the limit.
	unplaced []netip.Addr
	excess   int
	failures uint64
	// earlier has the sessions of an earlier run, and failed the paths that have failed while that forwards.
	earlier map[speaker.Key]*speaker.Status
	failed  map[speaker.Key]bool
	// lost has the sessions that ended because their paths failed, so that they show as down and do not vanish.
	lost map[speaker.Key]loss
}

// use is who needs a session, and what each calls its peer.
type use struct {
	port    string
	clients map[string]bfd.Peer
}

// New returns the subsystem, turned off.
func New(env *subsystem.Env, needs Needs) *Subsystem {
	return &Subsystem{env: env, Needs: needs, wake: make(chan struct{}, 1), failed: map[speaker.Key]bool{}, lost: map[speaker.Key]loss{}}
}

func (b *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	if b.speaker != nil || !c.UsesBFD() {
		return subsystem.Change{}, nil
	}
	s, err := speaker.Start(func() { kernel.Signal(b.wake) })
	if err != nil {
		return subsystem.Change{}, c.Errorf("interface", "start BFD: %w", err)
	}
	return subsystem.Change{Abort: func() { s.Close(true) }, Commit: func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.speaker, b.began = s, time.Now()
		b.inherit()
		b.env.Every(askInterval, b.wake, b.update)
	}}, nil
}

func (b *Subsystem) HostChanged(*kernel.Host) { kernel.Signal(b.wake) }

func (b *Subsystem) update() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.stopped {
		return
	}
	statuses := b.speaker.Statuses()
	b.report(statuses)
	b.gather()
	b.bequeath(statuses)
	confirmed := map[dataplane.NextHop]bool{}
	for key, u := range b.uses {
		// A static route has no other way to learn that a gateway which said AdminDown has gone (RFC 5882, 3.2).
		if _, ok := u.clients[static]; ok && statuses[key].Usable && statuses[key].Local.State == bfd.Up {
			confirmed[dataplane.NextHop{Ifindex: key.Ifindex, Addr: key.Addr}] = true
		}
	}
	if !maps.Equal(confirmed, b.confirmed) {
		b.confirmed = confirmed
		b.Confirm(confirmed)
	}
}

// report tells the clients of failures, even of one that has healed meanwhile.
func (b *Subsystem) report(statuses map[speaker.Key]speaker.Status) {
	for key, now := range statuses {
		old, u := b.seen[key], b.uses[key]
		if u == nil {
			continue
		}
		if old.Local.Mine != now.Local.Mine {
			old = speaker.Status{}
		}
		if now.Usable {
			delete(b.failed, key)
			delete(b.lost, key)
		}
		if now.Failures > old.Failures {
			if delete(b.earlier, key); !now.Usable && b.Keeper.Holding() {
				b.failed[key] = true
			}
			b.failures += now.Failures - old.Failures
			if len(b.lost) < speaker.MaxSessions {
				b.lost[key] = loss{u, now, time.Now()}
			}
			for name, peer := range u.clients {
				if client := b.Clients[name]; client != nil {
					client.BFDFailed(peer, key.Ifindex, now.Remote.Flags&bfd.Independent != 0)
				}
			}
			b.env.Log.Warn("BFD path failed", "interface", u.port, "peer", key.Addr, "reason", now.Cause.String())
		} else if (now.Local.State == bfd.Up) != (old.Local.State == bfd.Up) {
			b.env.Log.Info("BFD session changed", "interface", u.port, "peer", key.Addr, "state", now.Local.State.String(), "theirs", now.Remote.State.String())
		}
	}
	b.seen = statuses
}

// gather asks for the sessions that are needed now.
func (b *Subsystem) gather() {
	c, host := b.env.Config(), b.env.Host()
	uses, requests := map[speaker.Key]*use{}, map[speaker.Key]speaker.Request{}
	add := func(client string, peer bfd.Peer, source netip.Addr) (placed bool) {
		port, link := locate(c, host, peer)
		if port == nil || port.BFD == nil && client != static && client != restart {
			return false
		}
		key := speaker.Key{Ifindex: link.Index, Addr: peer.Addr}
		if uses[key] == nil {
			r := speaker.Request{Config: port.BFD.Timers(), Earlier: b.earlier[key]}
			r.Independent = c.Nonstop()
			uses[key], requests[key] = &use{port.Name, map[string]bfd.Peer{}}, r
		}
		if r := requests[key]; !r.Source.IsValid() {
			r.Source = source
			requests[key] = r
		}
		uses[key].clients[client] = peer
		return true
	}
	for _, name := range slices.Sorted(maps.Keys(b.Clients)) {
		for peer, source := range b.Clients[name].BFDPeers() {
			add(name, peer, source)
		}
	}
	b.unplaced = nil
	for _, peer := range c.BFDGateways() {
		if !add(static, peer, netip.Addr{}) {
			b.unplaced = append(b.unplaced, peer.Addr)
		}
	}
	if !b.Keeper.Holding() && len(b.seen) > 0 {
		b.earlier = nil
	}
	for key := range b.earlier {
		if uses[key] == nil {
			add(restart, bfd.Peer{Interface: host.LinkAt(key.Ifindex).Name, Addr: key.Addr}, netip.Addr{})
		}
	}
	// Sessions that run keep their places.
	b.excess = max(len(requests)-speaker.MaxSessions, 0)
	for key := range requests {
		if len(requests) > speaker.MaxSessions && b.uses[key] == nil {
			delete(requests, key)
			delete(uses, key)
		}
	}
	if b.uses = uses; !maps.Equal(requests, b.requests) {
		b.requests = requests
		b.speaker.Set(requests)
	}
}

// locate returns the port that a peer is on, or nil.
func locate(c *config.Config, host *kernel.Host, peer bfd.Peer) (*config.Interface, kernel.Link) {
	for i, port := range c.Interfaces {
		if peer.Interface != "" && peer.Interface != port.Name {
			continue
		}
		link := host.Link(port.Name)
		near := func(a kernel.Addr) bool { return a.Contains(peer.Addr) || a.Subnet.Contains(peer.Addr) }
		if link.Index != 0 && (peer.Interface != "" || slices.ContainsFunc(link.Addrs, near)) {
			return &c.Interfaces[i], link
		}
	}
	return nil, kernel.Link{}
}

// Synced waits a little for the static gateways, whose routes need their sessions.
func (b *Subsystem) Synced() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.confirmed) >= len(b.env.Config().BFDGateways()) || time.Since(b.began) > gatewayPatience
}

// Stop tells the peers that the sessions end on purpose, unless the XDP program keeps them up.
func (b *Subsystem) Stop() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.speaker != nil && !b.stopped {
		b.speaker.Close(b.env.Keeping())
	}
	b.stopped = true
}
