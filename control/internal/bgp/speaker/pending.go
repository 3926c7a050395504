// Package speaker is Carom's own BGP speaker.
package speaker

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"net/netip"
	"time"

	"carom/control/internal/bgp/wire"
	"carom/control/internal/kernel"
	"carom/control/internal/rib"
)

// Options connect a speaker to the router.
type Options struct {
	Log    *slog.Logger
	Host   func() *kernel.Host
	Routes interface {
		Reach(rib.NextHop) rib.Reach
		Version() uint64
	}
	Restarting bool
	Deferral   time.Duration
}

type Speaker struct{}
type Watcher struct{}

var errPending = errors.New("not built yet")

func New(Options) *Speaker                                      { return &Speaker{} }
func (s *Speaker) Configure(Config) (Changes, error)            { return Changes{}, errPending }
func (s *Speaker) Preview(Config) (Changes, error)              { return Changes{}, errPending }
func (s *Speaker) Close()                                       {}
func (s *Speaker) Abandon()                                     {}
func (s *Speaker) Add([]LocalPath) error                        { return errPending }
func (s *Speaker) Delete([]LocalPath) int                       { return 0 }
func (s *Speaker) DeleteAll(wire.Family)                        {}
func (s *Speaker) Paths(Query) (iter.Seq[[]Path], error)        { return nil, errPending }
func (s *Speaker) Size(wire.Family) (destinations, paths int)   { return 0, 0 }
func (s *Speaker) Neighbors() []NeighborStatus                  { return nil }
func (s *Speaker) Neighbor(name string) (NeighborStatus, error) { return NeighborStatus{}, errPending }
func (s *Speaker) Reset(name, text string) error                { return errPending }
func (s *Speaker) Shutdown(name, text string) error             { return errPending }
func (s *Speaker) Disable(name, text string) error              { return errPending }
func (s *Speaker) Enable(name string) error                     { return errPending }
func (s *Speaker) Release()                                     {}
func (s *Speaker) SoftReset(name string, in, out bool) error    { return errPending }
func (s *Speaker) Revalidate(changed []netip.Prefix)            {}
func (s *Speaker) Settle(context.Context) error                 { return errPending }
func (s *Speaker) Watch(Interest) *Watcher                      { return nil }
func (w *Watcher) Next(ctx context.Context) ([]Event, error)    { return nil, errPending }
func (w *Watcher) Close()                                       {}
