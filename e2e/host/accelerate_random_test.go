package host

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// randomRule returns a command that changes a firewall, with nftables or either kind of iptables.
func randomRule(rng *rand.Rand) string {
	pick := func(choices ...string) string { return choices[rng.IntN(len(choices))] }
	host, port, protocol := 1+rng.IntN(3), 7000+rng.IntN(randomTalks), pick("udp", "udp", "tcp")
	if rng.IntN(3) == 0 {
		match := pick(fmt.Sprintf("-i p%d", host), fmt.Sprintf("-o p%d", host), fmt.Sprintf("--sport %d", port), fmt.Sprintf("--dport %d:%d", port, port+2))
		more := pick("", "", "-m conntrack --ctstate ESTABLISHED", "-m length --length 100:2000", "-m limit --limit 1/hour --limit-burst 1")
		program := pick("iptables", "ip6tables") + pick("-legacy", "-nft")
		if strings.Contains(more, "limit") {
			return fmt.Sprintf("%s -w -I FORWARD -p %s %s -m length --length 1000:2000 %s -j ACCEPT", program, protocol, match, more)
		}
		return fmt.Sprintf("%s -w -I FORWARD -p %s %s %s -j %s", program, protocol, match, more, pick("DROP", "ACCEPT"))
	}
	match := pick(
		fmt.Sprintf("iifname p%d oifname != p%d", host, 1+rng.IntN(3)), fmt.Sprintf("ip saddr 198.18.%d.0/24", host),
		fmt.Sprintf("ip6 daddr 2001:db8:%d::2", host), fmt.Sprintf("th sport %d", port), fmt.Sprintf("th dport { %d, %d-%d }", port, port+2, port+3))
	return fmt.Sprintf("nft 'insert rule inet drawn %s meta l4proto %s %s %s'", pick("before", "forward", "forward", "after"), protocol, match,
		pick("drop", "accept", "ct direction reply drop", "meta length > 100 drop", "meta length < 100 accept", "ct state established drop", "counter"))
}

// randomNAT returns the rules that translate some of the talks.
func randomNAT(rng *rand.Rand) (rules string) {
	for port := 7000; port < 7000+randomTalks; port++ {
		switch match := fmt.Sprintf("meta l4proto { tcp, udp } th dport %d", port); rng.IntN(4) {
		case 0:
			rules += fmt.Sprintf("add rule inet drawn out %s masquerade\n", match)
		case 1:
			rules += fmt.Sprintf("add rule inet drawn out %s masquerade to :%d\n", match, port+1000)
		}
	}
	return rules
}

const randomTalks = 12

// randomGateway has talks between its hosts, which start before there are any rules against them.
type randomGateway struct {
	*Star
	talks []Talk
}

func newRandomGateway(t *testing.T, seed uint64, start func(*Star)) randomGateway {
	rng := rand.New(rand.NewPCG(seed, 35))
	g := randomGateway{Star: NewStar(t, lab.End{}, lab.End{}, lab.End{})}
	g.SetForwarding("1")
	g.Nft(`table inet drawn {
		chain before { type filter hook prerouting priority -150; }
		chain forward { type filter hook forward priority 0; ct state invalid drop; }
		chain after { type filter hook postrouting priority 200; }
		chain in { type nat hook prerouting priority -100; meta l4proto { tcp, udp } ip daddr 198.18.9.9 dnat ip to 198.18.3.2; }
		chain out { type nat hook postrouting priority 100; }
	}
	` + randomNAT(rng))
	start(g.Star)
	for i := range randomTalks {
		from, step, protocol := 1+rng.IntN(3), 1+rng.IntN(2), []string{"udp", "udp", "tcp"}[i%3]
		server := 1 + (from-1+step)%3
		addrs := []string{fmt.Sprintf("198.18.%d.2", server), fmt.Sprintf("2001:db8:%d::2", server)}
		if server == 3 {
			addrs = append(addrs, "198.18.9.9")
		}
		g.talks = append(g.talks, g.OpenTalk(protocol, from, server, net.JoinHostPort(addrs[rng.IntN(len(addrs))], strconv.Itoa(7000+i)), 7000+i))
	}
	return g
}

// fates says of each talk what gets through. Short messages come first, so that Carom takes over all that it may.
func (g randomGateway) fates() string {
	fates := make([]string, len(g.talks))
	var all sync.WaitGroup
	for i, c := range g.talks {
		all.Go(func() {
			const wait = 150 * time.Millisecond
			fates[i] = fmt.Sprint(i, " ", c.Client.RemoteAddr().Network(), ":")
			for _, ends := range [][2]net.Conn{{c.Client, c.Server}, {c.Server, c.Client}} {
				short := Carries(ends[0], ends[1], wait)
				time.Sleep(30 * time.Millisecond)
				fates[i] += fmt.Sprint(" ", short)
				// TCP would repeat a long message for ever, and stall the short ones behind it.
				if _, isTCP := ends[0].(*net.TCPConn); !isTCP {
					fates[i] += fmt.Sprint(" ", Carries(padded{ends[0]}, ends[1], wait))
				}
			}
		})
	}
	all.Wait()
	return strings.Join(fates, "\n")
}

// padded makes each datagram long. A reader sees only its start.
type padded struct{ net.Conn }

func (p padded) Write(b []byte) (int, error) {
	return p.Conn.Write(slices.Concat(b, make([]byte, 400)))
}

func TestRandomFirewallsFareAsInLinux(t *testing.T) {
	seeds, _ := strconv.Atoi(cmp.Or(os.Getenv("CAROM_SEEDS"), "1"))
	eachXDPPath(t, func(t *testing.T, mode dataplane.Mode) {
		for seed := range uint64(seeds) {
			if seed *= 2; mode == ViaShortcut {
				seed++
			}
			t.Run(fmt.Sprint(seed), func(t *testing.T) { compareFirewalls(t, mode, seed) })
		}
	})
}

func compareFirewalls(t *testing.T, mode dataplane.Mode, seed uint64) {
	var r *Router
	linux := newRandomGateway(t, seed, func(*Star) {})
	carom := newRandomGateway(t, seed, func(s *Star) { r = s.Start(mode, Accelerating) })
	for _, c := range carom.talks {
		r.AwaitTaken(c)
	}
	for _, c := range linux.talks {
		c.Exchange(1)
	}
	rng, script := rand.New(rand.NewPCG(seed, 36)), ""
	for range 3 {
		changes := strings.Join([]string{randomRule(rng), randomRule(rng), randomRule(rng)}, "\n")
		script += changes + "\n"
		for _, g := range []randomGateway{linux, carom} {
			labtest.Run(t, g.R, "sh", "-ec", changes)
		}
		// Twice in a row, because Linux has all packets just after a change.
		for agreed := 0; agreed < 2; agreed++ {
			Eventually(t, func() error {
				var want string
				var oracle sync.WaitGroup
				oracle.Go(func() { want = linux.fates() })
				got := carom.fates()
				oracle.Wait()
				if !sameFates(got, want) {
					agreed = 0
				}
				return Expect(sameFates(got, want), "Carom:\n%s\nLinux:\n%s\nafter:\n%s%s", got, want, script, r.CLI("show", "connections"))
			})
		}
	}
}

// sameFates allows for TCP, which takes a time of its own to recover once it is let through again.
func sameFates(got, want string) bool {
	wanted := strings.Split(want, "\n")
	for i, line := range strings.Split(got, "\n") {
		stalled := strings.Contains(line, "tcp: false false") || strings.Contains(wanted[i], "tcp: false false")
		if line != wanted[i] && (!stalled || strings.Contains(line, "true true")) {
			return false
		}
	}
	return true
}
