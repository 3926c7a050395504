package audit

import (
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"carom/internal/lab/labtest"
)

// The rules are written by the real nft and iptables, and read from the kernel.
func TestRulesThatKeepAStream(t *testing.T) {
	const (
		unnamed = iota // no stream could meet such a rule
		named          // some could, but not this one
		kept
	)
	forward := func(rules string) string {
		return "nft 'table inet t { set fixed { type ipv4_addr; }; set timed { type ipv4_addr; flags timeout; }; " +
			"set filled { type ipv4_addr; flags dynamic; }; chain slow { limit rate 5/second; }; chain lossy { drop; }; " +
			"chain f { type filter hook forward priority 0; " + rules + "; }; }'"
	}
	hook := func(where, rule string) string {
		return "nft 'table ip t { chain c { type " + where + "; " + rule + "; }; }'"
	}
	cases := map[string]int{
		forward("counter; ip saddr 10.0.0.1 drop; ip saddr @fixed drop; tcp dport 25 reject"): unnamed,
		forward("ct state established,related accept; limit rate 5/second; log"):              unnamed,
		forward("ct state { established, related } accept; log"):                              unnamed,
		forward("ct state vmap { established : accept, invalid : drop }; log"):                unnamed,
		forward("ct state new log; icmp type echo-request log; tcp flags syn log"):            unnamed,
		forward("tcp flags & (syn|rst) == syn tcp option maxseg size set 1400"):               unnamed,
		forward("ip frag-off & 0x1fff != 0 log; rt type 0 log; iifname other log"):            unnamed,
		forward("ip saddr @timed drop; fib saddr . iif oif missing drop"):                     unnamed,
		forward("meta length > 100 accept"):                                                   unnamed,
		forward("ip saddr 10.0.0.9 limit rate 5/second"):                                      named,
		forward("udp dport 443 log; tcp dport != 443 log; tcp dport 1-100 log"):               named,
		forward("tcp dport { 1-442, 444-500 } jump slow"):                                     named,
		forward("tcp dport vmap { 443 : accept, 80 : jump slow }"):                            named,
		forward("iifname out jump slow; ip6 saddr ::1 log"):                                   named,
		forward("ip daddr 203.0.113.7 log"):                                                   named,
		forward("ip saddr 10.0.0.0/24 limit rate 5/second accept"):                            kept,
		forward("ip daddr 198.51.100.7 log"):                                                  kept,
		forward("tcp dport { 1-400, 440-450 } jump slow"):                                     kept,
		forward("iifname vmap { in : goto slow }"):                                            kept,
		forward("meta length > 100 drop"):                                                     kept,
		forward("meta length > 100 jump lossy"):                                               kept,
		forward("policy drop; meta length < 100 accept"):                                      kept,
		forward("policy drop; ip saddr @timed accept"):                                        kept,
		forward("ct state new add @filled { ip saddr }; ip saddr @filled drop"):               kept,
		forward("ct mark 1 drop"):                                                             kept,
		forward("tcp flags psh drop"):                                                         kept,
		forward("ip dscp set 4"):                                                              kept,
		forward("meta mark set ct mark"):                                                      kept,
		forward("quota over 5 mbytes drop"):                                                   kept,
		forward("meta hour 10:00-11:00 drop"):                                                 kept,
		hook("nat hook postrouting priority 100", "log masquerade"):                           unnamed,
		hook("filter hook input priority 0", "log"):                                           unnamed,
		hook("filter hook prerouting priority -150", "ip daddr 198.51.100.7 log"):             named,
		hook("filter hook prerouting priority -150", "ip daddr 203.0.113.7 log"):              kept,
		hook("filter hook prerouting priority -300", "ct state established accept; log"):      kept,
		hook("filter hook postrouting priority 200", "ip saddr 10.0.0.2 log"):                 named,
		hook("filter hook postrouting priority 200", "ip saddr 192.0.2.1 log"):                kept,
		hook("filter hook postrouting priority 2147483647", "tcp dport 443 drop"):             kept,
	}
	for _, program := range []string{"iptables-nft", "iptables-legacy"} {
		for rules, want := range map[string]int{
			"-m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT; $A -j LOG":                  unnamed,
			"-m state --state NEW -j LOG; $A -p icmp -j LOG; $A -i other -j LOG; $A -f -j LOG": unnamed,
			"-p tcp --syn -j TCPMSS --clamp-mss-to-pmtu; $A -s 10.0.0.1 -j REJECT; $A":         unnamed,
			"-p tcp -m multiport --dports 22,80:90 -j slow; $A ! -s 10.0.0.0/8 -j slow":        named,
			"-p udp --dport 443 -j slow; $A -i in -o out -j RETURN; $A -j slow":                named,
			"-p tcp -m multiport --dports 22,400:500 -j slow":                                  kept,
			"-i i+ -p tcp --sport 1024: -m comment --comment x -g slow":                        kept,
			"-m conntrack ! --ctstate NEW -m length --length 100: -j DROP":                     kept,
		} {
			cases[`A="`+program+` -w -A FORWARD"; `+program+" -w -N slow; "+program+" -w -A slow -m limit -j RETURN; $A "+rules] = want
		}
	}
	lab, ports := labtest.New(t), []Interface{{10, "in"}, {11, "out"}}
	stream := Stream{
		Protocol: unix.IPPROTO_TCP, In: ports[0], Out: ports[1],
		Before: Ends{netip.MustParseAddrPort("10.0.0.2:5000"), netip.MustParseAddrPort("203.0.113.7:443")},
		After:  Ends{netip.MustParseAddrPort("192.0.2.1:6000"), netip.MustParseAddrPort("198.51.100.7:443")},
	}
	for script, want := range cases {
		node := labtest.Node(t, lab, "firewall")
		labtest.Run(t, node, "sh", "-ec", script)
		var judge *Judge
		labtest.Check(t, node.Do(func() (err error) {
			var f Firewall
			if _, err = f.Changed(); err == nil {
				judge, err = f.Judge(ports)
			}
			return err
		}))
		if keeps := judge.Keeps(stream); keeps != (want == kept) || (len(judge.Keeping) > 0) != (want != unnamed) {
			t.Errorf("%s\nkeeps the stream: %t, and names %q", script, keeps, judge.Keeping)
		}
	}
}
