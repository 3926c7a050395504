package problems

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"carom/bpf"
	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

const (
	portP2     = "[[interface]]\nname = \"p2\"\n"
	accelerate = `kernel.conflicts = "accelerate"`
	yield      = `kernel.conflicts = "yield"`
	policyRule = "from 198.18.1.9 table 7 priority 9"
	ipsec      = "ip xfrm policy add dst 198.19.77.0/24 dir fwd action block"
	tosRoute   = "198.19.0.0/24 tos 0x10 via 198.18.1.2"
	viaP2      = `route = [{ prefix = "198.19.0.0/24", via = ["198.18.2.2"] }]`
	dropOne    = "ip saddr 198.19.9.9 drop"
	firewallOn = "firewall-rules-of-the-chain-inet-t-c"
)

var (
	plain        = onStar(dataplane.XDP, "")
	forwarding   = sh("sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")
	noForwarding = sh("sysctl net.ipv4.ip_forward=0 net.ipv6.conf.all.forwarding=0")
	noFirewall   = sh("nft delete table inet t")
	yielding     = steps(set(yield), acknowledge("left-to-linux"))
)

// firewall gives the host a forward chain with a rule.
func firewall(rule string) step {
	return sh("nft 'add table inet t; add chain inet t c { type filter hook forward priority 0; }; " +
		"add rule inet t c " + rule + "'")
}

var hostTroubles = []trouble{
	{"port-down:p1", steps(plain, sh("ip link set p1 down")), cures{"run `ip link set p1 up`": obey}},
	{"port-down:p2", steps(plain, cable(false)), cures{"check its cable": cable(true)}},
	{"port-down:p2", steps(plain, sh("ip link del p2")), cures{
		"make it":                          sh("ip link add p2 up type veth peer name h2; ip link set h2 up"),
		"take it out of the configuration": unset(portP2),
	}},
	{"port-failed:p2", steps(plain, forwarding, unset(portP2), foreignXDP, edit("\"p1\"\n", "\"p1\"\n"+portP2)), cures{
		"mend that": undo, "take the port out": unset(portP2),
	}},
	{"port-trouble:p1 filter-open-in-linux",
		steps(withURPF, takeGate, acknowledge("port-down"), forwarding, sh("ip link set p1 down")),
		cures{"turn Linux's forwarding off": noForwarding}},
	{"port-trouble:p1 port-trouble:p2", steps(plain, hideTun, restart, forwarding, sh(ipsec)), cures{
		"mend that": showTun,
		`set dataplane.mode = "nfqueue" and restart`: steps(rewrite(`"xdp"`, `"nfqueue"`), restart),
	}},
	{"port-ignores-ipv4:p2", steps(plain, forwarding, sh("sysctl net.ipv4.conf.p2.forwarding=0")), cures{"run": obey}},

	{"host-rule:" + firewallOn, steps(plain, firewall(dropOne)), cures{
		"remove that":                            noFirewall,
		"set " + accelerate:                      steps(obey, set(accelerate)),
		`"yield", and acknowledge left-to-linux`: steps(obey, yielding),
	}},
	{"host-rule:policy-rule-9-of-ip-rule", steps(plain, sh("ip rule add "+policyRule)), cures{
		"remove that": sh("ip rule del " + policyRule),
		"set " + yield + " and acknowledge left-to-linux": steps(obey, yielding),
	}},
	{"left-to-linux:" + firewallOn, steps(onStar(dataplane.XDP, yield, forwarding), firewall(dropOne)), cures{
		"remove that": noFirewall, "acknowledge this": acknowledge("left-to-linux:" + firewallOn),
	}},
	{"rule-keeps-traffic:2-inet-t-c",
		onStar(dataplane.XDP, accelerate, forwarding, firewall("limit rate over 100000/second drop")), cures{
			"accept established traffic before it": sh("nft insert rule inet t c ct state established accept"),
			"acknowledge this":                     acknowledge("rule-keeps-traffic"),
		}},
	{"not-accelerated", onStar(dataplane.XDP, accelerate, forwarding, firewall(dropOne), takeLogGroups), cures{
		"mend that": undo,
		"set " + yield + " and acknowledge left-to-linux": steps(edit(accelerate, yield),
			acknowledge("left-to-linux")),
	}},

	{"linux-must-forward:p1", steps(plain, sh("sysctl net.ipv4.conf.p1.proxy_arp=1")), cures{"proxy ARP": obey}},
	{"linux-must-forward:p1", steps(plain, sh("sysctl net.ipv6.conf.p1.proxy_ndp=1")), cures{"discovery": obey}},
	{"linux-must-forward:p1", steps(plain, advertise), cures{"no router": obey}},
	{"linux-must-forward:p1 port-ignores-ipv4:p1",
		steps(plain, forwarding, sh("sysctl net.ipv4.conf.p1.proxy_arp=1 net.ipv4.conf.p1.forwarding=0")),
		cures{"while it forwards; run `sysctl net.ipv4.conf.p1.forwarding=1`": obey}},
	{"linux-must-forward:p1 linux-must-forward:p2", onStar(dataplane.XDP, accelerate, firewall(dropOne)),
		cures{"the start of each connection": obey}},
	{"linux-must-forward:ipsec", steps(plain, sh(ipsec)), cures{"run": obey}},
	{"linux-must-forward:ipv4", steps(onStar(dataplane.XDP, viaP2), unset(portP2)), cures{
		"make that a working port": edit("\"p1\"\n", "\"p1\"\n"+portP2), "run": obey,
	}},
	{"route-shadowed",
		steps(onStar(dataplane.XDP, viaP2, forwarding), unset(portP2),
			sh("ip route add 198.19.0.0/24 via 198.18.1.2")),
		cures{"a metric above 202": sh("ip route add 198.19.0.0/24 via 198.18.1.2 metric 203; " +
			"ip route del 198.19.0.0/24 via 198.18.1.2")}},
	{"kernel-route-ignored", steps(plain, sh("ip route add "+tosRoute)), cures{
		"remove it": sh("ip route del " + tosRoute), "acknowledge this": acknowledge("kernel-route-ignored"),
	}},
}

var rareHostTroubles = []trouble{
	{"port-trouble:p2", onStar(dataplane.XDP, "", takeQueues, peerMTU(9000)), cures{
		"other programs have the netfilter queues": undo,
		"lower the MTU":                     steps(peerMTU(1500), carom("reload")),
		"mend either, or take the port out": unset(portP2),
	}},
	{"host-rule:more",
		steps(plain, sh("for n in $(seq 22); do ip rule add from 198.18.$n.9 table 7 priority $n; done"),
			acknowledgeAllBut("host-rule:more")),
		cures{"2 more of the host's rules": steps(obey, edit("acknowledge = [", `acknowledge = ["left-to-linux", `),
			set(yield))}},
}

const (
	strict  = `urpf = "strict"`
	toLinux = `filter = [{ name = "f", rule = [{ protocol = "udp", action = "linux" }] }]`
	dropUDP = `filter = [{ name = "f", rule = [{ protocol = "udp", action = "drop" }] }]`
	moving  = "move the filters and urpf to nftables, and set "
)

var (
	withURPF   = steps(plain, setOn("p1", strict))
	urpfMoved  = steps(firewall("iifname p1 fib saddr . iif oif missing drop"), unset(strict))
	udpDropped = firewall("meta l4proto udp drop")
)

// Most of these routers need both Linux's forwarding and a filter.
var filterTroubles = []trouble{
	{"filter-open-in-linux", steps(withURPF, forwarding), cures{
		"if not, run": obey, moving + accelerate: steps(urpfMoved, set(accelerate)),
	}},
	{"filter-open-in-linux", steps(onStar(dataplane.NFQueue, ""), setOn("p1", strict), forwarding), cures{
		moving + yield + " and acknowledge left-to-linux": steps(urpfMoved, yielding),
	}},
	{"linux-must-forward:p2", steps(withURPF, sh("sysctl net.ipv4.conf.p2.proxy_arp=1")), cures{
		moving + accelerate: steps(urpfMoved, set(accelerate), obey),
	}},
	{"linux-must-forward:ipv4", steps(withURPF, set(viaP2), unset(portP2)), cures{
		"make that a working port": edit(strict+"\n", strict+"\n"+portP2),
		moving + accelerate:        steps(urpfMoved, set(accelerate), obey),
	}},
	{"linux-must-forward:filter", steps(onStar(dataplane.XDP, toLinux), setOn("p1", `filter_in = "f"`)), cures{
		"another action":    edit(`"linux"`, `"accept"`),
		moving + accelerate: steps(udpDropped, unset(`filter_in = "f"`), edit(toLinux, accelerate), obey),
	}},
	{"filter-not-enforced",
		steps(onStar(dataplane.XDP, dropUDP+"\n"+accelerate, forwarding, firewall(dropOne)),
			setOn("p2", `filter_out = "f"`)),
		cures{
			"move them to nftables": steps(udpDropped, unset(`filter_out = "f"`)),
			"remove the cause":      steps(noFirewall, noForwarding),
		}},
}

func cable(up bool) step { return func(s *scene) { Check(s.t, s.star.Hosts[2].SetUp("eth0", up)) } }

func advertise(s *scene) {
	peers.StartBIRD(s.t, s.node, `router id 198.18.1.1; protocol device {}
		protocol radv { ipv6 { export none; }; interface "p1" { }; }`)
}

// foreignXDP puts another's program on p2.
func foreignXDP(s *scene) {
	port, err := s.node.Link("p2")
	Check(s.t, err)
	Eventually(s.t, func() error {
		return s.node.Do(func() error {
			foreign, err := bpf.Attach(port.Index)
			if err == nil {
				s.undo = sync.OnceFunc(foreign.Close)
				s.t.Cleanup(s.undo)
			}
			return err
		})
	})
}

// takeGate makes a table with the name of the one that keeps Linux from forwarding for an unjudged port.
func takeGate(s *scene) {
	sh(fmt.Sprintf("nft create table inet carom%d", s.r.PID()))(s)
}

// hideTun has the router start without /dev/net/tun.
func hideTun(s *scene) {
	s.binary = s.expand("$DIR/carom")
	script := fmt.Sprintf(`#!/bin/sh
		exec unshare -m sh -c 'mount -t tmpfs none /dev/net && exec "$@"' - %q "$@"`, Binary)
	// A file that this process had open for writing could be busy in one of its forks.
	labtest.Run(s.t, s.node, "sh", "-c", `printf %s "$1" > "$0"; chmod +x "$0"`, s.binary, script)
}

func showTun(s *scene) { sh(fmt.Sprintf("nsenter -m -t %d umount /dev/net", s.r.PID()))(s) }

// acknowledgeAllBut waits for a problem, and acknowledges those beside it.
func acknowledgeAllBut(name string) step {
	return func(s *scene) {
		var names []string
		Eventually(s.t, func() error {
			names, _ = s.problems()
			return Expect(slices.Contains(names, name), "the problems are %q", names)
		})
		acknowledge(slices.DeleteFunc(names, func(other string) bool { return other == name })...)(s)
	}
}

var (
	// takeLogGroups listens to every group of netfilter's log that the router could learn of connections by.
	takeLogGroups = takeNumbers(unix.NFNL_SUBSYS_ULOG<<8|1, 51_000, 1)
	// takeQueues binds the first of each block of netfilter's queues that the router could use.
	takeQueues = takeNumbers(unix.NFNL_SUBSYS_QUEUE<<8|2, 19_200, 256)
)

// takeNumbers binds 16 of netfilter's groups or queues, by the message that configures one.
func takeNumbers(configure netlink.HeaderType, first, stride uint32) step {
	const count, command, bind = 16, 1, 1
	return func(s *scene) {
		var conn *netlink.Conn
		Check(s.t, s.node.Do(func() (err error) {
			conn, err = netlink.Dial(unix.NETLINK_NETFILTER, nil)
			return err
		}))
		s.undo = func() { _ = conn.Close() }
		s.t.Cleanup(s.undo)
		attributes, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: command, Data: []byte{bind, 0, 0, 0}}})
		Check(s.t, err)
		for i := range uint32(count) {
			_, err := conn.Execute(netlink.Message{
				Header: netlink.Header{Type: configure, Flags: netlink.Request | netlink.Acknowledge},
				Data:   append(binary.BigEndian.AppendUint32(nil, first+i*stride), attributes...),
			})
			Check(s.t, err)
		}
	}
}
