package bgp

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"carom/control/internal/problem"
	"carom/internal/api"

	gobgp "github.com/osrg/gobgp/v3/api"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

const (
	// maxMessage bounds the paths of one prefix.
	maxMessage = 64 << 20
	// window is how much gobgpd may send before we have read it.
	window = 4 << 20
)

// remote is a gobgpd reached over gRPC.
type remote struct {
	Options
	address string
	// known are the peers as they were last listed.
	known  atomic.Pointer[[]*gobgp.Peer]
	as     atomic.Uint32
	conn   *grpc.ClientConn
	client gobgp.GobgpApiClient
}

// Dial returns the gobgpd at HOST:PORT or unix://PATH, which need not run yet.
// security may be nil.
func Dial(address string, security *tls.Config, options Options) (Source, error) {
	transport := insecure.NewCredentials()
	if security != nil {
		transport = credentials.NewTLS(security)
	}
	// gobgpd hangs up on frequent gRPC pings, so TCP has to notice a dead host.
	dialer := &net.Dialer{KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: 5 * time.Second, Interval: 2 * time.Second, Count: 5}}
	network, target := splitAddress(address)
	authority := target
	if network == "unix" {
		authority = "localhost"
	}
	conn, err := grpc.Dial("passthrough:///"+authority, grpc.WithTransportCredentials(transport),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return dialer.DialContext(ctx, network, target) }),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.Config{BaseDelay: minBackOff, Multiplier: 1.6, Jitter: 0.2, MaxDelay: maxBackOff / 2}, MinConnectTimeout: maxBackOff,
		}),
		grpc.WithInitialWindowSize(window), grpc.WithInitialConnWindowSize(4*window),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessage)))
	if err != nil {
		return nil, err
	}
	return &remote{Options: options, address: address, conn: conn, client: gobgp.NewGobgpApiClient(conn)}, nil
}

func splitAddress(address string) (network, target string) {
	if path, ok := strings.CutPrefix(address, "unix://"); ok {
		return "unix", path
	}
	return "tcp", address
}

func (r *remote) Describe() (mode, address string) { return "remote", r.address }

func (r *remote) Close() { _ = r.conn.Close() }

// drain reads a stream to its end, unless opening it has failed.
func drain[T any](stream interface{ Recv() (T, error) }, err error, each func(T)) error {
	for err == nil {
		var item T
		if item, err = stream.Recv(); err == nil {
			each(item)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (r *remote) global(ctx context.Context) (*gobgp.Global, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	response, err := r.client.GetBgp(ctx, &gobgp.GetBgpRequest{})
	return response.GetGlobal(), err
}

func (r *remote) Identity(ctx context.Context) (Identity, error) {
	global, err := r.global(ctx)
	return Identity{AS: global.GetAsn(), RouterID: global.GetRouterId()}, err
}

func (r *remote) rawPeers(ctx context.Context) (peers []*gobgp.Peer, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	stream, err := r.client.ListPeer(ctx, &gobgp.ListPeerRequest{})
	err = drain(stream, err, func(response *gobgp.ListPeerResponse) { peers = append(peers, response.Peer) })
	return peers, err
}

func (r *remote) Peers(ctx context.Context) (peers []api.BGPPeer, err error) {
	raw, err := r.rawPeers(ctx)
	for _, p := range raw {
		peers = append(peers, describePeer(p))
	}
	return peers, err
}

func (r *remote) Originate(ctx context.Context, prefix netip.Prefix, withdraw bool) error {
	path, err := ownPath(prefix, withdraw)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if path.Identifier = r.ID; path.IsWithdraw {
		_, err = r.client.DeletePath(ctx, deleteRequest(path))
	} else {
		_, err = r.client.AddPath(ctx, addRequest(path))
	}
	return err
}

func (r *remote) isOurs(p *gobgp.Path) bool {
	return p.Identifier == r.ID && net.ParseIP(p.NeighborIp) == nil
}

// survey paces itself, because gobgpd works out a neighbour's whole table to
// say whether it has one prefix.
func (r *remote) Survey(ctx context.Context, wanted []netip.Prefix) (v Survey, err error) {
	began, networks := time.Now(), map[uint32]bool{}
	defer func() { v.Again = max(time.Second, 20*time.Since(began)) }()
	v.Sent, v.Absent = map[netip.Prefix]bool{}, slices.Clone(wanted)
	if len(wanted) > 0 {
		err = r.list(ctx, &gobgp.ListPathRequest{}, wanted, func(prefix netip.Prefix, paths []*gobgp.Path) {
			v.Absent = slices.DeleteFunc(v.Absent, func(p netip.Prefix) bool { return p == prefix && slices.ContainsFunc(paths, r.isOurs) })
		})
	}
	for _, p := range *r.known.Load() {
		state := stateName(p.GetState())
		n := Neighbor{Name: p.GetState().GetNeighborAddress(), External: isExternal(p),
			Established: state == "established", Limited: state == "prefix-limit"}
		// The links of a gobgpd on another host are not ours to watch.
		n.Source = p.GetTransport().GetLocalAddress()
		local, _ := netip.ParseAddr(n.Source)
		n.Multihop = p.GetEbgpMultihop().GetEnabled() || n.Established && !r.Host().IsLocal(local.WithZone(""))
		if v.Neighbors = append(v.Neighbors, n); n.External && !p.GetRouteServer().GetRouteServerClient() {
			networks[peerAS(p)] = true
		}
		if n.Established && len(v.Sent) < len(wanted) && err == nil {
			err = r.list(ctx, &gobgp.ListPathRequest{TableType: gobgp.TableType_ADJ_OUT, Name: n.Name}, wanted,
				func(prefix netip.Prefix, _ []*gobgp.Path) { v.Sent[prefix] = true })
		}
	}
	if err == nil {
		v.Caches, err = r.caches(ctx)
	}
	if len(networks) < 2 || err != nil {
		return v, err
	}
	stream, err := r.client.ListPolicyAssignment(ctx, &gobgp.ListPolicyAssignmentRequest{Name: "global", Direction: gobgp.PolicyDirection_EXPORT})
	err = drain(stream, err, func(response *gobgp.ListPolicyAssignmentResponse) {
		if a := response.GetAssignment(); len(a.GetPolicies()) == 0 && a.GetDefaultAction() != gobgp.RouteAction_REJECT {
			v.Problems = append(v.Problems,
				problem.BGPLeak.Of("",
					"routes leak between gobgpd's eBGP neighbours, for it has no export policy: "+
						"give it one in [global.apply-policy], since it ignores a neighbour's own"))
		}
	})
	return v, err
}

type pathKey struct {
	prefix netip.Prefix
	id     uint32
}

func (r *remote) routes(ctx context.Context, name string, sent bool) (routes []listed, err error) {
	request, accepted := &gobgp.ListPathRequest{TableType: gobgp.TableType_ADJ_OUT, Name: name}, map[pathKey]bool{}
	if !sent {
		// gobgpd's own marking of filtered paths differs by release, so its table is asked.
		request.TableType = gobgp.TableType_ADJ_IN
		address, _, _ := strings.Cut(name, "%")
		err = r.list(ctx, &gobgp.ListPathRequest{}, nil, func(prefix netip.Prefix, paths []*gobgp.Path) {
			for i, p := range paths {
				if p.NeighborIp == address {
					accepted[pathKey{prefix, p.Identifier}] = i == 0
				}
			}
		})
	}
	if err != nil {
		return nil, err
	}
	err = r.list(ctx, request, nil, func(prefix netip.Prefix, paths []*gobgp.Path) {
		for _, p := range paths {
			attr := attributesOfMessage(&gobgp.Path{Pattrs: p.Pattrs, PattrsBinary: p.PattrsBinary})
			l := listed{prefix: prefix, attributes: func() (netip.Addr, attributes) { return nextHopOf(attr), attr }}
			if !sent {
				best, known := accepted[pathKey{prefix, p.Identifier}]
				l.id, l.filtered, l.best = p.Identifier, !known, best
			}
			routes = append(routes, l)
		}
	})
	if err != nil && strings.Contains(err.Error(), "doesn't exist") {
		return nil, noSuchNeighbor(name)
	}
	return routes, err
}

func (r *remote) Drop(ctx context.Context, name string) error {
	_, err := r.client.ShutdownPeer(ctx, &gobgp.ShutdownPeerRequest{Address: name, Communication: "BFD found the path to have failed"})
	return err
}
