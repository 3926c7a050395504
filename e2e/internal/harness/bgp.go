package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

const (
	NoExport = "apply-policy.config.default-export-policy = \"reject-route\"\n"
	Eager    = "connect delay time 1; connect retry time 1; error wait time 1, 1;"
)

// WithEachSpeaker runs a test with GoBGP embedded, and with Debian's gobgpd beside the router.
func WithEachSpeaker(t *testing.T, test func(t *testing.T, f *Fork, speaker func(file string) (settings string))) {
	t.Parallel()
	for _, mode := range []string{"embedded", "remote"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			f := NewFork(t)
			test(t, f, func(file string) string {
				if mode == "embedded" {
					return f.Embed(file)
				}
				return fmt.Sprintf("bgp.remote = %q\n", peers.StartGoBGP(t, f.R, file).API)
			})
		})
	}
}

func GoBGPGlobal(as, n int) string {
	return fmt.Sprintf("[global.config]\nas = %d\nrouter-id = \"198.18.255.%d\"\n[global.use-multiple-paths.config]\nenabled = true\n", as, n)
}

// GoBGPNeighbor waits for the peer to connect, which GoBGP itself does only after a long pause.
func GoBGPNeighbor(addr string, as int, more string) string {
	return fmt.Sprintf(`[[neighbors]]
config = { neighbor-address = %q, peer-as = %d%s }
transport.config.passive-mode = true
afi-safis = [{ config.afi-safi-name = "ipv4-unicast" }, { config.afi-safi-name = "ipv6-unicast" }]
`, addr, as, more)
}

// BirdSpeaker announces the far networks from host n.
func BirdSpeaker(n, as int, session, ipv4, ipv6 string) string {
	return fmt.Sprintf(`router id 198.18.255.%d;
protocol device {}
protocol static far { ipv4; route 198.19.1.0/24 blackhole; }
protocol static second { ipv4; route 198.19.2.0/24 blackhole; }
protocol static far6 { ipv6; route 2001:db8:f1::/48 blackhole; }
protocol bgp carom { local as %d; %s; connect delay time 1; connect retry time 1; error wait time 1, 1;
  ipv4 { import all; export where source = RTS_STATIC; %s }; ipv6 { import all; export where source = RTS_STATIC; %s }; }
`, n, as, session, ipv4, ipv6)
}

func BirdDo(t testing.TB, b *peers.BIRD, command string) string {
	t.Helper()
	out, err := b.Query(command)
	Check(t, err)
	return out
}

// Embed writes a GoBGP file, and returns the settings that run it.
func (s *Star) Embed(text string) string {
	path := filepath.Join(s.Dir, "gobgpd.conf")
	Check(s.T, os.WriteFile(path, []byte(text), 0o600))
	return fmt.Sprintf("bgp.config = %q\n", path)
}

func (r *Router) AwaitBGP(what string, ok func(api.BGP) bool) {
	r.T.Helper()
	Eventually(r.T, func() error {
		s, err := api.Get[api.BGP](r.T.Context(), r.API, "/bgp")
		return Expect(err == nil && ok(s), "not %s: %+v, %v", what, s, err)
	})
}

// StartCache runs StayRTR at 127.0.0.1:3323. It authorises only AS 64509 for 198.19.2.0/24, and only the /24 of 203.0.113.0.
func StartCache(t testing.TB, n *lab.Node) {
	file := filepath.Join(t.TempDir(), "roas.json")
	Check(t, os.WriteFile(file, []byte(`{"roas": [{"prefix": "198.19.2.0/24", "maxLength": 24, "asn": 64509},
		{"prefix": "203.0.113.0/24", "maxLength": 24, "asn": 64510}]}`), 0o600))
	_, err := n.Start(labtest.Program(t, "stayrtr"), "-bind", "127.0.0.1:3323", "-cache", file, "-checktime=false", "-metrics.addr", "")
	Check(t, err)
}

func GracefulNeighbor(addr string, as int) string {
	return strings.ReplaceAll(GoBGPNeighbor(addr, as, ""), `-unicast"`, `-unicast", mp-graceful-restart.config.enabled = true`) +
		"graceful-restart.config = { enabled = true, restart-time = 300 }\n"
}
