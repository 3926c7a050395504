// Package bgp runs GoBGP or connects to it, and follows its paths.
//
//	speaker -> chooser (best and backups) -> Table (coalesced by prefix) -> RIB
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

	"carom/control/internal/problem"
	"carom/internal/api"
)

const (
	minBackOff, maxBackOff = 100 * time.Millisecond, 5 * time.Second
	// trackPause is how often the links and the next hops are looked at. Traffic
	// does not wait for it: the RIB has the backups.
	trackPause = 50 * time.Millisecond
	// quietTime is how long a table must have all but stopped growing to count as complete.
	quietTime = 5 * time.Second
	// callTimeout bounds a request to a speaker.
	callTimeout = 30 * time.Second
)

// pause reports whether ctx has lasted so long.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

// Follower keeps a Table in step with a speaker, and has it announce prefixes.
type Follower struct {
	speaker Source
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
	doubted   []netip.Prefix
	surveyed  Survey
	patience  problem.Patience
	staleTime time.Duration
	// expected are the peers seen established, for which a resync waits.
	expected map[string]bool
	warnedAt time.Time
	// watched is what SingleHop last returned.
	watched map[netip.Addr]netip.Addr
}

// Follow starts a follower. It calls synced each time that the table has
// settled after connecting, or staleTime has passed.
func Follow(speaker Source, table *Table, announced []netip.Prefix, staleTime time.Duration, synced func()) *Follower {
	ctx, cancel := context.WithCancel(context.Background())
	f := &Follower{
		speaker: speaker, table: table, log: table.log, synced: synced, wanted: announced, staleTime: staleTime, cancel: cancel,
		wake: make(chan struct{}, 1), done: make(chan struct{}), originated: map[netip.Prefix]bool{}, expected: map[string]bool{},
	}
	f.status.Mode, f.status.API = speaker.Describe()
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
	for wait := minBackOff; ; wait = min(2*wait, maxBackOff) {
		began := time.Now()
		err := f.session(ctx)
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
			wait = minBackOff
		}
		if !pause(ctx, wait) {
			return
		}
	}
}

func (f *Follower) session(ctx context.Context) error {
	global, err := f.speaker.Identity(ctx)
	if err != nil {
		return err
	} else if global.AS == 0 {
		return errors.New("the speaker has no global configuration yet")
	}
	f.locked(func() {
		f.status.Connected, f.status.Error, f.status.AS, f.status.RouterID = true, "", global.AS, global.RouterID
		f.status.Speaker, f.status.Reason = global.Speaker, global.Reason
	})
	f.log.Info("following GoBGP", "api", f.status.API, "as", global.AS)
	f.table.markStale()
	ctx, cancel := context.WithCancel(ctx)
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer cancel()
	originated := make(chan struct{})
	tasks.Go(func() { f.announce(ctx, sync.OnceFunc(func() { close(originated) })) })
	up := map[string]bool{}
	return f.speaker.Follow(ctx, &Feed{
		Set: f.table.set, Apply: f.table.apply, Reject: func(err error) { f.reject(1, err) }, RejectMany: f.reject,
		Doubt: f.doubt, FlowsChanged: f.table.flows.flowsChanged, ValidatesFlows: f.table.flows.validates,
		Originated: originated,
		Peer:       func(address string, as uint32, state string) { f.peerEvent(address, as, state, up) },
		Dumped: func() {
			tasks.Go(func() { f.settle(ctx) })
			tasks.Go(func() { f.survey(ctx) })
			if f.table.flows != nil {
				tasks.Go(func() { f.table.flows.run(ctx, f.speaker) })
			}
		},
	})
}

func (f *Follower) peerEvent(address string, as uint32, state string, up map[string]bool) {
	if state == "established" {
		up[address] = true
		bare, _, _ := strings.Cut(address, "%")
		f.locked(func() { f.expected[bare] = true })
		f.log.Info("BGP peer up", "peer", address, "as", as)
	} else if up[address] {
		delete(up, address)
		f.log.Warn("BGP peer down", "peer", address, "state", state)
	}
}

// Routes calls each, in order and while it returns true, for the unicast routes
// that a neighbour was sent, or else for those that it has sent.
func (f *Follower) Routes(ctx context.Context, neighbor string, sent bool, each func(api.BGPRoute) bool) error {
	if addr, err := netip.ParseAddr(neighbor); err == nil {
		neighbor = addr.String()
	}
	return f.speaker.Routes(ctx, neighbor, sent, each)
}

func (f *Follower) reject(count uint64, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.status.Rejected += count
	if f.status.LastRejection = err.Error(); time.Since(f.warnedAt) > 10*time.Second {
		f.warnedAt = time.Now()
		f.log.Warn("rejected a BGP path", "error", err, "total", f.status.Rejected)
	}
}

// settle sweeps once the table is complete. The dump alone does not show that:
// a speaker that has just restarted has yet to hear from its peers.
func (f *Follower) settle(ctx context.Context) {
	began, calmSince, mark := time.Now(), time.Now(), uint64(0)
	for {
		if !pause(ctx, quietTime/10) {
			return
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
// before, has been established for a while, and has ended its table after a
// restart. It asks only if that is due, because GoBGP counts its whole table to answer.
func (f *Follower) expectedAreUp(ctx context.Context, due bool) bool {
	var deferring bool
	f.locked(func() { deferring = f.surveyed.Deferring })
	if deferring {
		return false
	} else if !due {
		return true
	}
	peers, err := f.speaker.Peers(ctx)
	listed := map[string]bool{}
	for _, peer := range peers {
		address, _, _ := strings.Cut(peer.Address, "%")
		if peer.State != "disabled" && (peer.State != "established" || peer.UptimeSeconds < int64(quietTime/2/time.Second)) {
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

// Status describes the speaker, its peers and the table.
func (f *Follower) Status(ctx context.Context) (s api.BGP) {
	f.locked(func() {
		s = f.status
		s.Announced, s.Withheld = f.announced()
	})
	f.table.describe(&s)
	if s.Peers = []api.BGPPeer{}; s.Connected {
		peers, err := f.speaker.Peers(ctx)
		if s.Peers = append(s.Peers, peers...); err != nil {
			s.Error = fmt.Sprintf("list the peers: %v", err)
		}
	}
	slices.SortFunc(s.Peers, func(a, b api.BGPPeer) int {
		x, _ := netip.ParseAddr(a.Address)
		y, _ := netip.ParseAddr(b.Address)
		return x.Compare(y)
	})
	return s
}
