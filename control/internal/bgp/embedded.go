package bgp

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"github.com/osrg/gobgp/v3/pkg/server"
)

// Embedded is GoBGP in this process.
type Embedded struct {
	server  *server.BgpServer
	log     *logger
	address string
	file    *File
}

// Start runs GoBGP with its API at HOST:PORT or unix://PATH. restarting is gobgpd's --graceful-restart.
func Start(file *File, address string, restarting bool, log *slog.Logger) (*Embedded, error) {
	network, target := splitAddress(address)
	if info, err := os.Lstat(target); network == "unix" && err == nil && info.Mode().Type() == os.ModeSocket {
		if conn, err := net.Dial(network, target); err == nil {
			_ = conn.Close()
			return nil, fmt.Errorf("%s is in use: set bgp.api to another address", target)
		}
		_ = os.Remove(target) // left by a crash
	}
	// GoBGP listens in the background and tells no caller of a failure.
	probe, err := net.Listen(network, target)
	if err != nil {
		return nil, fmt.Errorf("bgp.api: %w", err)
	}
	_ = probe.Close()
	// Go listens with Multipath TCP by default, which has neither MD5 nor TTL options.
	if settings := os.Getenv("GODEBUG"); !strings.HasSuffix(settings, "multipathtcp=0") {
		_ = os.Setenv("GODEBUG", strings.TrimPrefix(settings+",multipathtcp=0", ","))
	}
	e := &Embedded{log: &logger{Logger: log}, address: address, file: file}
	e.server = server.NewBgpServer(server.LoggerOption(e.log), server.GrpcListenAddress(address))
	go e.server.Serve()
	if network == "unix" {
		err = restrict(target)
	}
	if err == nil {
		set := *file.set
		set.Neighbors = slices.Clone(set.Neighbors) // which GoBGP changes
		running.Store(&set.Global)
		err = e.log.guard(func() { _, _ = config.InitialConfig(context.Background(), e.server, &set, restarting) })
	}
	if err != nil {
		e.Close()
		return nil, fmt.Errorf("start GoBGP from %s: %w", file.path, err)
	}
	return e, nil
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

// Close ends the sessions with a Cease.
func (e *Embedded) Close() {
	e.server.Stop()
	running.Store(nil)
}

// CanUpdate refuses a file that differs in what GoBGP takes only at its start.
func (e *Embedded) CanUpdate(file *File) error {
	old, next := e.file.set, file.set
	global := next.Global
	global.ApplyPolicy = old.Global.ApplyPolicy
	for _, section := range []struct {
		name string
		same bool
	}{
		{"global", old.Global.Equal(&global)},
		{"rpki-servers", reflect.DeepEqual(old.RpkiServers, next.RpkiServers)},
		{"bmp-servers", reflect.DeepEqual(old.BmpServers, next.BmpServers)},
		{"vrfs", reflect.DeepEqual(old.Vrfs, next.Vrfs)},
		{"mrt-dump", reflect.DeepEqual(old.MrtDump, next.MrtDump)},
		{"zebra", reflect.DeepEqual(old.Zebra, next.Zebra)},
	} {
		if !section.same {
			return fmt.Errorf("%s: a change to [%s] needs a restart", file.path, section.name)
		}
	}
	return nil
}

// Update applies the differences in policies, peer groups and neighbours.
// GoBGP's own UpdateConfig is used for the policies alone: it stops after the
// first changed neighbour, removes a group before its members, never removes
// dynamic neighbours, and does not apply a new export policy to routes sent.
func (e *Embedded) Update(file *File) error {
	if bytes.Equal(e.file.text, file.text) {
		return nil
	}
	ctx, s, old, next := context.Background(), e.server, e.file.set, file.set
	e.file = file
	policies := func(set *oc.BgpConfigSet) *oc.BgpConfigSet {
		return &oc.BgpConfigSet{Global: oc.Global{ApplyPolicy: set.Global.ApplyPolicy}, DefinedSets: set.DefinedSets, PolicyDefinitions: set.PolicyDefinitions}
	}
	refresh := !reflect.DeepEqual(policies(old), policies(next))
	errs := []error{e.log.guard(func() { _, _ = config.UpdateConfig(ctx, s, policies(old), policies(next)) })}
	addedGroups, deletedGroups, updatedGroups := oc.UpdatePeerGroupConfig(e.log, old, next)
	added, deleted, updated := oc.UpdateNeighborConfig(e.log, old, next)
	for _, d := range old.DynamicNeighbors {
		if !slices.Contains(next.DynamicNeighbors, d) {
			errs = append(errs, s.DeleteDynamicNeighbor(ctx, &gobgp.DeleteDynamicNeighborRequest{Prefix: d.Config.Prefix, PeerGroup: d.Config.PeerGroup}))
		}
	}
	for _, n := range deleted {
		errs = append(errs, s.DeletePeer(ctx, &gobgp.DeletePeerRequest{Address: n.State.NeighborAddress}))
	}
	for _, g := range addedGroups {
		errs = append(errs, s.AddPeerGroup(ctx, &gobgp.AddPeerGroupRequest{PeerGroup: oc.NewPeerGroupFromConfigStruct(&g)}))
	}
	for _, g := range updatedGroups {
		response, err := s.UpdatePeerGroup(ctx, &gobgp.UpdatePeerGroupRequest{PeerGroup: oc.NewPeerGroupFromConfigStruct(&g)})
		errs, refresh = append(errs, err), refresh || response.GetNeedsSoftResetIn()
	}
	for _, n := range updated {
		response, err := s.UpdatePeer(ctx, &gobgp.UpdatePeerRequest{Peer: oc.NewPeerFromConfigStruct(&n)})
		errs, refresh = append(errs, err), refresh || response.GetNeedsSoftResetIn()
	}
	for _, n := range added {
		errs = append(errs, s.AddPeer(ctx, &gobgp.AddPeerRequest{Peer: oc.NewPeerFromConfigStruct(&n)}))
	}
	for _, d := range next.DynamicNeighbors {
		if !slices.Contains(old.DynamicNeighbors, d) {
			errs = append(errs, s.AddDynamicNeighbor(ctx, &gobgp.AddDynamicNeighborRequest{
				DynamicNeighbor: &gobgp.DynamicNeighbor{Prefix: d.Config.Prefix, PeerGroup: d.Config.PeerGroup},
			}))
		}
	}
	for _, g := range deletedGroups {
		errs = append(errs, s.DeletePeerGroup(ctx, &gobgp.DeletePeerGroupRequest{Name: g.Config.PeerGroupName}))
	}
	if refresh {
		errs = append(errs, s.ResetPeer(ctx, &gobgp.ResetPeerRequest{Soft: true, Direction: gobgp.ResetPeerRequest_BOTH}))
	}
	return errors.Join(errs...)
}

func (e *Embedded) describe() (mode, address string) { return "embedded", e.address }

func (e *Embedded) watch(ctx context.Context, request *gobgp.WatchEventRequest, each func(*gobgp.WatchEventResponse)) error {
	var delivering sync.Mutex
	err := e.server.WatchEvent(ctx, request, func(event *gobgp.WatchEventResponse) {
		delivering.Lock()
		defer delivering.Unlock()
		if each != nil {
			each(event)
		}
	})
	if err == nil {
		<-ctx.Done()
	}
	delivering.Lock()
	defer delivering.Unlock()
	each = nil
	return err
}

func (e *Embedded) global(ctx context.Context) (*gobgp.Global, error) {
	response, err := e.server.GetBgp(ctx, &gobgp.GetBgpRequest{})
	return response.GetGlobal(), err
}

func (e *Embedded) peers(ctx context.Context) (peers []*gobgp.Peer, err error) {
	err = e.server.ListPeer(ctx, &gobgp.ListPeerRequest{}, func(p *gobgp.Peer) { peers = append(peers, p) })
	return peers, errors.Join(err, ctx.Err())
}

func (e *Embedded) originate(ctx context.Context, path *gobgp.Path) error {
	if path.IsWithdraw {
		return e.server.DeletePath(ctx, deleteRequest(path))
	}
	_, err := e.server.AddPath(ctx, addRequest(path))
	return err
}
