package bgp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"github.com/osrg/gobgp/v3/pkg/server"
	"google.golang.org/grpc"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/native"
	"carom/control/internal/kernel"
	"carom/internal/api"
)

// Embedded is GoBGP in this process. GoBGP runs the sessions and holds the
// paths; what it does with them passes through here, on its one goroutine:
//
//	events.go       mends a message before GoBGP sees it
//	filter.go       applies the policies
//	best.go         chooses among a prefix's paths, after each change
//	advertise.go    sends each neighbour what it lacks
//	sessions.go     follows the neighbours and their links
//	restart.go      holds our routes back after a graceful restart
//	reconfigure.go  makes all that agree with a file
type Embedded struct {
	Options
	server  *server.BgpServer
	log     *native.Logger
	address string
	cancel  context.CancelFunc
	meddled meddling
	// deferring is set while our routes wait for the neighbours' after a restart.
	deferring atomic.Bool

	// The rest belongs to GoBGP's goroutine.
	in       *native.Server
	file     *conf.File
	required bool
	// restartUntil is how long new sessions say that we are restarting.
	restartUntil time.Time
	host         *kernel.Host
	sessions     map[*native.PeerInfo]*session
	// managed lists the sessions whose routes are advertised from here.
	managed []*session
	// found has the addresses of unnumbered neighbours, by interface.
	found map[string]string
	// keys are the addresses and prefixes that the listeners have passwords for.
	keys    map[string]string
	feed    *Feed // nil while nobody follows
	chooser chooser
	filters filters
	best    selection
	// muted holds advertisements back, while policies change.
	muted bool
	// exporting is set during our own calls of native.Export, and dumped when
	// GoBGP has made one, and so may have queued routes.
	exporting, dumped bool
	revalidation      struct {
		due  bool
		next time.Time
	}
}

// Settings are what a reload may change.
type Settings struct {
	File *conf.File
	// RequirePolicy is RFC 8212.
	RequirePolicy bool
	// Speaker is "carom" or "gobgp". Anything else leaves the choice to the file.
	Speaker string
}

// Start runs GoBGP with its API at HOST:PORT or unix://PATH. restarting is gobgpd's --graceful-restart.
func Start(settings Settings, address string, restarting bool, options Options) (*Embedded, error) {
	network, target := splitAddress(address)
	if err := errors.Join(native.Check(), claim(network, target)); err != nil {
		return nil, err
	}
	// Go listens with Multipath TCP by default, which has neither MD5 nor TTL options.
	if settings := os.Getenv("GODEBUG"); !strings.HasSuffix(settings, "multipathtcp=0") {
		_ = os.Setenv("GODEBUG", strings.TrimPrefix(settings+",multipathtcp=0", ","))
	}
	bare := settings.File.BgpConfigSet
	bare.Neighbors, bare.PeerGroups, bare.DynamicNeighbors, bare.PolicyDefinitions = nil, nil, nil, nil
	bare.Global.ApplyPolicy, bare.DefinedSets = oc.ApplyPolicy{}, oc.DefinedSets{}
	selection := bare.Global.RouteSelectionOptions.Config
	e := &Embedded{
		Options: options, log: &native.Logger{Logger: options.Log, Unlisted: filterName}, address: address, file: &conf.File{BgpConfigSet: bare}, host: options.Host(),
		sessions: map[*native.PeerInfo]*session{}, found: map[string]string{},
		chooser: chooser{
			reach: options.RIB.Reach, multipath: bare.Global.UseMultiplePaths.Config.Enabled, alwaysMED: selection.AlwaysCompareMed, ignoreASLength: selection.IgnoreAsPathLength,
		},
	}
	if restarting {
		e.restartUntil = time.Now().Add(callTimeout)
		e.deferring.Store(options.Deferral > 0)
	}
	ctx, cancel := context.WithCancel(context.Background())
	e.cancel = cancel
	e.server = server.NewBgpServer(server.LoggerOption(e.log), server.GrpcListenAddress(address),
		server.GrpcOption([]grpc.ServerOption{grpc.UnaryInterceptor(e.noteCall), grpc.StreamInterceptor(e.noteStream)}))
	e.in = native.Of(e.server)
	go e.in.Serve(driver{e})
	var err error
	if network == "unix" {
		err = restrict(target)
	}
	if err == nil {
		err = e.log.Guard(func() { _, _ = config.InitialConfig(ctx, e.server, &bare, false) })
	}
	if err == nil {
		err = e.Update(settings)
	}
	if err != nil {
		e.Close()
		return nil, fmt.Errorf("start GoBGP from %s: %w", settings.File.Path, err)
	}
	go e.track(ctx)
	go e.discover(ctx)
	return e, nil
}

// claim checks the API's address, because GoBGP listens in the background and
// tells no caller of a failure.
func claim(network, target string) error {
	if info, err := os.Lstat(target); network == "unix" && err == nil && info.Mode().Type() == os.ModeSocket {
		if conn, err := net.Dial(network, target); err == nil {
			_ = conn.Close()
			return fmt.Errorf("%s is in use: set bgp.api to another address", target)
		}
		_ = os.Remove(target) // left by a crash
	}
	probe, err := net.Listen(network, target)
	if err != nil {
		return fmt.Errorf("bgp.api: %w", err)
	}
	return probe.Close()
}

// restrict waits for the API's socket and keeps it to our own user.
func restrict(path string) (err error) {
	for deadline := time.Now().Add(callTimeout); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if err = os.Chmod(path, 0o600); !errors.Is(err, os.ErrNotExist) {
			break
		}
	}
	return err
}

// do runs f on GoBGP's goroutine.
func (e *Embedded) do(f func()) { _ = native.Do(e.in, func() error { f(); return nil }, false) }

// Close ends the sessions with a Cease.
func (e *Embedded) Close() {
	e.cancel()
	e.do(func() { e.muted = true })
	e.server.Stop()
}

// track follows a restart, the links, and the routes that next hops resolve through.
func (e *Embedded) track(ctx context.Context) {
	var host *kernel.Host
	var version uint64
	for deadline := time.Now().Add(e.Deferral); pause(ctx, trackPause); {
		if e.deferring.Load() {
			e.do(func() { e.endDeferral(deadline) })
		}
		if h, v := e.Host(), e.RIB.Version(); h != host || v != version {
			host, version = h, v
			e.do(func() {
				e.followLinks(h)
				e.chooser.refresh(e.rechoose)
			})
		}
	}
}

func (e *Embedded) Describe() (mode, address string) { return "embedded", e.address }

func (e *Embedded) Follow(ctx context.Context, to *Feed) error {
	e.do(func() {
		e.feed = to
		e.eachDestination(func(prefix netip.Prefix, d *native.Destination) { e.decide(prefix, d.KnownPathList, true) })
	})
	defer e.do(func() { e.feed = nil })
	to.Dumped()
	var delivering sync.Mutex
	err := e.server.WatchEvent(ctx, &gobgp.WatchEventRequest{Peer: &gobgp.WatchEventRequest_Peer{}}, func(event *gobgp.WatchEventResponse) {
		delivering.Lock()
		defer delivering.Unlock()
		if ctx.Err() == nil {
			to.peerEvent(event.GetPeer())
		}
	})
	if err == nil {
		<-ctx.Done()
	}
	delivering.Lock()
	defer delivering.Unlock()
	return err
}

func (e *Embedded) Identity(ctx context.Context) (Identity, error) {
	response, err := e.server.GetBgp(ctx, &gobgp.GetBgpRequest{})
	return Identity{AS: response.GetGlobal().GetAsn(), RouterID: response.GetGlobal().GetRouterId()}, err
}

func (e *Embedded) Peers(ctx context.Context) (peers []api.BGPPeer, err error) {
	err = e.server.ListPeer(ctx, &gobgp.ListPeerRequest{}, func(p *gobgp.Peer) { peers = append(peers, describePeer(p)) })
	e.do(func() {
		for i, p := range peers {
			// GoBGP counts as accepted what the import policy has yet to see.
			if s := e.session(p.Address); s != nil {
				if peers[i].Advertised = new(uint64(s.out.count)); s.managed {
					peers[i].Accepted = uint64(s.accepted + s.otherPaths())
				}
			}
		}
		for _, n := range e.unfound() {
			peers = append(peers, api.BGPPeer{Address: n.Config.NeighborInterface, Description: n.Config.Description, AS: n.Config.PeerAs, State: "idle"})
		}
	})
	return peers, errors.Join(err, ctx.Err())
}

func (e *Embedded) Originate(ctx context.Context, prefix netip.Prefix, withdraw bool) error {
	path, err := ownPath(prefix, withdraw)
	if err != nil {
		return err
	}
	if path.Identifier = e.ID; path.IsWithdraw {
		return e.server.DeletePath(ctx, deleteRequest(path))
	}
	_, err = e.server.AddPath(ctx, addRequest(path))
	return err
}

func (e *Embedded) isOurs(p *native.Path) bool {
	return native.Source(p).Address == nil && native.NLRI(p).PathIdentifier() == e.ID
}

func (e *Embedded) Survey(_ context.Context, wanted []netip.Prefix) (v Survey, _ error) {
	v.Sent, v.Again = map[netip.Prefix]bool{}, 250*time.Millisecond
	v.Deferring = e.deferring.Load()
	e.do(func() {
		for _, prefix := range wanted {
			if !slices.ContainsFunc(e.pathsTo(prefix), e.isOurs) {
				v.Absent = append(v.Absent, prefix)
			}
			for _, s := range e.sessions {
				v.Sent[prefix] = v.Sent[prefix] || len(s.out.sent[routeKey{prefix: prefix}]) > 0
			}
		}
		for name, p := range e.in.NeighborMap {
			s := e.sessions[p.FSM.PeerInfo]
			v.Neighbors = append(v.Neighbors, Neighbor{
				Name: name, External: s.external(), Established: s.out.real != nil, Limited: s.adminState() == native.AdminPrefixLimit,
				Multihop: s.fresh.EbgpMultihop.Config.Enabled, Source: s.fresh.Transport.Config.LocalAddress,
			})
		}
		for _, n := range e.unfound() {
			v.Problems = append(v.Problems, fmt.Sprintf("no neighbour is found on %s: it needs a link with IPv6 and exactly one other host", n.Config.NeighborInterface))
		}
	})
	return v, nil
}

func (e *Embedded) Drop(_ context.Context, name string) error {
	e.do(func() {
		if s := e.session(name); s != nil && s.adminState() == native.AdminUp {
			e.restart(s)
		}
	})
	return nil
}
