package host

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
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

func TestSubnetsComeFromTheKernelsTable(t *testing.T) {
	t.Parallel()
	for _, more := range []string{"", "kernel.import = false"} {
		s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
		s.DoInRouter(`ip addr flush dev p2 scope global
			ip addr add 198.18.2.1/24 dev p2 noprefixroute; ip route add 198.18.2.0/24 dev p2 proto dhcp metric 100
			ip addr add 2001:db8:2::1/64 dev p2 noprefixroute; ip route add 2001:db8:2::/64 dev p2 proto ra metric 100`)
		r := s.Start(dataplane.XDP, more)
		leavesBy := func(port string) {
			t.Helper()
			Eventually(t, func() error {
				route := r.RouteTo(Far[0])
				return Expect(route != nil && route.Source == "connected" && route.NextHops[0].Interface == port, "%+v", route)
			})
		}
		for _, to := range Far {
			Reaches(t, s.Hosts[1], to)
		}
		s.DoInRouter("ip addr add 198.18.2.7/24 dev p3 metric 50")
		leavesBy("p3")
		Check(t, s.Hosts[3].SetUp("eth0", false))
		leavesBy("p2")
	}
}

func TestServiceWithABackendBeyondThePorts(t *testing.T) {
	EachMode(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
		s.SetForwarding("1")
		const vip = "198.18.100.1"
		s.StartBut(mode, fmt.Sprintf("[[service]]\naddress = \"%s:%d\"\nprotocol = \"udp\"\nbackends = [\"198.18.3.2:%[2]d\"]\ncheck.enabled = false", vip, SinkPort))
		got := NewSink(t, s.Hosts[3])
		Send(t, UDPSocket(t, s.Hosts[1], 0), vip, 5, 100)
		got.Await(t, 5)
	})
}

func TestAFailedPortIsLeftToLinux(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
	s.SetForwarding("1")
	Check(t, s.Hosts[2].AddAddr("lo", "198.19.2.1/32"), s.Hosts[3].AddAddr("lo", "198.19.3.1/32"),
		os.WriteFile(s.Dir+"/routes", []byte("198.19.2.0/24 198.18.2.2\n198.19.3.0/24 198.18.3.2\n"), 0o600))
	const file = "[[route_file]]\npath = \"routes\""
	r := s.StartBut(dataplane.XDP, file)
	port, err := s.R.Link("p3")
	Check(t, err)
	var foreign *bpf.Program
	Check(t, s.R.Do(func() (err error) { foreign, err = bpf.Attach(port.Index); return err }), r.Reload(s.Config(dataplane.XDP, file)))
	r.AwaitProblem("p3: another XDP program")
	Reaches(t, s.Hosts[2], "198.19.3.1", "-I", "198.19.2.1")
	foreign.Close()
	r.AwaitProblem("^$")
	Reaches(t, s.Hosts[2], "198.19.3.1", "-I", "198.19.2.1")
	Eventually(t, func() error { out := IP(t, s.R, "route show proto 202"); return Expect(out == "", "%s", out) })
}

func TestIPsecPoliciesAreNotBypassed(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		a, b := s.Hosts[1], s.Hosts[2]
		Check(t, b.AddAddr("lo", "198.19.7.1/32"), os.WriteFile(s.Dir+"/routes", []byte("198.19.0.0/16 198.18.2.2\n100.64.0.0/10 198.18.2.2\n"), 0o600))
		r := s.Start(mode, "[[route_file]]\npath = \"routes\"")
		s.DoInRouter("ip xfrm policy add src 198.18.2.1 dst 0.0.0.0/0 dir out tmpl proto esp") // for the host alone
		Reaches(t, a, "198.19.7.1")
		r.AwaitProblem("^$")
		s.DoInRouter(`ip xfrm policy flush; ip xfrm policy add src 198.18.1.0/24 dst 198.19.7.0/24 dir out tmpl src 198.18.2.1 dst 198.18.2.2 proto esp mode tunnel
			ip xfrm policy add src ::/0 dst 2001:db8:2::/64 proto udp dport 9000 dir fwd action block`)
		r.AwaitProblem("(?s)IPsec.*ip_forward=1.*IPsec.*ipv6")
		got, conn := NewSink(t, b), UDPSocket(t, a, 0)
		for round, forwarding := range []string{"0", "1"} {
			if s.SetForwarding(forwarding); forwarding == "1" {
				r.AwaitProblem("^$")
			}
			for _, to := range []string{"198.19.7.1", Far[1], Far[0]} {
				Send(t, conn, to, 5, 8)
			}
			Reaches(t, a, Far[1])
			got.Await(t, 5*(round+1))
		}
		// Linux needs a route before it encrypts.
		Eventually(t, func() error {
			out := IP(t, s.R, "route show proto 202")
			return Expect(strings.Count(out, "\n") == 1 && strings.Contains(out, "198.19.0.0/16"), "%s", out)
		})
		s.DoInRouter("ip xfrm policy flush; ip xfrm policy setdefault fwd block")
		NeverReaches(t, a, Far[0])
		s.DoInRouter("ip xfrm policy setdefault fwd accept")
		Reaches(t, a, "198.19.7.1")
	})
}

func TestConflictsAreNamed(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{}, lab.End{})
	r := s.StartBut(dataplane.XDP, "")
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
		s.DoInRouter(c.add)
		r.AwaitProblem("^[^\n]*" + c.want + "[^\n]*$")
		s.DoInRouter(cmp.Or(c.undo, "nft flush ruleset"))
		r.AwaitProblem("^$")
	}
	// None of these can touch traffic between ports, but for the last.
	s.DoInRouter(chain(forward, "iifname p4 jump inner; add rule inet t c ct state established counter accept") + `
		nft 'add chain inet t in { type filter hook input priority 0; policy drop; }; add table ip off { flags dormant; }'
		nft 'add chain ip off c { type filter hook forward priority 0; policy drop; }'
		iptables-legacy -A INPUT -j DROP; ip rule add iif lo table 9; ip rule add from 198.18.1.1 table 9; ip rule add iif p1 table 9 priority 5`)
	r.AwaitProblem("^[^\n]*policy rule 5[^\n]*$")
	Eventually(t, func() error {
		body, err := r.API.Open(t.Context(), http.MethodGet, "/metrics", nil)
		Check(t, err)
		defer body.Close()
		metrics, _ := io.ReadAll(body)
		return Expect(strings.Contains(string(metrics), "\ncarom_problems 1\n") && strings.Contains(r.Output(), `msg=problem what="Carom bypasses the policy rule 5`), "the metric or the log lacks it")
	})
}

func TestYieldingObeysTheRules(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
		a := s.Hosts[1]
		Check(t, s.Hosts[2].AddAddr("lo", "198.19.2.1/32"), os.WriteFile(s.Dir+"/routes", []byte("198.19.2.0/24 198.18.2.2\n"), 0o600))
		IP(t, s.Hosts[2], "route del default")
		r := s.Start(mode, "kernel.conflicts = \"yield\"\n[[route_file]]\npath = \"routes\"")
		s.DoInRouter("nft 'add table ip n; add chain ip n out { type nat hook postrouting priority 100; }; add rule ip n out oifname p2 masquerade'")
		r.AwaitProblem("p2: the port is left to Linux, which does not forward; run `sysctl net.ipv4.ip_forward=1`")
		s.SetForwarding("1")
		r.AwaitProblem("^Linux forwards the traffic of p2, because of the NAT rules[^\n]*$")
		Reaches(t, a, "198.19.2.1")
		Transfer(t, a, s.Hosts[2], "198.19.2.1", 1<<20)
		if r.Port("p2").Mode != "linux" || !r.Port("p1").Open || !r.Port("p3").Open {
			t.Error(r.CLI("show", "interfaces"))
		}
		s.DoInRouter("nft delete table ip n")
		Eventually(t, func() error { return Expect(r.Port("p2").Open, "the port is not taken back") })
		NeverReaches(t, a, "198.19.2.1")
	})
}

func TestOurOwnStateIsRepaired(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	r := s.Start(dataplane.NFQueue, "")
	for _, damage := range []string{"flush ruleset", "flush chain ip carom transit", "delete table ip6 carom"} {
		s.DoInRouter("nft " + damage)
		for _, to := range Far {
			Reaches(t, s.Hosts[1], to)
		}
	}
	Check(t, r.Stop())
	s.Start(dataplane.XDP, "")
	port, err := s.R.Link("p1")
	Check(t, err)
	var links link.Iterator
	defer links.Close()
	for found := false; !found; {
		if !links.Next() {
			t.Fatal("the program has no link")
		}
		if info, err := links.Link.Info(); err == nil && uint32(info.Program) == port.Xdp.ProgId {
			found = true
			Check(t, links.Link.Detach())
		}
	}
	Reaches(t, s.Hosts[1], Far[0])
}

func TestRouterFlagIsNamed(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	r := s.Start(dataplane.XDP, "")
	r.AwaitProblem("^$")
	peers.StartBIRD(t, s.R, "router id 198.18.1.1; protocol device {}\nprotocol radv { ipv6 { export none; }; interface \"p1\" { }; }")
	r.AwaitProblem("no router.*sysctl net.ipv6.conf.p1.forwarding=1")
	s.DoInRouter("sysctl net.ipv6.conf.p1.forwarding=1")
	r.AwaitProblem("^$")
}

func TestDoctor(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{}, lab.End{MTU: 9000}, lab.End{})
	config := s.ConfigBut(dataplane.XDP, "dataplane.cpus = [0, 1]")
	Check(t, os.WriteFile(s.Dir+"/c.toml", []byte(config), 0o600))
	const state = "ip -d link; ip route; ip neigh; nft list ruleset; ethtool -k p1"
	doctor := func(wrapper ...string) (d api.Diagnosis, passed bool) {
		t.Helper()
		command := append(wrapper, "sh", "-c", `"$0" doctor --json -c "$1" 2>/dev/null`, Binary, s.Dir+"/c.toml")
		out, err := s.R.Run(t.Context(), command[0], command[1:]...)
		Check(t, json.Unmarshal([]byte(out), &d))
		return d, err == nil
	}
	before := labtest.Run(t, s.R, "sh", "-c", state)
	d, passed := doctor()
	if after := labtest.Run(t, s.R, "sh", "-c", state); !passed || after != before || !strings.Contains(strings.Join(d.Speed, "\n"), "p1 has 1 queues for 2 workers") {
		t.Errorf("%+v\n%s", d, after)
	}
	if out, _ := s.R.Run(t.Context(), Binary, "doctor"); !regexp.MustCompile(`(?s)no configuration.*p3 +veth +1500`).MatchString(out) {
		t.Error(out)
	}
	if d, passed := doctor("setpriv", "--bounding-set=-ipc_lock", "prlimit", "--memlock=65536"); passed || !strings.Contains(d.Problems[0], "memlock") {
		t.Errorf("%+v", d)
	}
	s.DoInRouter("ip route add 198.19.0.0/16 via 198.18.3.2; ip rule add iif p1 prohibit; nft 'add table ip t; add chain ip t c { type filter hook forward priority 0; policy drop; }'")
	d, passed = doctor()
	r := StartRouter(t, s.R, config)
	running := Get[api.Status](r, "/status").Problems
	if slices.Sort(running); passed || len(running) != 3 || !slices.Equal(slices.Sorted(slices.Values(d.Problems)), running) {
		t.Errorf("the doctor says %q, and the router %q", d.Problems, running)
	}
	for _, port := range d.Ports {
		if got := r.Port(port.Name); got.Mode != port.Mode || got.ZeroCopy != port.ZeroCopy || !slices.Contains(got.Notes, port.Notes[0]) {
			t.Errorf("foretold %+v, got %+v", port, got)
		}
	}
}
