package problems

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/peers"
)

const (
	required    = "bgp.require_policy = true"
	byGoBGP     = `bgp.speaker = "gobgp"`
	policies    = NoExport + "apply-policy.config.default-import-policy = \"accept-route\"\n"
	unnumbered  = "[[neighbors]]\nconfig = { neighbor-interface = \"p9\", peer-as = 64500 }\n"
	bmpStation  = "[[bmp-servers]]\nconfig.address = \"127.0.0.1\"\n"
	rpkiCache   = "[[rpki-servers]]\nconfig = { address = \"127.0.0.1\", port = 3323 }\n"
	mrtDump     = "[[mrt-dump]]\nconfig = { dump-type = \"updates\", file-name = \"$DIR/dumps/dump\" }\n"
	remote      = `bgp.remote = "$GOBGPD"`
	graceful    = "bgp.graceful_restart = true"
	ipv4Unicast = `{ config.afi-safi-name = "ipv4-unicast"`
	otherRoutes = `route = [{ prefix = "198.19.1.0/24", type = "blackhole" },
		{ prefix = "198.19.2.0/24", type = "blackhole" }]`
	openPolicies = "apply-policy.config.import-policy-list = [\"all\"]\n" +
		"apply-policy.config.export-policy-list = [\"all\"]\n"
	passAll = "[[policy-definitions]]\nname = \"all\"\n" +
		"statements = [{ actions.bgp-actions.set-med = \"5\" }]\n"
	originPolicy = `[[policy-definitions]]
name = "origins"
[[policy-definitions.statements]]
conditions.bgp-conditions.rpki-validation-result = "invalid"
actions.route-disposition = "reject-route"
`
	flowRoute = `flow4 table f4; protocol static flows { flow4 { table f4; };
		route flow4 { dst 198.19.1.0/24; } { bgp_ext_community.add((generic, 0x80080001, 1)); }; }`
)

var (
	upstream     = GoBGPNeighbor("198.18.2.2", 64502, "")
	twoUpstreams = GoBGPNeighbor("198.18.1.2", 64501, "") + upstream
	withFlows    = strings.Replace(upstream, "}]", `}, { config.afi-safi-name = "ipv4-flowspec" }]`, 1)
	limited      = strings.Replace(upstream, ipv4Unicast, ipv4Unicast+", prefix-limit.config.max-prefixes = 1", 1)
	restarting   = GracefulNeighbor("198.18.2.2", 64502)
	givePolicies = rewrite("transport", policies+"transport")
)

var bgpTroubles = []trouble{
	{"bgp-leak", speaking(twoUpstreams, ""), cures{"and set " + required: steps(givePolicies, set(required))}},
	{"bgp-leak", onStar(dataplane.NFQueue, remote, startGoBGPD(twoUpstreams)), cures{
		"give it one": func(s *scene) { s.gobgpd.Do("global policy export add default reject") },
	}},
	{"bgp-no-policy:import bgp-no-policy:export", speaking(twoUpstreams, required), cures{
		"a default-import-policy": steps(givePolicies, carom("reload")),
	}},
	{"bgp-no-flowspec", speaking(upstream, "bgp.flowspec = true"), cures{
		"add an afi-safi": edit("ipv6-unicast", "ipv4-flowspec"),
	}},
	{"flowspec-not-enforced",
		steps(speaking(withFlows, "bgp.flowspec = true"),
			birdPeer(flowRoute, "flow4 { table f4; import none; export all; };")),
		cures{"withdraw": bird("disable flows")}},
	{"bgp-open-api", speaking(upstream, `bgp.api = "198.18.1.1:50051"`), cures{
		"a loopback address, and restart": steps(rewrite("198.18.1.1:", "127.0.0.1:"), restart),
		"a unix:// path":                  steps(rewrite("198.18.1.1:50051", "unix://api"), restart),
	}},
	{"bgp-restart-drops", speaking(restarting, graceful),
		cures{`set kernel.export = "all"`: set(`kernel.export = "all"`)}},
	{"bgp-restart-waits",
		steps(nonstopStar, writeBGP(restarting), set("bgp.config = \"gobgpd.conf\"\n"+graceful), kill, startAgain),
		cures{
			"`carom bgp disable`": carom("bgp disable 198.18.2.2"),
			"our routes wait for": birdPeer("", "graceful restart on;"),
		}},
	{"bgp-prefix-limit:198.18.2.2", steps(speaking(limited, ""), birdPeer("", "")), cures{
		"raise the limit":     steps(edit("max-prefixes = 1", "max-prefixes = 9"), learns("198.19.2.1")),
		"once it sends fewer": steps(bird("disable second"), obey, learns("198.19.1.1")),
	}},
	{"table-full:bgp", steps(speaking(upstream, "bgp.max_prefixes = 1"), birdPeer("", "")), cures{
		"raise bgp.max_prefixes": edit("max_prefixes = 1", "max_prefixes = 9"),
	}},
	{"table-full:bgp", steps(speaking(upstream, "dataplane.max_prefixes = 20"), birdPeer(manyInBIRD(30), "")), cures{
		"raise dataplane.max_prefixes and restart": steps(rewrite("= 20", "= 200"), restart, learns("198.19.39.1")),
	}},
	{"bgp-withheld", steps(speaking(upstream+policies, `bgp.announce = ["198.18.0.0/16"]`), birdPeer("", "")), cures{
		"an export policy that accepts them": steps(edit("reject-route", "accept-route"), learns("198.19.1.1")),
	}},
	{"bgp-neighbor-missing:p9", speaking(unnumbered, ""), cures{"exactly one other host": linkP9}},
	{"bgp-neighbor-missing:p9", speaking(unnumbered, byGoBGP), cures{"a link with IPv6": linkP9}},
	{"bgp-speaker-lost",
		steps(onStar(dataplane.NFQueue, remote, startGoBGPD(upstream)), func(s *scene) { s.gobgpd.Kill() }),
		cures{"see that GoBGP runs": func(s *scene) { s.gobgpd.Start() }}},
	{"bgp-needs-own-speaker", steps(speaking(upstream, ""), carom("drain"), set(byGoBGP)), cures{
		"take that setting or order back": carom("undrain"), "end the need for GoBGP": unset(byGoBGP),
	}},
	{"gobgp-crashed", steps(speaking(upstream, byGoBGP), crashGoBGP), cures{
		"this passes 10 minutes after": lingers(10*time.Minute, "gobgp-crashed"),
	}},
	{"rpki-cache:127.0.0.1:3323", speaking(rpkiCache+originPolicy, ""), cures{
		"start it": startCache,
		"take it out of GoBGP's file, with any statement": unset(rpkiCache + originPolicy),
	}},
	{"rpki-no-cache", speaking(originPolicy, ""), cures{
		"name a cache":            steps(startCache, edit(originPolicy, rpkiCache+originPolicy)),
		"take that statement out": unset(originPolicy),
	}},
	{"bmp-station:127.0.0.1:11019", speaking(bmpStation, ""), cures{
		"start it": takeTCP(11019), "take it out": unset(bmpStation),
	}},
	{"mrt-dump:$DIR/dumps/dump", steps(speaking("", ""), fullFolder, writeBGP(upstream+mrtDump), carom("reload")), cures{
		"mend its folder": sh("rm $DIR/dumps/other"), "take it out": unset(mrtDump),
	}},
}

var rareBGPTroubles = []trouble{
	{"bgp-unreachable", steps(speaking(upstream, ""), farHop), unreachableCures},
	{"bgp-unreachable", steps(speaking(upstream, byGoBGP), farHop), unreachableCures},
	// Other routes lead to the same prefixes, so only the speaker knows.
	{"bgp-unreachable", steps(speaking(upstream, otherRoutes), farHop), cures{"add a route to each": routeToFarHop}},
	{"bgp-leak", speaking(strings.ReplaceAll(twoUpstreams, "transport", openPolicies+"transport")+passAll, required),
		cures{"give each a default-export-policy": edit(openPolicies, NoExport+openPolicies)}},
	{"bgp-open-api", onStar(dataplane.NFQueue, `bgp.remote = "`+farAPI+`"`, startGoBGPD(upstream), openAPI), cures{
		"have it demand a client certificate": steps(closedAPI, set(clientTLS), connected),
	}},
	{"rpki-cache:127.0.0.1:3323", steps(speaking(rpkiCache, byGoBGP), cacheIs(0)), cures{
		"start it": steps(startCache, cacheIs(1)), "take it out": unset(rpkiCache),
	}},
	{"rpki-cache:127.0.0.1:3323", steps(onStar(dataplane.NFQueue, remote, startGoBGPD(rpkiCache)), cacheIs(0)), cures{
		"start it": steps(startCache, cacheIs(1)),
	}},
}

var (
	routeToFarHop    = carom("route add 198.19.200.1/32 via 198.18.2.2")
	unreachableCures = cures{
		"add a route to each":      steps(routeToFarHop, learns("198.19.1.1")),
		"make itself the next hop": steps(stopBIRD, birdPeer("", ""), learns("198.19.1.1")),
	}
)

func startGoBGPD(file string) step {
	return func(s *scene) { s.gobgpd = peers.StartGoBGP(s.t, s.node, GoBGPGlobal(64500, 9)+file) }
}

// birdPeer runs BIRD on host 2, with further protocols and further settings of its session.
func birdPeer(protocols, session string) step {
	return func(s *scene) {
		session := strings.TrimSuffix("neighbor 198.18.2.1 as 64500;"+session, ";")
		s.bird = peers.StartBIRD(s.t, s.star.Hosts[2],
			protocols+"\n"+BirdSpeaker(2, 64502, session, "", "next hop address 2001:db8:2::2;"))
	}
}

func bird(command string) step { return func(s *scene) { BirdDo(s.t, s.bird, command) } }

func manyInBIRD(count int) (text string) {
	for n := range count {
		text += fmt.Sprintf("route 198.19.%d.0/24 blackhole; ", 10+n)
	}
	return "protocol static { ipv4; " + text + "}"
}

// learns waits for a route, since a problem is also absent while the session is down.
func learns(addr string) step { return func(s *scene) { s.r.AwaitOutput("route get "+addr, "[bgp/") } }

// linkP9 makes a link to one other host, which the router has heard from.
func linkP9(s *scene) {
	Check(s.t, lab.Connect(
		lab.End{Node: s.node, Name: "p9", Addrs: []string{"fe80::1/64"}},
		lab.End{Node: s.star.Hosts[2], Name: "eth9"}))
	Reaches(s.t, s.star.Hosts[2], "fe80::1%eth9")
}

// crashGoBGP kills the router's only child.
func crashGoBGP(s *scene) {
	connected(s)
	lists, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", s.r.PID()))
	Check(s.t, err)
	for _, list := range lists {
		text, _ := os.ReadFile(list)
		if pid, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
			Check(s.t, syscall.Kill(pid, syscall.SIGKILL))
		}
	}
}

// fullFolder makes a file system without room for a dump.
func fullFolder(s *scene) {
	dir := s.expand("$DIR/dumps")
	Check(s.t, os.Mkdir(dir, 0o700), syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=64k"))
	s.t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
	Check(s.t, os.WriteFile(dir+"/other", make([]byte, 64<<10), 0o600))
}

func takeTCP(port int) step { return func(s *scene) { listen(s, s.node, fmt.Sprint(":", port)) } }

func startCache(s *scene) { StartCache(s.t, s.node) }

// A reload would undo what the API did, so this is no case for TestCuresLeaveNoProblem.
func TestACacheFromTheAPICounts(t *testing.T) {
	t.Parallel()
	s := &scene{t: t}
	steps(speaking(originPolicy, `bgp.api = "unix://$DIR/api.sock"`), has("rpki-no-cache", ""),
		sh("gobgp --target unix://$DIR/api.sock rpki server 127.0.0.1 add"), has("rpki-cache:127.0.0.1:323", ""))(s)
}

// cacheIs waits for a value of the cache's metric, which must never vanish.
func cacheIs(up int) step {
	return func(s *scene) {
		Eventually(s.t, func() error {
			want := fmt.Sprintf("carom_rpki_cache_up{cache=\"127.0.0.1:3323\"} %d\n", up)
			return Expect(strings.Contains(s.r.CheckMetrics(), want), "the metrics lack %q", want)
		})
	}
}

// farHop runs BIRD on host 2 with IPv4 routes whose next hop is on no link.
func farHop(s *scene) {
	s.bird = peers.StartBIRD(s.t, s.star.Hosts[2], BirdSpeaker(2, 64502, "neighbor 198.18.2.1 as 64500",
		"next hop address 198.19.200.1;", "next hop address 2001:db8:2::2;"))
}

func stopBIRD(s *scene) { s.bird.Kill() }

func connected(s *scene) { s.r.AwaitBGP("connected", func(b api.BGP) bool { return b.Connected }) }
