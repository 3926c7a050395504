package bgp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/front"
	"carom/control/internal/bgp/speaker"
	"carom/internal/api"
)

// Settings are what a reload may change.
type Settings = front.Settings

// Embedded is the speaker on this router: Carom's own, or GoBGP in a child
// process. When one takes the other's place, Follow returns and is called again.
type Embedded struct {
	*front.Server
	options Options
	address string
	// present is the speaker that runs, and identified the one that Identity last described.
	present, identified atomic.Pointer[attached]
}

// attached is one run of a speaker.
type attached struct {
	Source
	alive context.Context
	// following is held while it is followed.
	following sync.RWMutex
}

var errReplaced = errors.New("the speaker is being replaced")

// Start runs a speaker with GoBGP's API at HOST:PORT or unix://PATH. restarting is gobgpd's --graceful-restart.
func Start(settings Settings, address string, restarting bool, options Options) (e *Embedded, err error) {
	e = &Embedded{options: options, address: address}
	e.Server, err = front.Start(settings, address, front.Options{
		Speaker: speaker.Options{
			Log: options.Log, Host: options.Host, Routes: options.RIB, Restarting: restarting, Deferral: options.Deferral, Held: true,
		},
		ID: options.ID, Find: e.find, Attach: e.attach,
	})
	if err != nil {
		return nil, err
	}
	return e, nil
}

func (e *Embedded) find(names []string) map[string]string {
	host, found := e.options.Host(), map[string]string{}
	links := host.Links[:0:0]
	for _, name := range names {
		if link := host.Link(name); link.Running {
			links = append(links, link)
		}
	}
	if len(links) == 0 {
		return nil
	}
	for name, addr := range speaker.FindNeighbors(links, true) {
		found[name] = addr.WithZone(name).String()
	}
	return found
}

// attach stops the following before a speaker ends, so that its routes forward until the next has its own.
func (e *Embedded) attach(own *speaker.Speaker, address string) (detach func()) {
	alive, end := context.WithCancel(context.Background())
	a := &attached{alive: alive}
	if own != nil {
		a.Source = newOwn(own, e.options)
	} else {
		a.Source, _ = Dial(address, nil, e.options) // it fails only for bad options
	}
	e.present.Store(a)
	return func() {
		e.present.Store(nil)
		end()
		a.following.Lock()
		defer a.following.Unlock()
		if own == nil {
			a.Close()
		}
	}
}

// CanUpdate refuses a file that would restart every session by changing what the speaker takes only at its start.
func (e *Embedded) CanUpdate(last, next *conf.File) error {
	global := next.Global
	global.ApplyPolicy = last.Global.ApplyPolicy
	section := ""
	switch kind, _ := e.Speaker(); {
	case !last.Global.Equal(&global):
		section = "global"
	case kind != conf.GoBGP:
	case !reflect.DeepEqual(last.Vrfs, next.Vrfs):
		section = "vrfs"
	case !reflect.DeepEqual(last.Zebra, next.Zebra):
		section = "zebra"
	case !reflect.DeepEqual(last.MrtDump, next.MrtDump):
		section = "mrt-dump"
	}
	if section != "" {
		return fmt.Errorf("%s: a change to [%s] needs a restart", next.Path, section)
	}
	return nil
}

// Names lists the neighbours by their addresses.
func (e *Embedded) Names(ctx context.Context) (names []string) {
	peers, _ := e.Peers(ctx) // a speaker that cannot be asked has no sessions
	for _, p := range peers {
		names = append(names, p.Address)
	}
	slices.Sort(names)
	return names
}

// ask calls the speaker that runs.
func ask[T any](e *Embedded, call func(Source) (T, error)) (none T, _ error) {
	if a := e.present.Load(); a != nil {
		return call(a.Source)
	}
	return none, errReplaced
}

func (e *Embedded) tell(call func(Source) error) error {
	_, err := ask(e, func(s Source) (struct{}, error) { return struct{}{}, call(s) })
	return err
}

func (e *Embedded) Describe() (mode, address string) { return "embedded", e.address }

func (e *Embedded) Identity(ctx context.Context) (Identity, error) {
	e.identified.Store(e.present.Load())
	id, err := ask(e, func(s Source) (Identity, error) { return s.Identity(ctx) })
	id.Speaker, id.Reason = e.Speaker()
	return id, err
}

func (e *Embedded) Follow(ctx context.Context, to *Feed) error {
	a := e.identified.Load()
	if a == nil {
		return errReplaced
	}
	a.following.RLock()
	defer a.following.RUnlock()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(a.alive, cancel)()
	if a.alive.Err() == nil {
		if err := a.Follow(ctx, to); a.alive.Err() == nil {
			return err
		}
	}
	return errReplaced
}

func (e *Embedded) Peers(ctx context.Context) ([]api.BGPPeer, error) {
	return ask(e, func(s Source) ([]api.BGPPeer, error) { return s.Peers(ctx) })
}

func (e *Embedded) Routes(ctx context.Context, neighbor string, sent bool, each func(api.BGPRoute) bool) error {
	return e.tell(func(s Source) error { return s.Routes(ctx, neighbor, sent, each) })
}

func (e *Embedded) Originate(ctx context.Context, prefix netip.Prefix, withdraw bool) error {
	return e.tell(func(s Source) error { return s.Originate(ctx, prefix, withdraw) })
}

func (e *Embedded) Drop(ctx context.Context, neighbor string) error {
	return e.tell(func(s Source) error { return s.Drop(ctx, neighbor) })
}

func (e *Embedded) Survey(ctx context.Context, wanted []netip.Prefix) (Survey, error) {
	v, err := ask(e, func(s Source) (Survey, error) { return s.Survey(ctx, wanted) })
	v.Again = max(v.Again, surveyPause)
	return v, err
}

func (e *Embedded) flows(ctx context.Context) ([]flow, error) {
	return ask(e, func(s Source) ([]flow, error) { return s.flows(ctx) })
}

func (e *Embedded) bestPaths(ctx context.Context, prefixes []netip.Prefix, each func(netip.Prefix, sourced)) error {
	return e.tell(func(s Source) error { return s.bestPaths(ctx, prefixes, each) })
}
