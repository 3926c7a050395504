package bgp

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"carom/control/internal/bgp/conf"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

// gobgp runs commands of the gobgp program, which must succeed, and returns what the last prints.
func (s *subject) gobgp(commands ...string) (out string) {
	s.t.Helper()
	for _, command := range commands {
		var err error
		out, err = peers.QueryGoBGP(s.t, s.address, command)
		labtest.Check(s.t, err)
	}
	return strings.Join(strings.Fields(out), " ")
}

func (s *subject) prints(command string, parts ...string) {
	s.t.Helper()
	labtest.Eventually(s.t, 10*time.Second, func() error {
		out := s.gobgp(command)
		for _, part := range parts {
			if absent, negated := strings.CutPrefix(part, "!"); strings.Contains(out, absent) == negated {
				return fmt.Errorf("gobgp %s prints %q, want %q", command, out, part)
			}
		}
		return nil
	})
}

func TestTheGoBGPCommand(t *testing.T) {
	bothSpeakers(t, func(t *testing.T, start starter) {
		s := start(t, peerConfig(2, 2, apply("import", "reject3"))+peerConfig(3, 3)+verdicts, false)
		from, to := s.connect(2, 2), s.connect(3, 3)
		from.announce(1, 2, 3)
		s.gobgp("global rib add 10.0.0.0/16 nexthop 198.18.0.9 community 1:1 med 5", "global rib add -a ipv6 2001:db8::/32",
			"global rib add -a ipv4-flowspec match destination 10.0.1.0/24 protocol udp then discard")
		to.has("0:64500 1:2 2:2")
		s.prints("global", "AS: 64500")
		s.prints("neighbor", "127.0.0.2 2", "Establ | 3")
		s.prints("neighbor 127.0.0.2", "BGP state = ESTABLISHED", "remote router ID 198.18.255.2", "ipv4-unicast: advertised and received", "Received: 3")
		s.prints("neighbor 127.0.0.2 adj-in", "10.0.3.0/24 198.18.0.2 2")
		s.prints("neighbor 127.0.0.3 adj-out", "10.0.1.0/24 127.0.0.1 64500 2")
		s.prints("global rib summary", "Destination: 3, Path: 3")
		s.prints("global rib 10.0.2.7", "*> 10.0.2.0/24", "!/16")
		s.prints("global rib 10.0.9.7", "10.0.0.0/16 198.18.0.9", "{Med: 5} {Communities: 1:1}")
		s.prints("global rib 10.0.2.0/23 longer-prefixes", "10.0.2.0/24", "!10.0.1.0", "!/16")
		s.prints("global rib 10.0.2.0/24 shorter-prefixes", "10.0.2.0/24", "/16", "!10.0.1.0")
		s.prints("global rib -a ipv6", "2001:db8::/32 ::")
		s.prints("global rib -a ipv4-flowspec", "[destination: 10.0.1.0/24][protocol: ==udp]", "discard")
		s.prints("global rib -a evpn", "not in table")
		s.prints("policy reject3", "PrefixSet: any s3", "reject")
		s.prints("policy prefix s1", "10.0.1.0/24 24..24")
		s.prints("policy neighbor", "both 127.0.0.2/31")

		s.gobgp("global rib del 10.0.0.0/16", "global rib del all -a ipv6")
		to.has("1:2 2:2")
		s.prints("global rib -a ipv6", "not in table")
		s.gobgp("policy statement add x", "policy statement x add condition prefix s1", "policy statement x add action reject",
			"policy add mine x", "global policy import add mine", "neighbor 127.0.0.2 softresetin")
		s.prints("global policy import", "Default: ACCEPT", "mine", "!carom")
		s.forwards("2>2")
		for _, command := range []string{
			"policy del mine", "policy prefix del s1", "policy statement del x", "policy statement x add action accept", "global policy import add absent",
			"policy as-path add bad (", "neighbor 127.0.0.9 disable", "neighbor add 127.0.0.2 as 2", "neighbor del 127.0.0.9", "vrf red rib",
		} {
			if out, err := peers.QueryGoBGP(t, s.address, command); err == nil {
				t.Errorf("gobgp %s succeeds: %s", command, out)
			}
		}
		s.gobgp("neighbor 127.0.0.2 disable", "neighbor del 127.0.0.3")
		s.prints("neighbor", "Idle(Admin)", "!127.0.0.3")
		s.forwards("")
	})
}

// The follower of a remote gobgpd is a program on the API that uses the watch calls.
func TestAProgramCanFollowOurOwnSpeaker(t *testing.T) {
	t.Parallel()
	s := start(t, peerConfig(2, 2)+peerConfig(3, 3), false)
	a, b := s.connect(2, 2), s.connect(3, 3)
	a.announce(1, 2)
	s.forwards("1>2 2>2")
	source, err := Dial(s.address, nil, s.options)
	labtest.Check(t, err)
	t.Cleanup(source.Close)
	afar := &subject{t: t, rib: newRoutes(100)}
	follow(t, source, afar.rib)
	afar.forwards("1>2 2>2")
	b.send(b.update(2, []uint32{9}), b.update(3, nil))
	a.withdraw(1)
	afar.forwards("2>2|3 3>3")
	labtest.Check(t, a.conn.Close())
	afar.forwards("2>3 3>3")

	// Past the limit, a watch is refused.
	client, request := s.client(), &gobgp.WatchEventRequest{Peer: &gobgp.WatchEventRequest_Peer{}}
	for range 40 {
		stream, _ := client.WatchEvent(t.Context(), request)
		_, err = stream.Recv()
	}
	if status.Code(err) != codes.ResourceExhausted {
		t.Errorf("the fortieth watch: %v", err)
	}
}

func TestACallThatNeedsGoBGPStartsIt(t *testing.T) {
	t.Parallel()
	const addVRF = "vrf add red rd 1:1 rt both 1:1"
	file := peerConfig(2, 2, apply("export", "reject1")) + verdicts
	if _, err := peers.QueryGoBGP(t, startAs(t, conf.Carom, file, false).address, addVRF); !strings.Contains(fmt.Sprint(err), "only GoBGP") {
		t.Errorf("with our own speaker by order: %v", err)
	}
	s := start(t, file, false)
	running := func() string { status := s.Status(t.Context()); return status.Speaker + ": " + status.Reason }
	s.Announce([]netip.Prefix{nth(1), nth(2)})
	s.gobgp("global rib add 10.0.3.0/24 nexthop 198.18.0.9", "global rib add 10.0.4.0/24", "policy prefix add s1 10.0.4.0/24")
	s.connect(2, 2).has("2:64500 3:64500")
	s.gobgp(addVRF)
	await(t, "the speaker is", "gobgp: a client has added a VRF", running)
	s.prints("vrf", "red 1:1")
	s.connect(2, 2).has("2:64500 3:64500")
	s.forwards("3>9")

	s.reload(file, false)
	await(t, "the speaker is", "carom: nothing in the file needs GoBGP", running)
	s.connect(2, 2).has("2:64500")
	s.forwards("")
	s.reload(peerConfig(2, 2, `afi-safis = [{ config.afi-safi-name = "ipv4-unicast" }, { config.afi-safi-name = "l2vpn-evpn" }]`), false)
	await(t, "the speaker is", "gobgp: neighbour 127.0.0.2 has the family l2vpn-evpn", running)
	s.connect(2, 2).has("1:64500 2:64500")
}

// childOf finds the process, among our own children, that listens where a router's GoBGP does.
func childOf(t *testing.T, s *subject) int {
	_, address := s.present.Load().Describe()
	lists, _ := filepath.Glob("/proc/self/task/*/children")
	for _, list := range lists {
		children, _ := os.ReadFile(list)
		for _, pid := range strings.Fields(string(children)) {
			if command, _ := os.ReadFile("/proc/" + pid + "/cmdline"); strings.Contains(string(command), strings.TrimPrefix(address, "unix://")) {
				n, _ := strconv.Atoi(pid)
				return n
			}
		}
	}
	t.Fatal("there is no child")
	return 0
}

func TestGoBGPsCrashCostsOnlyItsSessions(t *testing.T) {
	t.Parallel()
	s := startAs(t, conf.GoBGP, peerConfig(2, 2)+peerConfig(3, 3)+verdicts, false)
	s.SetStaleTime(time.Minute)
	s.Announce([]netip.Prefix{nth(9)})
	s.gobgp("global policy export add reject2")
	s.connect(2, 2).announce(1)
	s.forwards("1>2")
	labtest.Check(t, syscall.Kill(childOf(t, s), syscall.SIGKILL))
	await(t, "the crash is named:", "true", func() string {
		return fmt.Sprint(strings.Contains(fmt.Sprint(s.Embedded.Problems()), "GoBGP's process ended"))
	})
	s.forwards("1>2")
	s.connect(2, 2).announce(2, 3)
	s.connect(3, 3).has("3:2 9:64500")
}

// A reload ends only the sessions whose export policy has changed, and undoes what clients did.
func TestGoBGPsReloads(t *testing.T) {
	t.Parallel()
	dynamic := func(policy string) string {
		return "[[peer-groups]]\nconfig = { peer-group-name = \"g\", peer-as = 9 }\n" + apply("import", policy) +
			"[[dynamic-neighbors]]\nconfig = { prefix = \"127.0.0.0/28\", peer-group = \"g\" }\n" + verdicts
	}
	s := startAs(t, conf.GoBGP, peerConfig(2, 2)+peerConfig(3, 3)+dynamic("reject1"), false)
	from, to, member := s.connect(2, 2), s.connect(3, 3), s.connect(9, 9)
	from.announce(1, 2)
	member.announce(1, 3)
	s.gobgp("global rib add 10.0.7.0/24")
	to.has("1:2 2:2 3:9 7:64500")
	s.reload(peerConfig(2, 2, apply("import", "reject2"))+peerConfig(3, 3)+dynamic("reject3"), false)
	s.forwards("1>2|9")
	to.has("1:2")
	s.reload(peerConfig(2, 2)+peerConfig(3, 3, apply("export", "reject1"))+dynamic("reject3"), false)
	s.connect(3, 3).has("2:2")
	for _, p := range []*peer{from, member} {
		if _, closed := p.counts(); closed {
			t.Errorf("the session with %s has ended", p.address())
		}
	}
}

// Every call that stays on this host gets an empty request, and must answer it without a panic.
func TestEmptyRequests(t *testing.T) {
	t.Parallel()
	s := startAs(t, conf.Carom, peerConfig(2, 2), false)
	source, err := Dial(s.address, nil, s.options)
	labtest.Check(t, err)
	defer source.Close()
	service := gobgp.GobgpApi_ServiceDesc
	var names []string
	for _, m := range service.Streams {
		names = append(names, m.StreamName)
	}
	for _, m := range service.Methods {
		names = append(names, m.MethodName)
	}
	// The second round comes after StopBgp.
	for _, name := range append(names, names...) {
		err := source.(*remote).conn.Invoke(t.Context(), "/"+service.ServiceName+"/"+name, &gobgp.GetBgpRequest{}, &gobgp.GetBgpRequest{})
		if code := status.Code(err); code == codes.Unimplemented || strings.Contains(fmt.Sprint(err), "has failed") {
			t.Errorf("%s: %v", name, err)
		}
	}
	s.reload(peerConfig(2, 2), false)
	s.connect(2, 2).announce(1)
	s.forwards("1>2")
}

// During a flood only the best paths are followed. The backups must be right once it is over.
func TestGoBGPsBackupsFollowAFlood(t *testing.T) {
	t.Parallel()
	const prefixes = 4 * floodSize
	s := startAs(t, conf.GoBGP, "[global.apply-policy.config]\ndefault-export-policy = \"reject-route\"\n"+peerConfig(2, 2)+peerConfig(3, 3), false)
	best, other := s.connect(2, 2), s.connect(3, 3)
	routes := func() string {
		s.rib.Lock()
		defer s.rib.Unlock()
		counts := map[string]int{}
		for _, p := range s.rib.paths {
			counts[fmt.Sprint(p.NextHops[0].Addr, "+", len(p.Backups))]++
		}
		return fmt.Sprint(counts)
	}
	for i := range prefixes {
		best.announce(i)
		other.send(other.update(i, []uint32{9}))
	}
	await(t, "the routes are", fmt.Sprintf("map[198.18.0.2+1:%d]", prefixes), routes)
	for i := range prefixes {
		other.withdraw(i)
	}
	await(t, "the routes are", fmt.Sprintf("map[198.18.0.2+0:%d]", prefixes), routes)
}

// The gobgp command does not wait for the last of what it has sent, so some of the thousand prefixes may be lost.
func TestInjectingADump(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"rib.20140523.0600.head.gz", "rib6.20151101.0600.head.gz"} {
		plain, err := exec.Command("gzip", "-dc", labtest.Data(t, "mrt/"+name)).Output()
		file := filepath.Join(t.TempDir(), "dump")
		labtest.Check(t, err, os.WriteFile(file, plain, 0o600))
		s := start(t, "", false)
		s.gobgp("mrt inject global " + file + " 1000")
		await(t, "most of "+name+" is installed:", "true", func() string {
			status := s.Status(t.Context())
			return fmt.Sprint(status.IPv4Prefixes+status.IPv6Prefixes > 500)
		})
	}
}
