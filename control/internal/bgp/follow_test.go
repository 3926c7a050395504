package bgp

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"maps"
	"net/http/httptest"
	"net/netip"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	"github.com/osrg/gobgp/v3/pkg/log"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/server"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"pgregory.net/rapid"

	"carom/control/internal/rib"
	"carom/fib"
	"carom/internal/api"
	"carom/internal/lab/labtest"
)

var quiet = slog.New(slog.DiscardHandler)

// routes stands in for the RIB.
type routes struct {
	sync.Mutex
	paths    map[netip.Prefix]*rib.Path
	capacity int
	fewest   int // next hops of any path applied
}

func newRoutes(capacity int) *routes {
	return &routes{paths: map[netip.Prefix]*rib.Path{}, capacity: capacity, fewest: 1000}
}

func (r *routes) apply(changes []rib.Change) (short []rib.Shortfall, _ time.Duration) {
	r.Lock()
	defer r.Unlock()
	for _, c := range changes {
		delete(r.paths, c.Prefix)
		if c.Path != nil && len(r.paths) == r.capacity {
			short = append(short, rib.Shortfall{Change: c, Err: fib.ErrFull})
		} else if c.Path != nil {
			r.paths[c.Prefix], r.fewest = c.Path, min(r.fewest, len(c.Path.NextHops))
		}
	}
	return short, 0
}

func nth(i int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i)}), 24)
}

func path(t testing.TB, prefix netip.Prefix, hop, peer string) *gobgp.Path {
	nlri := wire.NewIPAddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())
	var attr wire.PathAttributeInterface = wire.NewPathAttributeNextHop(hop)
	if strings.Contains(hop, ":") {
		attr = wire.NewPathAttributeMpReachNLRI(hop, []wire.AddrPrefixInterface{nlri})
	}
	p, err := apiutil.NewPath(nlri, false, []wire.PathAttributeInterface{wire.NewPathAttributeOrigin(0), attr}, time.Now())
	labtest.Check(t, err)
	p.NeighborIp = peer
	return p
}

// Whatever happens, the RIB holds only current routes, and as many as fit.
func TestTableAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		got, want, stale := newRoutes(rapid.IntRange(1, 12).Draw(t, "capacity")), map[netip.Prefix]*rib.Path{}, map[netip.Prefix]bool{}
		table, limit, paths := NewTable(got.apply, quiet), rapid.IntRange(1, 12).Draw(t, "limit"), []*rib.Path{nil, {Distance: 1}, {Distance: 2}}
		table.SetLimit(limit)
		t.Repeat(map[string]func(*rapid.T){
			"flap": func(t *rapid.T) {
				for range rapid.IntRange(1, 30).Draw(t, "changes") {
					prefix, p := nth(rapid.IntRange(0, 9).Draw(t, "prefix")), rapid.SampledFrom(paths).Draw(t, "path")
					table.set(prefix, p)
					delete(stale, prefix)
					if delete(want, prefix); p != nil {
						want[prefix] = p
					}
				}
				if len(table.pending) > 10 {
					t.Fatalf("%d changes wait for 10 prefixes", len(table.pending))
				}
			},
			"reconnect": func(*rapid.T) {
				table.markStale()
				want = maps.Clone(got.paths)
				for prefix := range want {
					stale[prefix] = true
				}
			},
			"sweep": func(*rapid.T) {
				table.sweep()
				maps.DeleteFunc(want, func(prefix netip.Prefix, _ *rib.Path) bool { return stale[prefix] })
				clear(stale)
			},
			"": func(t *rapid.T) {
				table.flush()
				for prefix, p := range got.paths {
					if want[prefix] != p {
						t.Fatalf("%s has %v, want %v", prefix, p, want[prefix])
					}
				}
				if fit := min(len(want), limit, got.capacity); len(got.paths) != fit || len(table.waiting) != len(want)-fit {
					t.Fatalf("%d routes and %d waiting, want %d of %d", len(got.paths), len(table.waiting), fit, len(want))
				}
			},
		})
	})
}

// The dump is over gRPC's 4 MiB, has sets of three, and is taken during churn.
func TestLargeDumpOverTLS(t *testing.T) {
	const prefixes, width, churned = 9000, 3, 500
	web := httptest.NewTLSServer(nil) // for its certificate
	web.Close()
	trusted := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "example.com"}
	trusted.RootCAs.AddCert(web.Certificate())
	address, ctx := "unix://"+filepath.Join(t.TempDir(), "api"), t.Context()
	errorsOnly := log.NewDefaultLogger()
	errorsOnly.SetLevel(log.ErrorLevel)
	s := server.NewBgpServer(server.LoggerOption(errorsOnly), server.GrpcListenAddress(address),
		server.GrpcOption([]grpc.ServerOption{grpc.Creds(credentials.NewServerTLSFromCert(&web.TLS.Certificates[0]))}))
	go s.Serve()
	defer s.Stop()
	labtest.Check(t, s.StartBgp(ctx, &gobgp.StartBgpRequest{Global: &gobgp.Global{Asn: 64500, RouterId: "198.18.255.1", ListenPort: -1, UseMultiplePaths: true}}))
	type adder interface {
		AddPath(context.Context, *gobgp.AddPathRequest) (*gobgp.AddPathResponse, error)
	}
	add := func(to adder, i, member, host int) {
		p := path(t, nth(i), fmt.Sprintf("198.18.%d.%d", member, host), "")
		p.SourceAsn, p.SourceId = 64502, fmt.Sprint("198.18.255.", 2+member)
		p.Identifier = uint32(member)
		if _, err := to.AddPath(ctx, addRequest(p)); err != nil {
			t.Error(err)
		}
	}
	embedded := start(t, "[global.use-multiple-paths.config]\nenabled = true\n", false)
	for i := range prefixes * width {
		add(s, i/width, i%width, 2)
		add(embedded.Server, i/width, i%width, 2)
	}
	dial := func(security *tls.Config, got *routes) *Follower {
		speaker, err := Dial(address, security, embedded.options)
		labtest.Check(t, err)
		t.Cleanup(speaker.Close)
		return follow(t, speaker, got)
	}
	got, native := newRoutes(prefixes), embedded.rib
	f, distrustful := dial(trusted, got), dial(&tls.Config{RootCAs: x509.NewCertPool()}, newRoutes(0))
	for i := range churned {
		add(s, i, 0, 9)
		add(embedded.Server, i, 0, 9)
	}
	labtest.Eventually(t, time.Minute, func() error {
		status, refused := f.Status(context.Background()), distrustful.Status(ctx)
		got.Lock()
		defer got.Unlock()
		native.Lock()
		defer native.Unlock()
		if !reflect.DeepEqual(got.paths, native.paths) {
			return fmt.Errorf("%d routes over gRPC and %d from within differ", len(got.paths), len(native.paths))
		}
		moved := 0
		for _, p := range got.paths {
			if p.NextHops[0].Addr.As4()[3] == 9 {
				moved++
			}
		}
		if !status.Synced || len(got.paths) != prefixes || moved != churned || got.fewest != width || !strings.Contains(refused.Error, "certificate") {
			return fmt.Errorf("%d routes, %d moved, a set of %d: %+v", len(got.paths), moved, got.fewest, []api.BGP{status, refused})
		}
		return nil
	})
}
