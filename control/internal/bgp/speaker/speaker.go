// Package speaker is Carom's own BGP speaker, for IPv4 and IPv6 unicast and FlowSpec.
//
// A route goes this way:
//
//	conn.go      reads it from a neighbour, and receive.go applies the UPDATE
//	import.go    runs the import policy, once for each set of attributes
//	paths.go     puts it in the table, and best.go chooses among the destination's paths
//	forward.go   hands the destination to the RIB, when that has room
//	output.go    pulls it for each neighbour whose socket has room, as export.go rewrites it
//
// One lock guards everything. Nobody holds it for more than a slice of a table:
// what takes longer is a job (jobs.go), or is pulled by whoever wants it.
package speaker

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"carom/control/internal/bgp/wire"
	"carom/control/internal/kernel"
	"carom/control/internal/rib"
)

const (
	// tickPause is how often the links, the next hops and the timers are looked at.
	// Traffic does not wait for it: the RIB has the backups.
	tickPause = 50 * time.Millisecond
	// restartWindow is how long after a restart a neighbour may be added, and still be told of that.
	restartWindow = 30 * time.Second
)

var errClosed = errors.New("the speaker has stopped")

// Options connect a speaker to the router.
type Options struct {
	Log    *slog.Logger
	Host   func() *kernel.Host
	Routes interface {
		Reach(rib.NextHop) rib.Reach
		Version() uint64
	}
	// Restarting tells the neighbours that we have kept forwarding (RFC 4724). Deferral, unless
	// 0, is then the longest that our routes wait for neighbours which have yet to connect.
	Restarting bool
	Deferral   time.Duration
	// Held keeps it from making or taking calls until Begin.
	Held bool
}

// Speaker is safe for concurrent use.
type Speaker struct {
	Options
	ctx     context.Context
	cancel  context.CancelFunc
	tasks   sync.WaitGroup
	started time.Time
	// working and flowsChanged are signals.
	working, flowsChanged chan struct{}
	// begun is closed when sessions may start.
	begun chan struct{}

	// turn is taken before mu by all who move routes in bulk. However many
	// of them wait, anyone else then waits for only one.
	turn sync.Mutex
	mu   sync.Mutex

	config Config
	// clusters has the IDs under which we reflect.
	clusters                 []uint32
	draining, validatesFlows bool
	// deferring is set while our routes wait for all neighbours after a restart.
	deferring bool
	host      *kernel.Host

	listeners map[netip.AddrPort]*listener
	// neighbors are by name, and byAddress has those whose address is known.
	neighbors map[string]*neighbor
	byAddress map[netip.Addr]*neighbor
	dynamic   int
	heldDown  map[string]bool
	// refusedAt is when the log last told of a call that was refused.
	refusedAt time.Time

	tables  [wire.Families]*table
	paths   slab[path]
	sets    sets
	hops    slab[hop]
	sources slab[*source]
	locals  map[localKey]*source
	useless useless

	jobs []*job
	// judging counts the sources whose paths are being judged again.
	judging       int
	revalidations [2]revalidation
	// validating has the outputs whose policy depends on RPKI.
	validating [wire.Families]map[*output]bool
	watchers   []*Watcher

	// effort counts the candidates that have been looked at, so that a slice of crowded destinations can end early.
	effort int

	// routes has what sharedRoute has made. The rest is only kept to be reused.
	routes  map[string]*rib.Path
	scratch []candidate
	used    []uint32
	moved   map[*source]bool
	route   Route
}

// New returns a speaker that waits for Configure.
func New(options Options) *Speaker {
	s := &Speaker{
		Options: options, started: time.Now(), working: make(chan struct{}, 1), flowsChanged: make(chan struct{}, 1),
		deferring: options.Restarting && options.Deferral > 0, host: options.Host(),
		listeners: map[netip.AddrPort]*listener{}, neighbors: map[string]*neighbor{}, byAddress: map[netip.Addr]*neighbor{},
		sets: newSets(), locals: map[localKey]*source{}, moved: map[*source]bool{},
	}
	for f := range wire.Families {
		s.tables[f], s.validating[f] = newTable(f), map[*output]bool{}
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.begun = make(chan struct{})
	if !s.Held {
		close(s.begun)
	}
	s.tasks.Go(s.work)
	s.tasks.Go(s.tick)
	s.tasks.Go(s.followRoutes)
	s.tasks.Go(s.discover)
	return s
}

// Begin lets the sessions of a held speaker start. So the first table that a neighbour
// is sent can have all of our own prefixes, which after a restart it would otherwise drop.
func (s *Speaker) Begin() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Held {
		s.Held = false
		close(s.begun)
	}
}

func (s *Speaker) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

func (s *Speaker) takeTurn() {
	s.turn.Lock()
	s.mu.Lock()
}

func (s *Speaker) endTurn() {
	s.mu.Unlock()
	s.turn.Unlock()
}

// pause reports whether the speaker has lasted so long.
func (s *Speaker) pause(d time.Duration) bool {
	select {
	case <-s.ctx.Done():
	case <-time.After(d):
	}
	return s.ctx.Err() == nil
}

// Close ends the sessions with a Cease, and returns when that has been sent.
func (s *Speaker) Close() { s.stop(&wire.Notification{Cause: wire.Deconfigured}) }

// Abandon ends the sessions without a word, which tells the neighbours to keep our routes (RFC 4724).
func (s *Speaker) Abandon() { s.stop(nil) }

func (s *Speaker) stop(farewell *wire.Notification) {
	s.mu.Lock()
	for _, l := range s.listeners {
		_ = l.Close() // nothing was written to it
	}
	clear(s.listeners)
	for _, n := range s.neighbors {
		s.removeNeighbor(n, farewell)
	}
	s.cancel()
	s.mu.Unlock()
	s.tasks.Wait()
}

// tick follows the links and runs the neighbours' timers.
func (s *Speaker) tick() {
	for s.pause(tickPause) {
		host := s.Host()
		s.mu.Lock()
		now := time.Now()
		if host != s.host {
			s.followLinks(host)
		}
		for _, n := range s.neighbors {
			s.runTimers(n, now)
		}
		s.endDeferral(now)
		s.mu.Unlock()
	}
}

// followRoutes follows the routes that lead to the next hops and to the neighbours.
// With very many next hops, it rests for several times as long as it took.
func (s *Speaker) followRoutes() {
	var seen uint64
	for rest := tickPause; s.pause(rest); {
		began := time.Now()
		if version := s.Routes.Version(); version != seen {
			seen = version
			s.resolveHops()
			s.locked(s.resolveNeighbors)
		}
		rest = max(tickPause, 10*time.Since(began))
	}
}

// Drain asks the neighbours to send their traffic elsewhere, and prefers other ways
// out to our own eBGP neighbours (RFC 8326). No route is withdrawn.
func (s *Speaker) Drain(on bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining == on {
		return
	}
	s.draining = on
	for _, n := range s.neighbors {
		for from := range n.sources() {
			if from.kind == External {
				s.judgeAgain(from)
			}
		}
	}
	for o := range s.outputs() {
		o.repeat()
	}
}
