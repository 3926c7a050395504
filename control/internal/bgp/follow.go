// Package bgp runs GoBGP or connects to it, and follows its best paths.
//
//	speaker -> decoder (whole sets) -> Table (coalesced by prefix) -> RIB
package bgp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"

	"carom/internal/api"
)

const (
	minBackOff, maxBackOff = 100 * time.Millisecond, 5 * time.Second
	// batchSize is small because GoBGP allocates a whole batch for every event.
	batchSize = 16
	// quietTime is how long a table must have all but stopped growing to count as complete.
	quietTime = 5 * time.Second
	// callTimeout bounds a request to a speaker.
	callTimeout = 30 * time.Second
)

// Speaker is GoBGP, here or elsewhere.
type Speaker interface {
	describe() (mode, address string)
	// watch calls each for every event, and never after it has returned.
	watch(ctx context.Context, request *gobgp.WatchEventRequest, each func(*gobgp.WatchEventResponse)) error
	global(ctx context.Context) (*gobgp.Global, error)
	peers(ctx context.Context) ([]*gobgp.Peer, error)
	originate(ctx context.Context, path *gobgp.Path) error
	Close()
}

// Follower keeps a Table in step with a speaker, and has it announce prefixes.
type Follower struct {
	speaker Speaker
	table   *Table
	log     *slog.Logger
	synced  func()
	wake    chan struct{}
	cancel  context.CancelFunc
	done    chan struct{}
	// originated is what the speaker was told; true if over this connection.
	originated map[netip.Prefix]bool

	mu        sync.Mutex
	status    api.BGP
	wanted    []netip.Prefix
	staleTime time.Duration
	// expected are the peers seen established, for which a resync waits.
	expected map[string]bool
	warnedAt time.Time
}

// Follow starts a follower. It calls synced each time that the table has
// settled after connecting, or staleTime has passed.
func Follow(speaker Speaker, table *Table, staleTime time.Duration, synced func()) *Follower {
	ctx, cancel := context.WithCancel(context.Background())
	f := &Follower{
		speaker: speaker, table: table, log: table.log, synced: synced, staleTime: staleTime, cancel: cancel,
		wake: make(chan struct{}, 1), done: make(chan struct{}), originated: map[netip.Prefix]bool{}, expected: map[string]bool{},
	}
	f.status.Mode, f.status.API = speaker.describe()
	go f.run(ctx)
	return f
}

// Stop ends the following and leaves the routes in the table.
func (f *Follower) Stop() {
	f.cancel()
	<-f.done
}

// SetStaleTime bounds the wait for peers after connecting.
func (f *Follower) SetStaleTime(d time.Duration) { f.locked(func() { f.staleTime = d }) }

func (f *Follower) locked(do func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	do()
}

func (f *Follower) run(ctx context.Context) {
	defer close(f.done)
	for attempt, pause := 0, minBackOff; ; attempt, pause = attempt+1, min(2*pause, maxBackOff) {
		began := time.Now()
		err := f.session(ctx, batchSize+attempt%2)
		if ctx.Err() != nil {
			return
		}
		f.locked(func() {
			if f.status.Connected || f.status.Error == "" {
				f.log.Warn("cannot follow GoBGP; keeping its routes and retrying", "api", f.status.API, "error", err)
			}
			f.status.Connected, f.status.Synced, f.status.Error = false, false, err.Error()
		})
		if time.Since(began) > maxBackOff {
			pause = minBackOff
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

func (f *Follower) session(ctx context.Context, batchSize int) error {
	global, err := f.speaker.global(ctx)
	if err != nil {
		return err
	} else if global.GetAsn() == 0 {
		return errors.New("the speaker has no global configuration yet")
	}
	f.locked(func() {
		f.status.Connected, f.status.Error, f.status.AS, f.status.RouterID = true, "", global.Asn, global.RouterId
	})
	f.log.Info("following GoBGP", "api", f.status.API, "as", global.Asn)
	f.table.markStale()
	ctx, cancel := context.WithCancelCause(ctx)
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer cancel(nil)
	dumped := make(chan struct{})
	endDump := sync.OnceFunc(func() { close(dumped) })
	tasks.Go(func() { f.announce(ctx) })
	tasks.Go(func() { f.settle(ctx, dumped) })

	d := &decoder{
		batchSize: batchSize, as: global.Asn, set: f.table.set, reject: f.reject, localAS: map[string]uint32{},
		peers: func() ([]*gobgp.Peer, error) { return f.speaker.peers(ctx) },
	}
	if e, ok := f.speaker.(*Embedded); ok && isCheckedRelease() {
		var decoding sync.Mutex
		tasks.Go(func() {
			watchNative(ctx, e.server, d, func(decode func()) {
				decoding.Lock()
				defer decoding.Unlock()
				decode()
				endDump()
			})
		})
		return e.watch(ctx, &gobgp.WatchEventRequest{Peer: &gobgp.WatchEventRequest_Peer{}}, func(event *gobgp.WatchEventResponse) {
			decoding.Lock()
			defer decoding.Unlock()
			f.peerEvent(event.GetPeer(), d)
		})
	}
	// A gobgpd from before batching may send a dump that only looks unfinished.
	// The next attempt asks for another size.
	stall := time.AfterFunc(callTimeout, func() { cancel(errors.New("the speaker stopped within an event")) })
	defer stall.Stop()
	stall.Stop()
	within := false
	err = f.speaker.watch(ctx, &gobgp.WatchEventRequest{
		BatchSize: uint32(batchSize), Peer: &gobgp.WatchEventRequest_Peer{},
		Table: &gobgp.WatchEventRequest_Table{Filters: []*gobgp.WatchEventRequest_Table_Filter{{Type: gobgp.WatchEventRequest_Table_Filter_BEST, Init: true}}},
	}, func(event *gobgp.WatchEventResponse) {
		if p := event.GetPeer(); p != nil {
			f.peerEvent(p, d)
		} else if !d.message(event.GetTable().GetPaths()) {
			within = true
			stall.Reset(callTimeout)
		} else if endDump(); within {
			within = false
			stall.Stop()
		}
	})
	return errors.Join(context.Cause(ctx), err)
}

func (f *Follower) peerEvent(event *gobgp.WatchEventResponse_PeerEvent, d *decoder) {
	if event.Type == gobgp.WatchEventResponse_PeerEvent_END_OF_INIT {
		return
	}
	state := event.GetPeer().GetState()
	_, was := d.localAS[state.GetNeighborAddress()]
	if d.peerChanged(event.Peer); state.GetSessionState() == gobgp.PeerState_ESTABLISHED {
		f.locked(func() { f.expected[state.NeighborAddress] = true })
		f.log.Info("BGP peer up", "peer", state.NeighborAddress, "as", state.PeerAsn)
	} else if was {
		f.log.Warn("BGP peer down", "peer", state.GetNeighborAddress(), "state", stateName(state))
	}
}

func (f *Follower) reject(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.status.Rejected++
	if f.status.LastRejection = err.Error(); time.Since(f.warnedAt) > 10*time.Second {
		f.warnedAt = time.Now()
		f.log.Warn("rejected a BGP path", "error", err, "total", f.status.Rejected)
	}
}

// settle sweeps once the table is complete. The dump alone does not show that:
// a speaker that has just restarted has yet to hear from its peers.
func (f *Follower) settle(ctx context.Context, dumped <-chan struct{}) {
	select {
	case <-ctx.Done():
		return
	case <-dumped:
	}
	began, calmSince, mark := time.Now(), time.Now(), uint64(0)
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(quietTime / 10):
		}
		// The Internet's table is never still, so a trickle counts as quiet.
		if learned, size := f.table.progress(); learned-mark > uint64(size/1000) || !f.expectedAreUp(ctx, time.Since(calmSince) >= quietTime/2) {
			calmSince, mark = time.Now(), learned
		}
		var staleTime time.Duration
		if f.locked(func() { staleTime = f.staleTime }); time.Since(calmSince) >= quietTime || time.Since(began) >= staleTime {
			break
		}
	}
	if ctx.Err() == nil {
		f.log.Info("in step with GoBGP", "swept", f.table.sweep())
		f.locked(func() { f.status.Synced = true })
		f.synced()
	}
}

// expectedAreUp reports whether every enabled peer, and every dynamic one seen
// before, has been established for a while. It asks only if that is due,
// because GoBGP counts its whole table to answer.
func (f *Follower) expectedAreUp(ctx context.Context, due bool) bool {
	if !due {
		return true
	}
	peers, err := f.speaker.peers(ctx)
	listed := map[string]bool{}
	for _, p := range peers {
		address, _, _ := strings.Cut(p.GetState().GetNeighborAddress(), "%")
		if peer := describePeer(p); peer.State != "disabled" && (peer.State != "established" || peer.UptimeSeconds < int64(quietTime/2/time.Second)) {
			return false
		}
		listed[address] = true
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for address := range f.expected {
		if !listed[address] {
			return false
		}
	}
	return err == nil
}

func stateName(s *gobgp.PeerState) string {
	switch {
	case s.GetAdminState() == gobgp.PeerState_DOWN:
		return "disabled"
	case s.GetAdminState() == gobgp.PeerState_PFX_CT:
		return "prefix-limit"
	case s.GetSessionState() == gobgp.PeerState_UNKNOWN:
		return "idle"
	}
	return strings.ToLower(s.SessionState.String())
}

func describePeer(p *gobgp.Peer) api.BGPPeer {
	s := p.GetState()
	peer := api.BGPPeer{
		Address: s.GetNeighborAddress(), Description: p.GetConf().GetDescription(), AS: max(s.GetPeerAsn(), p.GetConf().GetPeerAsn()),
		RouterID: s.GetRouterId(), State: stateName(s),
	}
	if up := p.GetTimers().GetState().GetUptime(); up != nil && peer.State == "established" {
		peer.UptimeSeconds = max(int64(time.Since(up.AsTime())/time.Second), 0)
	}
	for _, family := range p.AfiSafis {
		peer.Received += family.GetState().GetReceived()
		peer.Accepted += family.GetState().GetAccepted()
	}
	return peer
}

// Status describes the speaker, its peers and the table.
func (f *Follower) Status(ctx context.Context) (s api.BGP) {
	f.locked(func() { s = f.status })
	f.table.describe(&s)
	if s.Peers, s.Announced = []api.BGPPeer{}, append([]netip.Prefix{}, s.Announced...); s.Connected {
		peers, err := f.speaker.peers(ctx)
		if err != nil {
			s.Error = fmt.Sprintf("list the peers: %v", err)
		}
		for _, p := range peers {
			s.Peers = append(s.Peers, describePeer(p))
		}
	}
	slices.SortFunc(s.Peers, func(a, b api.BGPPeer) int {
		x, _ := netip.ParseAddr(a.Address)
		y, _ := netip.ParseAddr(b.Address)
		return x.Compare(y)
	})
	return s
}
