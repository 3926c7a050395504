// Package front gives the speaker on this router GoBGP's file and GoBGP's gRPC
// API. It keeps the configuration, which is the file with the API's changes,
// and runs it on Carom's own speaker or on GoBGP in a child process.
//
//	a reload --------------------------> Server.run -> own.go, or package child
//	a client -> grpc.go -> a change ---> Server.edit -^
//	                    -> anything else: paths.go, watch.go and so on, or the child
package front

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"google.golang.org/grpc"

	"carom/control/internal/bgp/child"
	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/monitor"
	"carom/control/internal/bgp/rpki"
	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
	"carom/control/internal/problem"
)

// Settings are what a reload may change.
type Settings struct {
	File *conf.File
	// RequirePolicy is RFC 8212.
	RequirePolicy bool
	// Speaker is "carom" or "gobgp". Anything else leaves the choice to the file and the API's clients.
	Speaker string
	// Roles has ours (RFC 9234) towards neighbours and groups, by their names. Only Carom's own speaker has them.
	Roles map[string]wire.Role
}

// Options connect a server to the router.
type Options struct {
	// Speaker is for Carom's own. Its Restarting holds for the first speaker of either kind.
	Speaker speaker.Options
	// ID is the path identifier of the router's own prefixes.
	ID uint32
	// Find is as in child.Options.
	Find func(links []string) map[string]string
	// Attach is given each speaker that starts, which is Carom's own or else the
	// GoBGP at an address. What it returns is called before that speaker ends.
	Attach func(own *speaker.Speaker, address string) (detach func())
}

// Server runs one speaker at a time. Its methods may be called concurrently.
type Server struct {
	gobgp.UnimplementedGobgpApiServer
	options  Options
	log      *slog.Logger
	grpc     *grpc.Server
	now      atomic.Pointer[state]
	watchers atomic.Int32
	meddled  meddling

	// mu is held through each change of state.
	mu     sync.Mutex
	closed bool
}

// state is the configuration and what runs it. It is never changed.
type state struct {
	Settings
	// statements are those that the API has defined, and that may be in no policy.
	statements []*gobgp.Statement
	// need is what a client has asked for that only GoBGP can do.
	need string
	// speaker is conf.Carom or conf.GoBGP, and reason says why.
	speaker, reason string
	// One of these runs, unless a start has failed.
	own    *own
	child  *child.Child
	detach func()
}

// Start runs a speaker, with the API at HOST:PORT or unix://PATH.
func Start(settings Settings, address string, options Options) (*Server, error) {
	listener, err := listen(address)
	if err != nil {
		return nil, err
	}
	s := &Server{options: options, log: options.Speaker.Log}
	s.now.Store(&state{Settings: Settings{File: &conf.File{}}})
	if err := s.Update(settings); err != nil {
		_ = listener.Close()
		return nil, fmt.Errorf("start BGP from %s: %w", settings.File.Path, err)
	}
	s.serve(listener)
	return s, nil
}

// Close ends the sessions with a Cease.
func (s *Server) Close() {
	s.grpc.Stop()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.halt()
}

// Update leaves everything as a start with these settings would.
func (s *Server) Update(settings Settings) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.meddled.forget()
	return s.run(state{Settings: settings}, true)
}

// Preview returns what Update would do to the sessions, and changes nothing.
// all means that every session would restart, or might.
func (s *Server) Preview(settings Settings) (changes speaker.Changes, all bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	kind, _, err := settings.File.Speaker(settings.Speaker)
	if err != nil {
		return changes, false, err
	}
	now := s.now.Load()
	if err := checkDumps(now.File, settings.File); err != nil {
		return changes, false, err
	}
	switch {
	case kind == conf.GoBGP && now.child != nil:
		return now.child.Preview(settings.File, settings.RequirePolicy)
	case kind == conf.GoBGP:
		return changes, true, child.Check(settings.File, settings.RequirePolicy)
	case now.own == nil:
		return changes, true, nil
	}
	changes, err = now.own.preview(settings)
	return changes, false, err
}

// Speaker returns which speaker runs, and why.
func (s *Server) Speaker() (kind, reason string) {
	now := s.now.Load()
	return now.speaker, now.reason
}

// Own returns Carom's own speaker, or nil unless it runs.
func (s *Server) Own() *speaker.Speaker {
	if o := s.now.Load().own; o != nil {
		return o.Speaker
	}
	return nil
}

// Caches describes the RPKI caches of Carom's own speaker.
func (s *Server) Caches() []rpki.Status {
	if o := s.now.Load().own; o != nil {
		return o.caches.Status()
	}
	return nil
}

// Problems lists what stands wrong around the speaker.
func (s *Server) Problems() []problem.Problem {
	switch now := s.now.Load(); {
	case now.own != nil:
		return now.own.problems()
	case now.child != nil:
		return now.child.Problems()
	}
	return nil
}

// edit changes the configuration for a client, or fails and changes nothing.
func (s *Server) edit(change func(*state) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := *s.now.Load()
	next.File = next.File.Clone()
	if err := change(&next); err != nil {
		return err
	}
	if next.File.Global.Config.As != 0 {
		if err := next.File.CheckSessions(); err != nil {
			return err
		}
	} else if len(next.File.Neighbors)+len(next.File.PeerGroups)+len(next.File.RpkiServers)+len(next.File.BmpServers)+len(next.File.MrtDump) > 0 {
		return errStopped
	}
	return s.run(next, false)
}

var errStopped = errors.New("BGP has been stopped: start it with `gobgp global`, or reload")

// run makes next the state, on the speaker that it needs.
func (s *Server) run(next state, reload bool) (err error) {
	now := s.now.Load()
	if s.closed {
		return errors.New("the router is stopping")
	} else if err := checkDumps(now.File, next.File); err != nil {
		return err
	}
	// Only a reload goes back from GoBGP, for a client's routes may need it.
	if now.child != nil && !reload {
		next.need = cmp.Or(next.need, now.reason)
	}
	if next.speaker, next.reason, err = next.File.Speaker(next.Speaker); err != nil {
		return err
	} else if next.need != "" && next.Speaker == conf.Carom {
		return fmt.Errorf("%s, which only GoBGP can do: set bgp.speaker to \"auto\"", next.need)
	} else if next.need != "" && next.speaker == conf.Carom {
		next.speaker, next.reason = conf.GoBGP, next.need
	}
	next.own, next.child, next.detach = now.own, now.child, now.detach
	switch {
	case next.speaker == conf.Carom && now.own != nil:
		err = now.own.apply(next.Settings, reload)
	case next.speaker == conf.GoBGP && now.child != nil:
		err = now.child.Apply(next.File, next.RequirePolicy, reload)
	default:
		return s.switchTo(next, reload)
	}
	if err == nil {
		s.now.Store(&next)
	}
	return err
}

// switchTo ends one speaker and starts the other, for both need the same port.
func (s *Server) switchTo(next state, reload bool) error {
	old := *s.now.Load()
	if next.speaker == conf.GoBGP {
		if err := child.Check(next.File, next.RequirePolicy); err != nil {
			return err
		}
	}
	var added []*gobgp.Path
	if old.own != nil && !reload {
		added = old.own.addedPaths()
	}
	s.halt()
	err := s.launch(next)
	if err != nil && old.speaker != "" {
		err = errors.Join(err, s.launch(old))
	}
	return errors.Join(err, s.restorePaths(added))
}

func (s *Server) launch(next state) (err error) {
	next.own, next.child = nil, nil
	if next.speaker == conf.Carom {
		if next.own, err = startOwn(next.Settings, s.options.Speaker); err != nil {
			return err
		}
		next.detach = s.options.Attach(next.own.Speaker, "")
	} else {
		options := child.Options{Log: s.log, Find: s.options.Find, Restarting: s.options.Speaker.Restarting, ID: s.options.ID}
		if next.child, err = child.Start(next.File, next.RequirePolicy, options); err != nil {
			return err
		}
		next.detach = s.options.Attach(nil, next.child.Address)
	}
	s.options.Speaker.Restarting, s.options.Speaker.Deferral = false, 0
	s.log.Info("a BGP speaker has started", "speaker", next.speaker, "reason", next.reason)
	s.now.Store(&next)
	return nil
}

func (s *Server) halt() {
	old := *s.now.Load()
	halted := old
	halted.own, halted.child, halted.detach = nil, nil, nil
	s.now.Store(&halted)
	if old.detach != nil {
		old.detach()
	}
	if old.own != nil {
		old.own.close()
	}
	if old.child != nil {
		old.child.Close()
	}
}

// checkDumps opens the files of the dumps that are new.
func checkDumps(old, next *conf.File) error {
	known := map[oc.MrtConfig]bool{}
	for _, d := range old.MrtDump {
		known[d.Config] = true
	}
	for _, d := range next.MrtDump {
		if !known[d.Config] && d.Config.FileName != "" {
			if err := monitor.CheckDump(d.Config); err != nil {
				return err
			}
		}
	}
	return nil
}
