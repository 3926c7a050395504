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
	// A flood is more than floodSize paths in a floodTime.
	floodSize, floodTime = 1000, 500 * time.Millisecond
)

// mirror follows a remote gobgpd through one connection.
//
// A prefix that only one path was ever seen for is taken from the events. For a
// contested one they only say that it has changed, and its paths are then asked
// for. So those come whole and in gobgpd's order, the ones that are not the best
// too. No event is cut into batches, which releases do differently.
//
// Following every path costs gobgpd more than taking it in. So during a flood, such as
// a neighbour's first table, only the best paths are followed, and the rest are read afterwards.
type mirror struct {
	*remote
	*Feed
	chooser chooser
	host    *kernel.Host
	origins map[source]*origin
	up      map[string]int64 // when each session began
	wake    chan struct{}

	watching sync.WaitGroup
	fail     context.CancelCauseFunc
	// dropOthers ends the watch of the paths that are not the best, and is nil while there is none.
	dropOthers func()
	// calm counts the times in a row without a flood. The other paths are followed again when it reaches patience.
	calm, patience int

	mu     sync.Mutex
	owners bart.Table[owner]
	// news has the best paths of prefixes that need no asking about, and dirty those that do.
	news         map[netip.Prefix][]*gobgp.Path
	dirty        map[netip.Prefix]struct{}
	peersChanged bool
	// heard counts the paths in events. flooded lasts until the table has been asked for again.
	heard   int
	flooded bool
	// changed has the prefixes of the events since a reading of the whole table began, and is nil at other times.
	changed map[netip.Prefix]bool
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
		host: r.Host(), wake: make(chan struct{}, 1), news: map[netip.Prefix][]*gobgp.Path{}, dirty: map[netip.Prefix]struct{}{},
	}
	ctx, m.fail = context.WithCancelCause(ctx)
	defer m.watching.Wait()
	m.subscribe(ctx, gobgp.WatchEventRequest_Table_Filter_BEST)
	m.followOthers(ctx)
	m.fail(m.run(ctx))
	return context.Cause(ctx)
}

// followOthers asks for the events before the import policy. Those after it would cost gobgpd several times as much.
func (m *mirror) followOthers(ctx context.Context) {
	ctx, m.dropOthers = context.WithCancel(ctx)
	m.subscribe(ctx, gobgp.WatchEventRequest_Table_Filter_ADJIN)
}

// subscribe returns at the first event, which is about the peers, and shows that no later change will be missed.
func (m *mirror) subscribe(ctx context.Context, kind gobgp.WatchEventRequest_Table_Filter_Type) {
	watched, ready := context.WithCancel(ctx)
	m.watching.Go(func() {
		defer ready()
		if err := m.watch(ctx, kind, ready); ctx.Err() == nil {
			m.fail(cmp.Or(err, errors.New("gobgpd has stopped sending events")))
		}
	})
	<-watched.Done()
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
		var last netip.Prefix
		for _, p := range event.GetTable().GetPaths() {
			prefix := prefixOfMessage(p)
			if prefix.IsValid() {
				m.note(prefix, p, best, prefix == last)
			} else {
				m.FlowsChanged()
			}
			last = prefix
		}
		signal(m.wake)
	})
}

// note takes a path from an event. With multipath, it may go on from the last.
func (m *mirror) note(prefix netip.Prefix, p *gobgp.Path, best, goesOn bool) {
	m.heard++
	m.flooded = m.flooded || m.heard > floodSize
	if m.changed != nil {
		m.changed[prefix] = true
	}
	m.owners.Modify(prefix, func(old owner, known bool) (_ owner, forget bool) {
		own := ownerOf(p)
		if known && old != own {
			own = contested
		}
		switch {
		case own == contested && !m.flooded:
			delete(m.news, prefix)
			m.dirty[prefix] = struct{}{}
		case best && goesOn:
			m.news[prefix] = append(m.news[prefix], p)
		case best:
			m.news[prefix] = []*gobgp.Path{p}
		}
		return own, p.IsWithdraw && (own != contested || best && m.flooded)
	})
}

// readAll reads the whole table, and goes on taking in changes meanwhile.
func (m *mirror) readAll(ctx context.Context, first bool) (err error) {
	m.locked(func() { m.changed = map[netip.Prefix]bool{} })
	defer m.locked(func() { m.changed = nil })
	fetched := time.Now()
	failure := m.list(ctx, &gobgp.ListPathRequest{}, nil, func(prefix netip.Prefix, paths []*gobgp.Path) {
		outdated := false
		m.locked(func() {
			own := ownerOf(paths[0])
			if outdated = m.changed[prefix] || m.news[prefix] != nil; outdated {
				m.dirty[prefix] = struct{}{}
			}
			if old, known := m.owners.Get(prefix); len(paths) > 1 || outdated && (!known || old != own) {
				own = contested
			}
			m.owners.Insert(prefix, own)
		})
		if !outdated {
			m.decide(prefix, paths)
		}
		if first && slices.ContainsFunc(paths, m.isOurs) {
			m.Doubt(prefix) // an earlier run may have left it
		}
		if err == nil && time.Since(fetched) > trackPause {
			err, fetched = m.fetch(ctx), time.Now()
		}
	})
	return cmp.Or(failure, err)
}

func (m *mirror) locked(do func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	do()
}

// followFlood is called once in each floodTime. A flood of paths that are not the best
// shows only while those are watched, so that is tried after longer and longer waits.
func (m *mirror) followFlood(ctx context.Context) error {
	const leastPatience, mostPatience = 2, 16
	var heard int
	var flooded bool
	m.locked(func() { heard, flooded, m.heard = m.heard, m.flooded, 0 })
	m.calm++
	if heard > floodSize {
		m.calm = 0
	}
	switch {
	case !flooded:
	case m.calm == 0 && m.dropOthers != nil:
		m.dropOthers()
		m.dropOthers, m.patience = nil, min(max(2*m.patience, leastPatience), mostPatience)
	case m.dropOthers == nil && m.calm >= m.patience:
		m.followOthers(ctx)
		m.calm = 0
	case m.dropOthers != nil && m.calm >= leastPatience:
		m.locked(func() { m.flooded = false })
		m.patience = 0
		if several, err := m.hasChoices(ctx); err != nil || !several {
			m.markContested() // they may have had other paths before
			return err
		}
		return m.readAll(ctx, false)
	}
	return nil
}

// hasChoices reports whether some prefix has more than one path.
func (m *mirror) hasChoices(ctx context.Context) (bool, error) {
	for _, family := range messageFamilies {
		size, err := m.client.GetTable(ctx, &gobgp.GetTableRequest{Family: family})
		if ctx.Err() != nil || err == nil && size.NumPath > size.NumDestination {
			return true, ctx.Err()
		}
	}
	return false, nil
}

func (m *mirror) run(ctx context.Context) error {
	if err := m.listPeers(ctx); err != nil {
		return err
	}
	err := m.readAll(ctx, true)
	if err == nil {
		m.Dumped()
	}
	var version uint64
	// No event tells when a policy or a timer changes a path that is not the best,
	// so the contested prefixes are also read again in a twentieth of the time.
	reread, cost := time.Now(), time.Duration(0)
	for tick, flood := time.Tick(trackPause), time.Tick(floodTime); err == nil; {
		select {
		case <-ctx.Done():
			return nil
		case <-m.wake:
			pause(ctx, batchPause)
		case <-flood:
			err = m.followFlood(ctx)
		case <-tick:
			m.followLinks(ctx, m.Host())
			if v := m.RIB.Version(); v != version {
				version = v
				m.chooser.refresh(m.rechoose)
			}
			if time.Since(reread) > max(time.Second, 20*cost) && m.patience == 0 {
				reread = time.Now()
				cost = time.Duration(m.markContested()) * fetchCost
			}
		}
		if err == nil {
			err = m.fetch(ctx)
		}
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
		if m.news[prefix] != nil && m.flooded { // the reading after the flood will do the rest
			delete(m.dirty, prefix)
			continue
		} else if len(prefixes) == fetchSize {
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
	m.news, m.peersChanged = map[netip.Prefix][]*gobgp.Path{}, false
	flooded := m.flooded
	m.mu.Unlock()
	if peersChanged {
		if err := m.listPeers(ctx); err != nil {
			return err
		}
	}
	for prefix, paths := range news {
		paths = slices.DeleteFunc(paths, func(p *gobgp.Path) bool { return p.IsWithdraw })
		// Another path may have a next hop that can be reached.
		if usable := m.decide(prefix, paths); !usable && flooded && len(paths) > 0 {
			m.locked(func() {
				if o, _ := m.owners.Get(prefix); o == contested {
					m.dirty[prefix] = struct{}{}
				}
			})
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

// decide reports whether some path can be used.
func (m *mirror) decide(prefix netip.Prefix, paths []*gobgp.Path) bool {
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
	best, route := m.chooser.choose(all)
	m.Set(prefix, route)
	return best >= 0
}
