package monitor

import (
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
	"carom/control/internal/kernel"
	"carom/control/internal/rib"
	"carom/internal/lab/labtest"
)

type everywhere struct{}

func (everywhere) Reach(rib.NextHop) rib.Reach { return rib.Reach{Reachable: true} }
func (everywhere) Version() uint64             { return 0 }

func TestBGPDumpReadsTheTable(t *testing.T) {
	quiet, host := slog.New(slog.DiscardHandler), &kernel.Host{}
	s := speaker.New(speaker.Options{Log: quiet, Host: func() *kernel.Host { return host }, Routes: everywhere{}})
	defer s.Close()
	config := speaker.Config{Global: speaker.Global{AS: 64500, RouterID: netip.MustParseAddr("198.18.255.1")}}
	_, err := s.Configure(config)
	labtest.Check(t, err)
	for prefix, hop := range map[string]string{"10.0.1.0/24": "198.18.0.2", "2001:db8:1::/48": "2001:db8::2"} {
		p := speaker.LocalPath{NLRI: wire.NLRI{Prefix: netip.MustParsePrefix(prefix)}}
		p.Family = wire.Unicast(p.NLRI.Prefix)
		p.Attrs = wire.Attrs("").WithOrigin(0).WithASPath(wire.ASPath("").Prepend(wire.Sequence, 7, 100000)).WithNextHop(netip.MustParseAddr(hop))
		labtest.Check(t, s.Add([]speaker.LocalPath{p}))
	}
	file, err := os.Create(filepath.Join(t.TempDir(), "table"))
	labtest.Check(t, err)
	j := &job{Monitors: New(s, quiet), settings: settings{routerID: config.RouterID}}
	labtest.Check(t, j.writeTable(t.Context(), file), file.Close())
	out, err := exec.Command(labtest.Program(t, "bgpdump"), "-m", file.Name()).Output()
	for _, want := range []string{"|10.0.1.0/24|7 100000|IGP|198.18.0.2|", "|2001:db8:1::/48|7 100000|IGP|2001:db8::2|"} {
		if !strings.Contains(string(out), want) {
			t.Errorf("no %q in %q: %v", want, out, err)
		}
	}
}
