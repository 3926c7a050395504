package bgp

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math"
	"net"
	"strings"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

// remote is a gobgpd reached over gRPC.
type remote struct {
	address string
	conn    *grpc.ClientConn
	client  gobgp.GobgpApiClient
}

// Dial returns the gobgpd at HOST:PORT or unix://PATH, which need not run yet.
// security may be nil.
func Dial(address string, security *tls.Config) (Speaker, error) {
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
		// An older gobgpd ignores the batch size and sends its table as one message.
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))
	if err != nil {
		return nil, err
	}
	return &remote{address, conn, gobgp.NewGobgpApiClient(conn)}, nil
}

func splitAddress(address string) (network, target string) {
	if path, ok := strings.CutPrefix(address, "unix://"); ok {
		return "unix", path
	}
	return "tcp", address
}

func (r *remote) describe() (mode, address string) { return "remote", r.address }

func (r *remote) Close() { _ = r.conn.Close() }

func (r *remote) watch(ctx context.Context, request *gobgp.WatchEventRequest, each func(*gobgp.WatchEventResponse)) error {
	stream, err := r.client.WatchEvent(ctx, request)
	for err == nil {
		var event *gobgp.WatchEventResponse
		if event, err = stream.Recv(); err == nil {
			each(event)
		}
	}
	return err
}

func (r *remote) global(ctx context.Context) (*gobgp.Global, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	response, err := r.client.GetBgp(ctx, &gobgp.GetBgpRequest{})
	return response.GetGlobal(), err
}

func (r *remote) peers(ctx context.Context) (peers []*gobgp.Peer, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	stream, err := r.client.ListPeer(ctx, &gobgp.ListPeerRequest{})
	for err == nil {
		var response *gobgp.ListPeerResponse
		if response, err = stream.Recv(); err == nil {
			peers = append(peers, response.Peer)
		}
	}
	if errors.Is(err, io.EOF) {
		return peers, nil
	}
	return nil, err
}

func (r *remote) originate(ctx context.Context, path *gobgp.Path) (err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if path.IsWithdraw {
		_, err = r.client.DeletePath(ctx, deleteRequest(path))
	} else {
		_, err = r.client.AddPath(ctx, addRequest(path))
	}
	return err
}
