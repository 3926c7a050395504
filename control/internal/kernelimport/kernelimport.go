// Package kernelimport follows the kernel's main table: the links' subnets, and the routes that others put there.
package kernelimport

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	mdnetlink "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/fib"
)

const (
	// sliceSize is how many events, listed routes or prefixes of the backlog are taken in one turn.
	sliceSize = 2048
	// gatherTime is how long events gather before the RIB gets them, when there is nothing else to do.
	gatherTime = 2 * time.Millisecond
	// minPause lets a burst of link events end before the next reading.
	minPause, failurePause = 10 * time.Millisecond, time.Second
)

// Importer keeps the RIB's kernel routes in step.
type Importer struct {
	RIB *rib.RIB
	Log *slog.Logger
	// Dumps counts the times that the whole table was read into the RIB.
	Dumps atomic.Uint64
	// Refused counts the times that the FIB had no room.
	Refused atomic.Uint64

	// unsupported is a route that is ignored, and full means that some found no room.
	unsupported atomic.Pointer[netip.Prefix]
	full        atomic.Bool
	// behind means that the RIB lacks changes which Linux has made.
	behind atomic.Bool
}

// follower is the state of one Run.
type follower struct {
	*Importer
	*mirror
	// listed gives the result of a reading, and unloaded is what the mirror has yet to take of it.
	listed   chan listing
	unloaded *listing
	// began is when the last reading did, and the next may begin at notBefore.
	began, notBefore time.Time
	// lostEvents lasts until a reading has made up for them.
	lostEvents bool
	// refused has the prefixes that found no room, until retryAt.
	refused map[netip.Prefix]struct{}
	retryAt time.Time
}

func (im *Importer) newFollower(subnetsOnly bool) *follower {
	return &follower{Importer: im, mirror: newMirror(subnetsOnly), refused: map[netip.Prefix]struct{}{}}
}

// Run imports until ctx ends, and leaves the routes in the RIB.
func (im *Importer) Run(ctx context.Context, subnetsOnly bool) {
	for f := im.newFollower(subnetsOnly); ctx.Err() == nil; {
		err := f.follow(ctx)
		f.abandonReading()
		f.listed, f.unloaded, f.lostEvents = nil, nil, true
		if ctx.Err() == nil && !errors.Is(err, unix.ENOBUFS) {
			im.Log.Error("cannot import the kernel's routes; retrying", "error", err)
			select {
			case <-ctx.Done():
			case <-time.After(failurePause):
			}
		}
	}
}

// follow works in short turns, each of which starts with the events, until events are lost or something fails.
func (f *follower) follow(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s, err := subscribe(ctx)
	for err == nil {
		f.startReading()
		if !f.takeEvents(s.events) {
			return s.err
		}
		err = f.loadSlice()
		f.tellRIB()
	}
	return err
}

func (f *follower) startReading() {
	if !f.inDoubt || f.reading != nil || time.Now().Before(f.notBefore) {
		return
	}
	listed := make(chan listing, 1)
	f.beginReading()
	f.began, f.listed = time.Now(), listed
	go func() { listed <- list(f.subnetsOnly) }()
}

// takeEvents waits until there is something to do. It reports false once the events have ended.
func (f *follower) takeEvents(events <-chan []mdnetlink.Message) bool {
	wait := time.After(f.idleTime())
	for taken := 0; taken < sliceSize; taken++ {
		var messages []mdnetlink.Message
		open := true
		// Events that have come go before anything else.
		select {
		case messages, open = <-events:
		default:
			select {
			case messages, open = <-events:
			case l := <-f.listed:
				f.unloaded = &l
				return true
			case <-wait:
				return true
			}
		}
		if !open {
			return false
		}
		for _, message := range messages {
			f.event(message)
		}
		if taken == 0 {
			wait = time.After(min(f.idleTime(), gatherTime))
		}
	}
	return true
}

// idleTime is how long nothing but an event or a listing needs a turn.
func (f *follower) idleTime() time.Duration {
	idle := time.Hour
	if f.unloaded != nil || len(f.backlog) > 0 {
		return 0
	}
	if f.inDoubt && f.reading == nil {
		idle = time.Until(f.notBefore)
	}
	if len(f.refused) > 0 {
		idle = min(idle, time.Until(f.retryAt))
	}
	return idle
}

// loadSlice gives the mirror the next part of a listing.
func (f *follower) loadSlice() error {
	l := f.unloaded
	if l == nil {
		return nil
	}
	if l.err != nil {
		f.abandonReading()
		f.unloaded, f.notBefore = nil, time.Now().Add(minPause)
		if errors.Is(l.err, errInterrupted) {
			return nil
		}
		return l.err
	}
	size := min(len(l.messages), sliceSize)
	for _, message := range l.messages[:size] {
		f.load(message)
	}
	l.messages = l.messages[size:]
	if len(l.messages) > 0 {
		return nil
	}
	f.endReading(l.skips6)
	// Pausing as long as the reading took bounds what a flapping link can cost.
	f.unloaded, f.lostEvents, f.notBefore = nil, false, time.Now().Add(max(time.Since(f.began), minPause))
	if !f.isLoaded {
		f.replace()
	}
	f.Dumps.Add(1)
	return nil
}

// replace gives the RIB the first reading, in place of whatever an earlier Run left there.
func (f *follower) replace() {
	f.isLoaded, f.backlog = true, nil
	clear(f.changed)
	err := errors.Join(f.RIB.Replace(rib.Connected, f.all((*route).subnet)), f.RIB.Replace(rib.Kernel, f.all((*route).best)))
	if err == nil {
		return
	}
	// Nothing has changed, so start from nothing, and take what fits. The subnets come first.
	_ = f.RIB.Replace(rib.Kernel, maps.All(map[netip.Prefix]*rib.Path{}))
	_ = f.RIB.Replace(rib.Connected, f.all((*route).subnet))
	for prefix := range f.routes.All() {
		f.backlog = append(f.backlog, prefix)
	}
	for len(f.backlog) > 0 {
		f.tellRIB()
	}
}

// tellRIB passes on what events have changed, and a slice of the backlog.
func (f *follower) tellRIB() {
	if !f.isLoaded {
		return
	}
	f.followWays()
	if len(f.refused) > 0 && len(f.backlog) == 0 && time.Now().After(f.retryAt) {
		f.backlog, f.retryAt = slices.Collect(maps.Keys(f.refused)), time.Now().Add(failurePause)
	}
	size := min(len(f.backlog), sliceSize)
	for _, prefix := range f.backlog[:size] {
		f.changed[prefix] = struct{}{}
	}
	f.backlog = f.backlog[size:]
	f.behind.Store(f.lostEvents || len(f.backlog) > len(f.refused))
	f.offer(slices.Collect(maps.Keys(f.changed)))
	clear(f.changed)
	f.Importer.unsupported.Store(new(f.mirror.unsupported))
	f.full.Store(len(f.refused) > 0)
}

func (f *follower) offer(prefixes []netip.Prefix) {
	var subnets, others []rib.Change
	for _, prefix := range prefixes {
		first, _ := f.routes.Get(prefix)
		subnets = append(subnets, rib.Change{Prefix: prefix, Path: first.subnet()})
		others = append(others, rib.Change{Prefix: prefix, Path: first.best()})
		delete(f.refused, prefix)
	}
	refusedSubnets, _ := f.RIB.Offer(rib.Connected, subnets)
	refusedOthers, _ := f.RIB.Offer(rib.Kernel, others)
	refused := slices.Concat(refusedSubnets, refusedOthers)
	if len(refused) == 0 {
		return
	}
	f.Refused.Add(1)
	if !f.full.Load() {
		f.Log.Error("cannot import all of the kernel's routes; retrying", "error", refused[0].Err)
		f.retryAt = time.Now().Add(failurePause)
	}
	for _, shortfall := range refused {
		f.refused[shortfall.Prefix] = struct{}{}
	}
}

// Once reads the table into the RIB, and follows no change. An error that wraps fib.ErrFull leaves what fits.
func (im *Importer) Once(subnetsOnly bool) error {
	f := im.newFollower(subnetsOnly)
	f.beginReading()
	f.unloaded = new(list(subnetsOnly))
	if f.unloaded.err != nil {
		return f.unloaded.err
	}
	for f.unloaded != nil {
		_ = f.loadSlice() // only a listing can fail
	}
	f.tellRIB()
	if len(f.refused) > 0 {
		return fib.ErrFull
	}
	return nil
}

// Problems names the kernel's routes that Carom does not forward by.
func (im *Importer) Problems() (problems []problem.Problem) {
	if prefix := im.unsupported.Load(); prefix != nil && prefix.IsValid() {
		problems = append(problems, problem.KernelRouteIgnored.Of("",
			"the kernel's route to %s matches on a source or a TOS, so Carom ignores it; "+
				"remove it, or acknowledge this if no transit traffic needs it", prefix))
	}
	if im.full.Load() {
		problems = append(problems, problem.TableFull.Of("kernel",
			"the table has no room for all of the kernel's routes; raise dataplane.max_prefixes and restart"))
	}
	if im.behind.Load() {
		problems = append(problems,
			problem.KernelRoutesBehind.Of("",
				"Carom is behind the kernel's routes, because many have changed at once; it catches up by itself"))
	}
	return problems
}
