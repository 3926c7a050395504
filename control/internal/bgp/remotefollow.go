package bgp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"
	"unique"

	"github.com/gaissmai/bart"
	gobgp "github.com/osrg/gobgp/v3/api"

	"carom/control/internal/kernel"
)

const (
	// fetchSize is how many prefixes are asked for at once, and fetchCost about what one takes.
	fetchSize = 2000
	fetchCost = 50 * time.Microsecond
)

// mirror follows a remote gobgpd through one connection.
//
// A prefix that only one path was ever seen for is taken from the events. For a
// contested one they only say that it has changed, and its paths are then asked
// for. So those come whole and in gobgpd's order, the ones that are not the best
// too. No event is cut into batches, which releases do differently.
type mirror struct {
	*remote
	*Feed
	chooser chooser
	host    *kernel.Host
	origins map[source]*origin
	up      map[string]int64 // when each session began
	wake    chan struct{}

	mu     sync.Mutex
	owners bart.Table[owner]
	// news has the last word on uncontested prefixes, and dirty the contested that have changed.
	news         map[netip.Prefix]*gobgp.Path
	dirty        map[netip.Prefix]struct{}
	peersChanged bool
}

// owner identifies a prefix's one path, or is contested.
type owner struct {
	unique.Handle[source]
	id uint32
}

var contested owner

func sourceOf(p *gobgp.Path) source { return source{p.NeighborIp, p.SourceId, p.SourceAsn} }

func ownerOf(p *gobgp.Path) owner { return owner{unique.Make(sourceOf(p)), p.Identifier} }

// source is all that a path tells of the peer that it came from.
type source struct {
	address, routerID string
	as                uint32
}

func (r *remote) Follow(ctx context.Context, to *Feed) error {
	global, err := r.global(ctx)
	if err != nil {
		return err
	}
	r.as.Store(global.Asn)
	// The API does not tell always-compare-med, so a higher MED never wins on cost.
	m := &mirror{
		remote: r, Feed: to, chooser: chooser{reach: r.RIB.Reach, multipath: global.UseMultiplePaths, alwaysMED: true},
		host: r.Host(), wake: make(chan struct{}, 1), news: map[netip.Prefix]*gobgp.Path{}, dirty: map[netip.Prefix]struct{}{},
	}
	ctx, cancel := context.WithCancelCause(ctx)
	var watching sync.WaitGroup
	defer watching.Wait()
	// The events after the import policy would cost gobgpd several times as much as those before it.
	for _, kind := range []gobgp.WatchEventRequest_Table_Filter_Type{gobgp.WatchEventRequest_Table_Filter_BEST, gobgp.WatchEventRequest_Table_Filter_ADJIN} {
		// The first event, about the peers, shows that no later change will be missed.
		watched, ready := context.WithCancel(ctx)
		watching.Go(func() { cancel(cmp.Or(m.watch(ctx, kind, ready), errors.New("gobgpd has stopped sending events"))) })
		<-watched.Done()
	}
	cancel(m.run(ctx))
	return context.Cause(ctx)
}

func (m *mirror) watch(ctx context.Context, kind gobgp.WatchEventRequest_Table_Filter_Type, ready func()) error {
	best := kind == gobgp.WatchEventRequest_Table_Filter_BEST
	stream, err := m.client.WatchEvent(ctx, &gobgp.WatchEventRequest{
		Peer: &gobgp.WatchEventRequest_Peer{}, Table: &gobgp.WatchEventRequest_Table{Filters: []*gobgp.WatchEventRequest_Table_Filter{{Type: kind}}},
	})
	return drain(stream, err, func(event *gobgp.WatchEventResponse) {
		m.mu.Lock()
		defer m.mu.Unlock()
		if peer := event.GetPeer(); peer != nil {
			if ready(); best {
				m.peerEvent(peer)
				m.peersChanged = true
				m.FlowsChanged()
			}
		}
		for _, p := range event.GetTable().GetPaths() {
			if prefix := prefixOfMessage(p); prefix.IsValid() {
				m.note(prefix, p, best)
			} else {
				m.FlowsChanged()
			}
		}
		signal(m.wake)
	})
}

func (m *mirror) note(prefix netip.Prefix, p *gobgp.Path, best bool) {
	m.owners.Modify(prefix, func(old owner, known bool) (_ owner, forget bool) {
		own := ownerOf(p)
		if known && old != own {
			delete(m.news, prefix)
			m.dirty[prefix] = struct{}{}
			return contested, false
		}
		if best {
			m.news[prefix] = p
		}
		return own, p.IsWithdraw
	})
}

func (m *mirror) run(ctx context.Context) error {
	if err := m.listPeers(ctx); err != nil {
		return err
	}
	err := m.list(ctx, &gobgp.ListPathRequest{}, nil, func(prefix netip.Prefix, paths []*gobgp.Path) {
		m.mu.Lock()
		m.owners.Modify(prefix, func(old owner, known bool) (_ owner, forget bool) {
			if own := ownerOf(paths[0]); len(paths) == 1 && (!known || old == own) {
				return own, false
			}
			if m.news[prefix] != nil { // which would be taken for the only path
				delete(m.news, prefix)
				m.dirty[prefix] = struct{}{}
			}
			return contested, false
		})
		m.mu.Unlock()
		if m.decide(prefix, paths); slices.ContainsFunc(paths, m.isOurs) {
			m.Doubt(prefix) // an earlier run may have left it
		}
	})
	if err == nil {
		m.Dumped()
	}
	var version uint64
	// No event tells when a policy or a timer changes a path that is not the best,
	// so the contested prefixes are also read again in a twentieth of the time.
	reread, cost := time.Now(), time.Duration(0)
	for tick := time.Tick(trackPause); err == nil; {
		select {
		case <-ctx.Done():
			return nil
		case <-m.wake:
			pause(ctx, batchPause)
		case <-tick:
			m.followLinks(ctx, m.Host())
			if v := m.RIB.Version(); v != version {
				version = v
				m.chooser.refresh(m.rechoose)
			}
			if time.Since(reread) > max(time.Second, 20*cost) {
				reread = time.Now()
				cost = time.Duration(m.markContested()) * fetchCost
			}
		}
		err = m.fetch(ctx)
	}
	return err
}

func (m *mirror) rechoose() { m.markContested() }

func (m *mirror) markContested() (n int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for prefix, o := range m.owners.All() {
		if o == contested {
			m.dirty[prefix] = struct{}{}
		}
	}
	return len(m.dirty) + m.owners.Size()/1000 // the walk costs too
}

// fetch takes in the news, and some of the contested prefixes that have changed.
func (m *mirror) fetch(ctx context.Context) error {
	var prefixes []netip.Prefix
	m.mu.Lock()
	for prefix := range m.dirty {
		if len(prefixes) == fetchSize {
			signal(m.wake)
			break
		}
		prefixes = append(prefixes, prefix)
		delete(m.dirty, prefix)
	}
	if len(prefixes) > 0 && len(m.dirty) == 0 {
		m.dirty = map[netip.Prefix]struct{}{} // a map does not shrink
	}
	news, peersChanged := m.news, m.peersChanged
	m.news, m.peersChanged = map[netip.Prefix]*gobgp.Path{}, false
	m.mu.Unlock()
	if peersChanged {
		if err := m.listPeers(ctx); err != nil {
			return err
		}
	}
	for prefix, p := range news {
		if p.IsWithdraw {
			m.decide(prefix, nil)
		} else {
			m.decide(prefix, []*gobgp.Path{p})
		}
	}
	if len(prefixes) == 0 {
		return nil
	}
	seen := make(map[netip.Prefix]bool, len(prefixes))
	err := m.list(ctx, &gobgp.ListPathRequest{}, prefixes, func(prefix netip.Prefix, paths []*gobgp.Path) {
		seen[prefix] = true
		m.decide(prefix, paths)
	})
	for _, prefix := range prefixes {
		if err == nil && !seen[prefix] {
			m.decide(prefix, nil)
			m.mu.Lock()
			if _, again := m.dirty[prefix]; !again {
				m.owners.Delete(prefix)
			}
			m.mu.Unlock()
		}
	}
	return err
}

func (m *mirror) decide(prefix netip.Prefix, paths []*gobgp.Path) {
	all := make([]candidate, 0, len(paths))
	for _, p := range paths {
		it, err := m.chooser.candidate(m.origin(sourceOf(p)), attributesOfMessage(p), len(paths) > 1)
		if err != nil {
			m.Reject(fmt.Errorf("%s from %s: %w", prefix, p.NeighborIp, err))
		}
		if !p.IsNexthopInvalid {
			all = append(all, it)
		}
	}
	_, route := m.chooser.choose(all)
	m.Set(prefix, route)
}

func (m *mirror) listPeers(ctx context.Context) error {
	peers, err := m.rawPeers(ctx)
	if err != nil {
		return err
	}
	m.origins = map[source]*origin{}
	m.known.Store(&peers)
	// The end of a session has no event for its paths that were not the best.
	up := map[string]int64{}
	for _, p := range peers {
		if stateName(p.GetState()) == "established" {
			up[p.State.NeighborAddress] = p.GetTimers().GetState().GetUptime().GetSeconds()
		}
	}
	for name, since := range m.up {
		if up[name] != since {
			m.markContested()
			break
		}
	}
	m.up = up
	return nil
}

func peerAS(p *gobgp.Peer) uint32 { return max(p.GetState().GetPeerAsn(), p.GetConf().GetPeerAsn()) }

func isExternal(p *gobgp.Peer) bool { return peerAS(p) != p.GetConf().GetLocalAsn() }

func isAdjacent(p *gobgp.Peer) bool {
	return isExternal(p) && !p.GetEbgpMultihop().GetEnabled() && (!p.GetTtlSecurity().GetEnabled() || p.TtlSecurity.TtlMin >= 254)
}

func (m *mirror) origin(from source) *origin {
	if o := m.origins[from]; o != nil {
		return o
	}
	o := &origin{internal: from.as == m.as.Load()}
	o.address, _ = netip.ParseAddr(from.address)
	// A path does not tell the interface of its peer, nor the zone of its address.
	var links, identified []string
	for _, p := range *m.known.Load() {
		addr, err := netip.ParseAddr(p.GetState().GetNeighborAddress())
		if err != nil || addr.WithZone("") != o.address {
			continue
		}
		o.internal, o.adjacent = o.internal || !isExternal(p), isAdjacent(p)
		own := linksTo(m.Host(), addr, false)
		if links = append(links, own...); p.State.RouterId == from.routerID {
			identified = append(identified, own...)
		}
	}
	if len(identified) == 1 {
		links = identified
	}
	o.link, m.origins[from] = func() (string, error) { return onlyLink(links) }, o
	return o
}

// followLinks ends the adjacent sessions whose link has gone, if gobgpd runs them from this host.
func (m *mirror) followLinks(ctx context.Context, host *kernel.Host) {
	old := m.host
	if m.host = host; old == host {
		return
	}
	for _, p := range *m.known.Load() {
		name := p.GetState().GetNeighborAddress()
		local, _ := netip.ParseAddr(p.GetTransport().GetLocalAddress())
		if !isAdjacent(p) || !old.IsLocal(local.WithZone("")) || !isAttached(old, name) || isAttached(host, name) {
			continue
		}
		call, cancel := context.WithTimeout(ctx, callTimeout)
		_, err := m.client.ShutdownPeer(call, &gobgp.ShutdownPeerRequest{Address: name, Communication: "link down"})
		if cancel(); err != nil {
			m.Log.Error("cannot end the session of a BGP peer that has lost its link", "peer", name, "error", err)
		} else {
			m.Log.Warn("BGP peer has lost its link", "peer", name)
		}
	}
}
