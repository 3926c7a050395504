// Package speaker runs the OSPF state machine on raw sockets and the real clock.
//
// All methods are safe from any goroutine, callbacks included, and none waits
// for a callback.
package speaker

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"carom/control/internal/ospf"
	"carom/control/internal/ospf/wire"
)

// reopenInterval is the pause before a socket that failed to open is tried again.
const reopenInterval = time.Second

// Options connect a Speaker to the rest of the router. All are optional.
type Options struct {
	Logger *slog.Logger
	// OnRoutes receives the routes that changed, in order of prefix. Callbacks
	// run one at a time, and changes coalesce while one is busy.
	OnRoutes func([]ospf.Route)
	// OnArea says that an area's Snapshot may have changed: its topology, its
	// routes or its opaque LSAs.
	OnArea func(area ospf.ID)
	// InNamespace runs a function that opens sockets in the right network
	// namespace, as lab.Node.Do does. The default is that of the process.
	InNamespace func(func() error) error
	// SequenceFile is where cryptographic sequence numbers outlast a restart.
	// It is written only if an interface has keys.
	SequenceFile string
	// Grace is ospf.Options.Grace.
	Grace time.Duration
}

// Speaker is a running OSPF router.
type Speaker struct {
	options      Options
	family       family
	wake, notify chan struct{}
	readers      sync.WaitGroup

	mu           sync.Mutex
	router       *ospf.Router
	names        []string // of the configured interfaces
	sockets      map[string]*socket
	socketErrors map[string]string
	// socketsAt is when the sockets must next be matched to the interfaces.
	socketsAt  time.Time
	sequence   sequenceFile
	sendErrors uint64
	// What the callbacks have yet to hear.
	routes map[netip.Prefix]ospf.Route
	areas  map[ospf.ID]bool
	// installed counts the calculations whose routes OnRoutes has had.
	installed uint64
}

// New checks the configuration. Nothing is opened or sent before Run.
func New(config ospf.Config, options Options) (*Speaker, error) {
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	if options.InNamespace == nil {
		options.InNamespace = func(f func() error) error { return f() }
	}
	s := &Speaker{
		options: options, family: families[config.Version],
		wake: make(chan struct{}, 1), notify: make(chan struct{}, 1),
		names: slices.Sorted(maps.Keys(config.Interfaces)), sockets: map[string]*socket{}, socketErrors: map[string]string{},
		sequence: sequenceFile{path: options.SequenceFile}, routes: map[netip.Prefix]ospf.Route{}, areas: map[ospf.ID]bool{},
	}
	if err := s.sequence.load(); err != nil {
		options.Logger.Warn("OSPF sequence numbers restart from the clock", "error", err)
	}
	var err error
	if s.router, err = ospf.New(time.Now(), config, ospf.Options{Logger: options.Logger, SequenceFloor: s.sequence.reserved, Grace: options.Grace}); err != nil {
		return nil, err
	}
	return s, nil
}

// Run speaks OSPF until ctx ends. It then advertises a stub router for the
// configured time, flushes our LSAs and returns nil, without withdrawing its
// routes; forwarding should go on until then. It fails only if raw sockets are
// not permitted. Call it once.
func (s *Speaker) Run(ctx context.Context) error {
	if err := s.options.InNamespace(s.family.probe); err != nil {
		return err
	}
	var notifier sync.WaitGroup
	notifier.Go(s.runCallbacks)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for done := ctx.Done(); ; {
		wait, stopped := s.step()
		if stopped {
			break
		}
		timer.Reset(wait)
		select {
		case <-done:
			done = nil
			s.change(func(now time.Time) { s.router.Shutdown(now) })
		case <-s.wake:
		case <-timer.C:
		}
	}
	close(s.notify)
	s.readers.Wait()
	notifier.Wait()
	return nil
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// change runs f on the router, and has Run deal with the consequences.
func (s *Speaker) change(f func(now time.Time)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f(time.Now())
	signal(s.wake)
}

func (s *Speaker) step() (wait time.Duration, stopped bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	if !now.Before(s.socketsAt) {
		s.sendPackets() // the last words of interfaces whose sockets now close
		s.matchSockets(now)
	}
	wait = min(s.router.Advance(now), s.socketsAt.Sub(now))
	for _, route := range s.router.TakeRouteChanges() {
		s.routes[route.Prefix] = route
	}
	for _, id := range s.router.TakeChangedAreas() {
		s.areas[id] = true
	}
	if len(s.routes)+len(s.areas) > 0 {
		signal(s.notify)
	}
	s.sendPackets()
	if s.router.Stopped() {
		s.matchSockets(now)
	}
	return wait - time.Since(now), s.router.Stopped()
}

func (s *Speaker) sendPackets() {
	if err := s.sequence.cover(s.router.HighestSequence()); err != nil {
		s.options.Logger.Warn("OSPF sequence number not saved", "error", err)
	}
	for _, p := range s.router.TakePackets() {
		if sock := s.sockets[p.Interface]; sock == nil || sock.send(p.Datagram) != nil {
			s.sendErrors++
		}
	}
}

// matchSockets leaves one socket open on each interface that speaks.
func (s *Speaker) matchSockets(now time.Time) {
	for name, sock := range s.sockets {
		if s.router.SpeakingIndex(name) != sock.index {
			_ = sock.file.Close()
			delete(s.sockets, name)
		}
	}
	oldErrors := s.socketErrors
	s.socketsAt, s.socketErrors = now.Add(time.Hour), map[string]string{}
	for _, name := range s.names {
		index := s.router.SpeakingIndex(name)
		if index == 0 || s.sockets[name] != nil {
			continue
		}
		var sock *socket
		err := s.options.InNamespace(func() (err error) {
			sock, err = s.family.open(index)
			return err
		})
		if err != nil {
			s.socketsAt, s.socketErrors[name] = now.Add(reopenInterval), err.Error()
			if oldErrors[name] != err.Error() {
				s.options.Logger.Error("OSPF socket failed to open", "interface", name, "error", err)
			}
			continue
		}
		s.sockets[name] = sock
		s.readers.Go(func() {
			sock.read(func(d wire.Datagram) {
				s.change(func(now time.Time) { s.router.Receive(now, name, d) })
			})
		})
	}
}

// Progress returns how many calculations OnRoutes has had the routes of, and how
// many that must be for them to follow the database as it is now.
func (s *Speaker) Progress() (installed, needed uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, needed = s.router.Calculations()
	return s.installed, needed
}

func (s *Speaker) runCallbacks() {
	for range s.notify {
		s.mu.Lock()
		routes, areas := s.routes, s.areas
		s.routes, s.areas = map[netip.Prefix]ospf.Route{}, map[ospf.ID]bool{}
		done, _ := s.router.Calculations()
		s.mu.Unlock()
		if len(routes) > 0 && s.options.OnRoutes != nil {
			s.options.OnRoutes(slices.SortedFunc(maps.Values(routes), func(a, b ospf.Route) int { return a.Prefix.Compare(b.Prefix) }))
		}
		s.mu.Lock()
		s.installed = done
		s.mu.Unlock()
		if s.options.OnArea != nil {
			for _, id := range slices.Sorted(maps.Keys(areas)) {
				s.options.OnArea(id)
			}
		}
	}
}
