package routefile

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"carom/internal/lab/labtest"
)

// randomTable returns commands for `ip -batch`, and addresses to look up.
func randomTable(random *rand.Rand) (commands []string, probes []netip.Addr) {
	add := func(format string, args ...any) { commands = append(commands, fmt.Sprintf(format, args...)) }
	for i := 1; i <= 4; i++ {
		add("link add e%d up type veth peer name p%[1]d\nlink set p%[1]d up", i)
		add("address add 198.18.%d.1/24 dev e%[1]d\naddress add 2001:db8:%[1]d::1/64 dev e%[1]d nodad", i)
	}
	add("link set lo up\nnexthop add id 1 via 198.18.1.7 dev e1\nnexthop add id 2 via 198.18.2.7 dev e2\nnexthop add id 3 group 1,3/2")
	for n := range 240 {
		v6 := n%2 == 1
		addr, bits := netip.AddrFrom4([4]byte{10, byte(random.IntN(8) << 5), byte(random.IntN(2)), 1}), 8
		gateway := "198.18.%d.%d"
		if v6 {
			addr, bits = netip.MustParseAddr(fmt.Sprintf("2001:db9:%x:%x::1", random.IntN(8)<<13, random.IntN(2))), 32
			gateway = "2001:db8:%d::%d"
		}
		prefix := netip.PrefixFrom(addr, []int{0, bits, bits + 2, bits + 3, 2 * bits, 3 * bits, addr.BitLen()}[random.IntN(7)]).Masked()
		probes = append(probes, addr, addr.Next(), prefix.Addr().Prev())
		port := 1 + random.IntN(4)
		via := func(port int) string { return fmt.Sprintf("via "+gateway, port, 2+random.IntN(3)) }
		kind, rest := "", via(port)
		switch random.IntN(10) {
		case 0:
			kind, rest = []string{"blackhole", "unreachable", "prohibit", "throw"}[random.IntN(4)], ""
		case 1, 2:
			rest = fmt.Sprintf("nexthop %s weight 3 nexthop %s", via(port), via(port%4+1))
		case 3:
			rest = fmt.Sprint("dev e", port)
		case 4:
			rest = fmt.Sprint("via inet6 fe80::2 dev e", port)
		case 5:
			rest += " table 7"
		case 6:
			if rest += " mtu lock 1400 proto static"; !v6 {
				rest = fmt.Sprint("nhid ", 1+random.IntN(3))
			}
		}
		// IPv6 picks among equals by the neighbours' state, which no listing shows.
		metric := random.IntN(3)
		if v6 {
			metric = 1 + random.IntN(1000)*240 + n
		}
		add("route append %s %s metric %d %s", kind, prefix, metric, rest)
	}
	return commands, slices.DeleteFunc(probes, func(a netip.Addr) bool { return !a.IsValid() })
}

func TestListingsMeanWhatTheyMeanToLinux(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			node := labtest.Node(t, labtest.New(t), "r")
			sh := func(script string) string { return labtest.Run(t, node, "sh", "-c", script) }
			batch := func(lines []string) string {
				path := filepath.Join(t.TempDir(), "batch")
				labtest.Check(t, os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600))
				return path
			}
			commands, probes := randomTable(rand.New(rand.NewPCG(seed, 0)))
			sh(fmt.Sprintf("for f in 4 6; do echo %d >/proc/sys/net/ipv$f/conf/default/ignore_routes_with_linkdown; done; "+
				"echo 1 >/proc/sys/net/ipv6/conf/all/forwarding; ip -force -batch %s 2>/dev/null; ip link set p4 down", seed%2, batch(commands)))
			labtest.Eventually(t, 30e9, func() error {
				if out := sh("ip route show 198.18.4.0/24; ip -6 route show 2001:db8:4::/64"); strings.Count(out, "linkdown") != 2 {
					return fmt.Errorf("the link is still up: %s", out)
				}
				return nil
			})
			var questions []string
			for _, addr := range probes {
				questions = append(questions, addr.String())
			}
			slices.Sort(questions)
			questions = slices.Compact(questions)
			answers := strings.Split(strings.TrimSpace(sh("while read a; do ip -j route get $a 2>&1; done <"+batch(questions)+"; true")), "\n")
			if len(answers) != len(questions) {
				t.Fatalf("%d answers to %d questions", len(answers), len(questions))
			}
			for _, flags := range []string{"", "-d", "-o", "-d -o", "-d -N", "-c=always", "-j", "-j -d -p", "-j -N"} {
				for _, table := range []string{"", "table all"} {
					listing := sh(fmt.Sprintf("ip -4 %s route show %s; ip -6 %[1]s route show %[2]s", flags, table))
					routes, err := Read(strings.NewReader(listing), "ip "+flags, Options{})
					if err != nil || routes.Len() < 40 {
						t.Fatalf("%v\n%s", err, listing)
					}
					for i, question := range questions {
						if got := lookUp(routes, netip.MustParseAddr(question)); !agrees(got, answers[i]) {
							t.Fatalf("ip %s: %s leads to %v, and in Linux to %s\n%s", flags, question, got, answers[i], listing)
						}
					}
				}
			}
		})
	}
}

func lookUp(routes *Routes, addr netip.Addr) *Target {
	best, longest := &Target{Kind: Throw}, -1
	for prefix, target := range routes.All() {
		if prefix.Contains(addr) && prefix.Bits() >= longest {
			best, longest = target, prefix.Bits()
		}
	}
	return best
}

func agrees(target *Target, answer string) bool {
	var got []struct {
		Gateway, Dev string
		Via          struct{ Host string }
	}
	if json.Unmarshal([]byte(answer), &got) != nil {
		return target.Kind == Blackhole && strings.Contains(answer, "Invalid argument") ||
			target.Kind == Prohibit && strings.Contains(answer, "Permission denied") ||
			target.Kind == Throw && strings.Contains(answer, "Network is unreachable") ||
			target.Kind == Unreachable && strings.Contains(answer, "No route to host")
	}
	gateway, _ := netip.ParseAddr(got[0].Gateway + got[0].Via.Host)
	return slices.ContainsFunc(target.NextHops, func(n NextHop) bool {
		return n.Addr == gateway && (n.Interface == "" || n.Interface == got[0].Dev)
	})
}
