package e2e

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf/link"

	"carom/bpf"
	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

// The host's own set-up: what Carom follows, gives back to Linux, and names.

// do runs shell commands in the router's node.
func (s *star) do(script string) { s.t.Helper(); labtest.Run(s.t, s.r, "sh", "-ec", script) }

// startBut runs the router on all the star's ports but the last.
func (s *star) startBut(mode dataplane.Mode, more string) *router {
	s.t.Helper()
	return startRouter(s.t, s.r, s.configBut(mode, more))
}

func (s *star) configBut(mode dataplane.Mode, more string) string {
	return strings.TrimSuffix(s.config(mode, more), fmt.Sprintf("[[interface]]\nname = \"p%d\"\n", len(s.hosts)-1))
}

// awaitProblem waits until the problems match a pattern, each on a line.
func (r *router) awaitProblem(pattern string) {
	r.t.Helper()
	eventually(r.t, func() error {
		problems := strings.Join(get[api.Status](r, "/status").Problems, "\n")
		return expect(regexp.MustCompile(pattern).MatchString(problems), "want %q in:\n%s", pattern, problems)
	})
}

func neverReaches(t testing.TB, from *lab.Node, to string) {
	t.Helper()
	eventually(t, func() error { _, err := ping(t, from, to); return expect(err != nil, "%s answers", to) })
}

func TestSubnetsComeFromTheKernelsTable(t *testing.T) {
	t.Parallel()
	for _, more := range []string{"", "kernel.import = false"} {
		s := newStar(t, lab.End{}, lab.End{}, lab.End{})
		s.do(`ip addr flush dev p2 scope global
			ip addr add 198.18.2.1/24 dev p2 noprefixroute; ip route add 198.18.2.0/24 dev p2 proto dhcp metric 100
			ip addr add 2001:db8:2::1/64 dev p2 noprefixroute; ip route add 2001:db8:2::/64 dev p2 proto ra metric 100`)
		r := s.start(dataplane.XDP, more)
		leavesBy := func(port string) {
			t.Helper()
			eventually(t, func() error {
				route := r.routeTo(far[0])
				return expect(route != nil && route.Source == "connected" && route.NextHops[0].Interface == port, "%+v", route)
			})
		}
		for _, to := range far {
			reaches(t, s.hosts[1], to)
		}
		s.do("ip addr add 198.18.2.7/24 dev p3 metric 50")
		leavesBy("p3")
		check(t, s.hosts[3].SetUp("eth0", false))
		leavesBy("p2")
	}
}

func TestOtherInterfacesAreLeftToLinux(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newStar(t, lab.End{}, lab.End{}, lab.End{})
		a := s.hosts[1]
		// A subnet on the other interface, with a route by a port inside it, and inside that one by the other interface again.
		check(t, s.r.AddAddr("p3", "198.19.0.1/16"), s.hosts[2].AddAddr("lo", "198.19.7.1/32"), s.hosts[3].AddAddr("lo", "198.19.7.129/32", "2001:db8:f3::1/128"))
		check(t, os.WriteFile(s.Dir+"/routes", []byte("0.0.0.0/0 198.18.2.2\n198.19.7.0/24 198.18.2.2\n198.19.7.128/25 198.18.3.2\n2001:db8:f3::/48 2001:db8:3::2\n"), 0o600))
		r := s.startBut(mode, "[[route_file]]\npath = \"routes\"")
		r.awaitProblem("IPv4 that leaves by p3 is dropped.*sysctl net.ipv4.ip_forward=1")
		for i, to := range []string{"198.18.3.2", "198.19.7.129"} {
			if out, _ := ping(t, a, to); !strings.Contains(out, "Unreachable") || r.counters().Drops["egress_not_a_port"] != uint64(i+1) {
				t.Error(out)
			}
		}
		s.setForwarding("1")
		r.awaitProblem("^$")
		for _, to := range []string{"198.18.3.2", "198.19.7.129", "2001:db8:f3::1"} {
			reaches(t, a, to)
			transfer(t, a, s.hosts[3], to, 1<<20)
		}
		got := newSink(t, s.hosts[2])
		send(t, udpSocket(t, a, 0), "198.19.7.1", 5, 8)
		if got.await(t, 5); strings.Contains(ip(t, s.r, "route"), "198.19.7.0/24") || r.counters().Events["given_to_linux"] == 0 {
			t.Errorf("%s%+v", ip(t, s.r, "route"), r.counters())
		}
		// Linux sees the packets come in on their port, and takes one hop off.
		if out, _ := ping(t, a, "198.19.7.129", "-t", "2"); !strings.Contains(out, "1 received") {
			t.Error(out)
		}
		s.do("nft 'add table inet mine; add chain inet mine through { type filter hook forward priority 0; }; add rule inet mine through iifname p1 oifname p3 drop'")
		neverReaches(t, a, "198.19.7.129")
		r.awaitProblem("^$")
		s.do("nft flush ruleset; ip link del carom-back0 || true; ip route flush proto 202")
		reaches(t, a, "198.19.7.129")
		s.do("ip route add 198.19.7.128/25 via 198.18.2.2")
		r.cli("route", "add", "198.19.7.128/25", "via", "198.18.3.2")
		r.awaitProblem("198.19.7.128/25 should leave by p3, but Linux .* prefers its own")
		r.cli("route", "del", "198.19.7.128/25")
		eventually(t, func() error { out := ip(t, s.r, "route show proto 202"); return expect(out == "", "%s", out) })
	})
}

func TestServiceWithABackendBeyondThePorts(t *testing.T) {
	eachMode(t, func(t *testing.T, mode dataplane.Mode) {
		s := newStar(t, lab.End{}, lab.End{}, lab.End{})
		s.setForwarding("1")
		const vip = "198.18.100.1"
		s.startBut(mode, fmt.Sprintf("[[service]]\naddress = \"%s:%d\"\nprotocol = \"udp\"\nbackends = [\"198.18.3.2:%[2]d\"]\ncheck.enabled = false", vip, sinkPort))
		got := newSink(t, s.hosts[3])
		send(t, udpSocket(t, s.hosts[1], 0), vip, 5, 100)
		got.await(t, 5)
	})
}

func TestAFailedPortIsLeftToLinux(t *testing.T) {
	t.Parallel()
	s := newStar(t, lab.End{}, lab.End{}, lab.End{})
	s.setForwarding("1")
	check(t, s.hosts[2].AddAddr("lo", "198.19.2.1/32"), s.hosts[3].AddAddr("lo", "198.19.3.1/32"),
		os.WriteFile(s.Dir+"/routes", []byte("198.19.2.0/24 198.18.2.2\n198.19.3.0/24 198.18.3.2\n"), 0o600))
	const file = "[[route_file]]\npath = \"routes\""
	r := s.startBut(dataplane.XDP, file)
	port, err := s.r.Link("p3")
	check(t, err)
	var foreign *bpf.Program
	check(t, s.r.Do(func() (err error) { foreign, err = bpf.Attach(port.Index); return err }), r.reload(s.config(dataplane.XDP, file)))
	r.awaitProblem("p3: another XDP program")
	reaches(t, s.hosts[2], "198.19.3.1", "-I", "198.19.2.1")
	foreign.Close()
	r.awaitProblem("^$")
	reaches(t, s.hosts[2], "198.19.3.1", "-I", "198.19.2.1")
	eventually(t, func() error { out := ip(t, s.r, "route show proto 202"); return expect(out == "", "%s", out) })
}

func TestIPsecPoliciesAreNotBypassed(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		a, b := s.hosts[1], s.hosts[2]
		check(t, b.AddAddr("lo", "198.19.7.1/32"), os.WriteFile(s.Dir+"/routes", []byte("198.19.0.0/16 198.18.2.2\n100.64.0.0/10 198.18.2.2\n"), 0o600))
		r := s.start(mode, "[[route_file]]\npath = \"routes\"")
		s.do("ip xfrm policy add src 198.18.2.1 dst 0.0.0.0/0 dir out tmpl proto esp") // for the host alone
		reaches(t, a, "198.19.7.1")
		r.awaitProblem("^$")
		s.do(`ip xfrm policy flush; ip xfrm policy add src 198.18.1.0/24 dst 198.19.7.0/24 dir out tmpl src 198.18.2.1 dst 198.18.2.2 proto esp mode tunnel
			ip xfrm policy add src ::/0 dst 2001:db8:2::/64 proto udp dport 9000 dir fwd action block`)
		r.awaitProblem("(?s)IPsec.*ip_forward=1.*IPsec.*ipv6")
		got, conn := newSink(t, b), udpSocket(t, a, 0)
		for round, forwarding := range []string{"0", "1"} {
			if s.setForwarding(forwarding); forwarding == "1" {
				r.awaitProblem("^$")
			}
			for _, to := range []string{"198.19.7.1", far[1], far[0]} {
				send(t, conn, to, 5, 8)
			}
			reaches(t, a, far[1])
			got.await(t, 5*(round+1))
		}
		// Linux needs a route before it encrypts.
		eventually(t, func() error {
			out := ip(t, s.r, "route show proto 202")
			return expect(strings.Count(out, "\n") == 1 && strings.Contains(out, "198.19.0.0/16"), "%s", out)
		})
		s.do("ip xfrm policy flush; ip xfrm policy setdefault fwd block")
		neverReaches(t, a, far[0])
		s.do("ip xfrm policy setdefault fwd accept")
		reaches(t, a, "198.19.7.1")
	})
}

func TestConflictsAreNamed(t *testing.T) {
	t.Parallel()
	s := newStar(t, lab.End{}, lab.End{}, lab.End{}, lab.End{})
	r := s.startBut(dataplane.XDP, "")
	chain := func(hook, rule string) string {
		return fmt.Sprintf("nft 'add table inet t; add chain inet t inner; add rule inet t inner drop; add chain inet t c { type %s priority 0; }; add rule inet t c %s'", hook, rule)
	}
	const forward, all = "filter hook forward", " on p1, p2, p3;"
	for _, c := range []struct{ add, undo, want string }{
		{add: chain("nat hook postrouting", "oifname p2 masquerade"), want: "NAT rules of the chain inet t c on p2;.*yield"},
		{add: chain(forward, `iifname != p1 tcp dport 22 jump inner`), want: "firewall rules of the chain inet t c on p2, p3;"},
		{add: chain(forward, `iifname "p*" oif p3 reject`), want: " on p3;"},
		{add: chain("filter hook prerouting", "meta mark set 1 iifname p4"), want: all},
		{add: chain("filter hook prerouting", "ip saddr vmap { 198.18.1.2 : drop }"), want: all},
		{add: "nft 'add table ip t; add chain ip t c { type filter hook forward priority 0; policy drop; }'", want: all},
		{add: "nft 'add table netdev t; add chain netdev t c { type filter hook ingress device p1 priority 0; }; add rule netdev t c fwd to p3'", want: "netdev t c on p1;"},
		{add: "iptables-nft -t nat -A POSTROUTING -o p3 -j MASQUERADE", want: "NAT rules of the chain ip nat POSTROUTING on p3;"},
		{"iptables-legacy -A FORWARD -j DROP", "iptables-legacy -F", "iptables-legacy's table filter" + all},
		{"ip6tables-legacy -P FORWARD DROP", "ip6tables-legacy -P FORWARD ACCEPT", "ip6tables-legacy's table filter" + all},
		{"ip rule add iif p2 prohibit priority 7", "ip rule del priority 7", "policy rule 7 of `ip rule` on p2;"},
		{"ip -6 rule add not fwmark 1 table 9 priority 8", "ip -6 rule del priority 8", "policy rule 8 of `ip -6 rule`" + all},
		{"tc qdisc add dev p2 root tbf rate 1mbit burst 9k limit 9k", "tc qdisc del dev p2 root", "qdisc tbf on p2;"},
		{"sysctl net.ipv4.conf.p3.rp_filter=1", "sysctl net.ipv4.conf.p3.rp_filter=0", "net.ipv4.conf.p3.rp_filter on p3;"},
		{"sysctl net.ipv4.conf.p1.proxy_arp=1", "sysctl net.ipv4.conf.p1.proxy_arp=0", "proxy ARP on p1.*ip_forward=1"},
		{"ip route add 198.19.0.0/16 tos 0x10 via 198.18.2.2", "ip route del 198.19.0.0/16 tos 0x10", "route to 198.19.0.0/16 matches on a source or a TOS"},
	} {
		s.do(c.add)
		r.awaitProblem("^[^\n]*" + c.want + "[^\n]*$")
		s.do(cmp.Or(c.undo, "nft flush ruleset"))
		r.awaitProblem("^$")
	}
	// None of these can touch traffic between ports, but for the last.
	s.do(chain(forward, "iifname p4 jump inner; add rule inet t c ct state established counter accept") + `
		nft 'add chain inet t in { type filter hook input priority 0; policy drop; }; add table ip off { flags dormant; }'
		nft 'add chain ip off c { type filter hook forward priority 0; policy drop; }'
		iptables-legacy -A INPUT -j DROP; ip rule add iif lo table 9; ip rule add from 198.18.1.1 table 9; ip rule add iif p1 table 9 priority 5`)
	r.awaitProblem("^[^\n]*policy rule 5[^\n]*$")
	eventually(t, func() error {
		body, err := r.API.Open(t.Context(), http.MethodGet, "/metrics", nil)
		check(t, err)
		defer body.Close()
		metrics, _ := io.ReadAll(body)
		return expect(strings.Contains(string(metrics), "\ncarom_problems 1\n") && strings.Contains(r.Output(), `msg=problem what="Carom bypasses the policy rule 5`), "the metric or the log lacks it")
	})
}

func TestYieldingObeysTheRules(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newStar(t, lab.End{}, lab.End{}, lab.End{})
		a := s.hosts[1]
		check(t, s.hosts[2].AddAddr("lo", "198.19.2.1/32"), os.WriteFile(s.Dir+"/routes", []byte("198.19.2.0/24 198.18.2.2\n"), 0o600))
		ip(t, s.hosts[2], "route del default")
		r := s.start(mode, "kernel.conflicts = \"yield\"\n[[route_file]]\npath = \"routes\"")
		s.do("nft 'add table ip n; add chain ip n out { type nat hook postrouting priority 100; }; add rule ip n out oifname p2 masquerade'")
		r.awaitProblem("p2: the port is left to Linux, which does not forward; run `sysctl net.ipv4.ip_forward=1`")
		s.setForwarding("1")
		r.awaitProblem("^Linux forwards the traffic of p2, because of the NAT rules[^\n]*$")
		reaches(t, a, "198.19.2.1")
		transfer(t, a, s.hosts[2], "198.19.2.1", 1<<20)
		if r.port("p2").Mode != "linux" || !r.port("p1").Open || !r.port("p3").Open {
			t.Error(r.cli("show", "interfaces"))
		}
		s.do("nft delete table ip n")
		eventually(t, func() error { return expect(r.port("p2").Open, "the port is not taken back") })
		neverReaches(t, a, "198.19.2.1")
	})
}

func TestOurOwnStateIsRepaired(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	r := s.start(dataplane.NFQueue, "")
	for _, damage := range []string{"flush ruleset", "flush chain ip carom transit", "delete table ip6 carom"} {
		s.do("nft " + damage)
		for _, to := range far {
			reaches(t, s.hosts[1], to)
		}
	}
	check(t, r.Stop())
	s.start(dataplane.XDP, "")
	port, err := s.r.Link("p1")
	check(t, err)
	var links link.Iterator
	defer links.Close()
	for found := false; !found; {
		if !links.Next() {
			t.Fatal("the program has no link")
		}
		if info, err := links.Link.Info(); err == nil && uint32(info.Program) == port.Xdp.ProgId {
			found = true
			check(t, links.Link.Detach())
		}
	}
	reaches(t, s.hosts[1], far[0])
}

func TestSwitchedFramesAreNotRouted(t *testing.T) {
	eachMode(t, func(t *testing.T, mode dataplane.Mode) {
		s := newStar(t, lab.End{}, lab.End{}, lab.End{})
		s.do("ip addr flush dev p1; ip addr flush dev p3")
		check(t, s.r.Bridge("br0", "p1", "p3"), s.r.AddAddr("br0", "198.18.1.1/24"), s.hosts[3].AddAddr("eth0", "198.18.1.3/24"))
		s.do("echo 1 > /proc/sys/net/bridge/bridge-nf-call-iptables || true")
		startRouter(t, s.r, strings.Replace(s.configBut(mode, ""), "p1", "br0", 1))
		reaches(t, s.hosts[1], far[0])
		reaches(t, s.hosts[1], "198.18.1.3", "-t", "1")
	})
}

func TestRouterFlagIsNamed(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	r := s.start(dataplane.XDP, "")
	r.awaitProblem("^$")
	peers.StartBIRD(t, s.r, "router id 198.18.1.1; protocol device {}\nprotocol radv { ipv6 { export none; }; interface \"p1\" { }; }")
	r.awaitProblem("no router.*sysctl net.ipv6.conf.p1.forwarding=1")
	s.do("sysctl net.ipv6.conf.p1.forwarding=1")
	r.awaitProblem("^$")
}

func TestDoctor(t *testing.T) {
	t.Parallel()
	s := newStar(t, lab.End{}, lab.End{MTU: 9000}, lab.End{})
	config := s.configBut(dataplane.XDP, "dataplane.cpus = [0, 1]")
	check(t, os.WriteFile(s.Dir+"/c.toml", []byte(config), 0o600))
	const state = "ip -d link; ip route; ip neigh; nft list ruleset; ethtool -k p1"
	doctor := func(wrapper ...string) (d api.Diagnosis, passed bool) {
		t.Helper()
		command := append(wrapper, "sh", "-c", `"$0" doctor --json -c "$1" 2>/dev/null`, binary, s.Dir+"/c.toml")
		out, err := s.r.Run(t.Context(), command[0], command[1:]...)
		check(t, json.Unmarshal([]byte(out), &d))
		return d, err == nil
	}
	before := labtest.Run(t, s.r, "sh", "-c", state)
	d, passed := doctor()
	if after := labtest.Run(t, s.r, "sh", "-c", state); !passed || after != before || !strings.Contains(strings.Join(d.Speed, "\n"), "p1 has 1 queues for 2 workers") {
		t.Errorf("%+v\n%s", d, after)
	}
	if out, _ := s.r.Run(t.Context(), binary, "doctor"); !regexp.MustCompile(`(?s)no configuration.*p3 +veth +1500`).MatchString(out) {
		t.Error(out)
	}
	if d, passed := doctor("setpriv", "--bounding-set=-ipc_lock", "prlimit", "--memlock=65536"); passed || !strings.Contains(d.Problems[0], "memlock") {
		t.Errorf("%+v", d)
	}
	s.do("ip route add 198.19.0.0/16 via 198.18.3.2; ip rule add iif p1 prohibit; nft 'add table ip t; add chain ip t c { type filter hook forward priority 0; policy drop; }'")
	d, passed = doctor()
	r := startRouter(t, s.r, config)
	running := get[api.Status](r, "/status").Problems
	if slices.Sort(running); passed || len(running) != 3 || !slices.Equal(slices.Sorted(slices.Values(d.Problems)), running) {
		t.Errorf("the doctor says %q, and the router %q", d.Problems, running)
	}
	for _, port := range d.Ports {
		if got := r.port(port.Name); got.Mode != port.Mode || got.ZeroCopy != port.ZeroCopy || !slices.Contains(got.Notes, port.Notes[0]) {
			t.Errorf("foretold %+v, got %+v", port, got)
		}
	}
}
