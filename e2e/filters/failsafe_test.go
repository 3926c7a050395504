package filters

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/traffic/checksum"
)

// A siege sends odd packets at a guarded port while the router goes through every
// state. Linux's forwarding is on, so whatever Carom lets slip arrives.
// Host 1 sends, host 2 is behind a port, and host 3 behind an interface that is none.
type siege struct {
	*Star
	rng *rand.Rand
	// frames lack their addresses. Each ends in its place in the list.
	frames [][]byte
	// accepted has the places of those that nftables lets through.
	accepted map[uint32]bool
	from     *Wire
	to       []*Wire
	// gateway is the MAC address that they are sent to.
	gateway atomic.Pointer[[]byte]
}

// oddFrame is a probe for the filters, often with an unusual source, destination, protocol or stack of tags.
func oddFrame(rng *rand.Rand, number int) []byte {
	ip, etherType := randomProbe(rng, number), []byte{0x86, 0xdd}
	if ip[0]>>4 == 4 {
		etherType = []byte{8, 0}
		// The router's own address, two broadcast addresses, another port's host, and a stranger.
		sources := [][]byte{{198, 18, 1, 1}, {198, 18, 1, 255}, {198, 18, 2, 255}, {198, 18, 2, 77}, {203, 0, 113, 1}}
		if rng.IntN(4) == 0 {
			copy(ip[12:], sources[rng.IntN(len(sources))])
		}
		if rng.IntN(8) == 0 {
			copy(ip[16:], []byte{198, 18, 3, 2})
		}
		if ip[9] == 47 {
			ip[9] = []byte{47, 33, 132, 136}[rng.IntN(4)]
		}
		checksum.Set(ip[:4*(ip[0]&15)], 10, 0)
	}
	var tags []byte
	for rng.IntN(3) == 0 {
		tags = append(tags, [][]byte{{0x81, 0, 0, 0}, {0x81, 0, 0xa0, 0}, {0x88, 0xa8, 0, 0}}[rng.IntN(3)]...)
	}
	return slices.Concat(tags, etherType, ip)
}

// randomGuards returns the same features for Carom, as its whole configuration, and for nftables' forward hook.
func (s *siege) randomGuards(mode dataplane.Mode) (config, nft string) {
	maybe := func() bool { return s.rng.IntN(2) == 0 }
	var top, tables, p1, p2 string
	chain := func(name, rules string) {
		nft += fmt.Sprintf("chain %s { type filter hook forward priority 0; %s\n}\n", name, rules)
	}
	if maybe() {
		rules, oracle := randomFilter(s.rng, "out")
		tables, p2 = tables+rules, `filter_out = "out"`
		chain("out", "oifname != p2 accept\n"+oracle)
	}
	if p2 == "" || s.rng.IntN(4) > 0 {
		rules, oracle := randomFilter(s.rng, "in")
		if maybe() {
			rules, oracle = strings.Replace(rules, "\n[[filter.rule]]", "\ndefault = \"drop\"\n[[filter.rule]]", 1), oracle+"drop"
		}
		tables, p1 = tables+rules, "filter_in = \"in\"\n"
		chain("in", oracle)
	}
	if maybe() {
		check, oracle := "strict", "fib saddr . iif oif missing drop"
		if maybe() {
			check, oracle = "loose", "fib saddr type unreachable drop"
		}
		p1 += fmt.Sprintf("urpf = %q", check)
		nft += fmt.Sprintf("chain urpf { type filter hook prerouting priority 0; ip saddr != 0.0.0.0 %s\n}\n", oracle)
	}
	if maybe() {
		top += "route = [{ prefix = \"198.19.6.0/24\", type = \"blackhole\" }, { prefix = \"2001:db8:f1:6::/64\", type = \"blackhole\" }]\n"
		chain("blackholes", "ip daddr 198.19.6.0/24 drop\nip6 daddr 2001:db8:f1:6::/64 drop")
	}
	if maybe() {
		top += "service = [{ address = \"198.19.99.1:9000\", protocol = \"udp\", backends = [\"198.18.2.2:9000\"] }]\nflows.capacity = 100\n"
	}
	if s.rng.IntN(4) == 0 {
		IP(s.T, s.R, "xfrm policy add dst 198.19.77.0/24 dir fwd action block")
	}
	if maybe() {
		IP(s.T, s.R, "link add vrrp up link p1 address 00:00:5e:00:01:07 type macvlan mode bridge")
	}
	// A neighbour that never comes keeps a restart in its hold.
	top += s.Embed(GoBGPGlobal(64500, 1)+GracefulNeighbor("198.18.2.9", 64502)) + "bgp.graceful_restart = true\n"
	if mode != dataplane.NFQueue {
		top += s.Nonstop("5m")
	}
	config = strings.Replace(s.Config(mode, top), "[[interface]]\nname = \"p3\"\n", "", 1)
	return Guarded(Guarded(config, "p1", p1), "p2", p2) + tables, nft
}

func (s *siege) addRoutes() {
	Batch(s.T, s.R, "route replace 198.19.0.0/16 via 198.18.2.2\nroute replace 2001:db8:f1::/48 via 2001:db8:2::2\n")
}

// during sends the frames round and round while something happens, and all of them once more. It returns those that arrived.
func (s *siege) during(happen func()) map[uint32]bool {
	arrived, over, done := map[uint32]bool{}, make(chan struct{}), make(chan struct{})
	collect := func() {
		for _, w := range s.to {
			for _, ip := range w.Drain() {
				if number := BE.Uint32(ip[len(ip)-4:]); int(number) < len(s.frames) && s.isProbe(ip, number) {
					arrived[number] = true
				}
			}
		}
	}
	go func() {
		defer close(done)
		for last, limit := false, time.Now().Add(4*Patience); !last && time.Now().Before(limit); {
			select {
			case <-over:
				last = true
			default:
			}
			for some := range slices.Chunk(s.frames, 10) {
				for _, frame := range some {
					_, _ = syscall.Write(s.from.Fd, slices.Concat(*s.gateway.Load(), s.from.Mac, frame)) // the link may be down
				}
				time.Sleep(2 * time.Millisecond)
				collect()
			}
		}
		time.Sleep(50 * time.Millisecond)
		collect()
	}()
	func() {
		defer func() { close(over); <-done }()
		happen()
	}()
	return arrived
}

// isProbe tells one from the hosts' and the router's own packets, by its TTL and the end of its payload.
func (s *siege) isProbe(ip []byte, number uint32) bool {
	frame := s.frames[number]
	forwarded := ip[0]>>4 == 4 && ip[8] < 64 || ip[0]>>4 == 6 && ip[7] < 64
	return forwarded && len(ip) <= len(frame) && string(ip[len(ip)-8:]) == string(frame[len(frame)-8:])
}

// holds wants nothing to arrive that nftables drops, while something happens. It returns how many did arrive.
func (s *siege) holds(state string, happen func()) int {
	s.T.Helper()
	arrived := s.during(happen)
	leaked := slices.DeleteFunc(slices.Sorted(maps.Keys(arrived)), func(number uint32) bool { return s.accepted[number] })
	if len(leaked) > 0 {
		s.T.Errorf("%s, %d packets passed that nftables drops, such as %x", state, len(leaked), s.frames[leaked[0]])
	}
	return len(arrived)
}

func newSiege(t *testing.T, mode dataplane.Mode, seed uint64) (s *siege, config string) {
	s = &siege{Star: NewStar(t, lab.End{}, lab.End{}, lab.End{}), rng: rand.New(rand.NewPCG(seed, uint64(len(mode))))}
	s.SetForwarding("1")
	s.addRoutes()
	for i := range 600 {
		s.frames = append(s.frames, oddFrame(s.rng, i))
	}
	s.gateway.Store(new(MACOf(t, s.R, "p1")))
	s.from, s.to = OpenWire(t, s.Hosts[1], "eth0"), []*Wire{OpenWire(t, s.Hosts[2], "eth0"), OpenWire(t, s.Hosts[3], "eth0")}
	for _, addr := range []string{Far[0], Far[1], "198.18.3.2"} {
		Reaches(t, s.R, addr)
	}
	config, nft := s.randomGuards(mode)
	rules := "table inet oracle {\nchain later { type filter hook forward priority -1; frag frag-off != 0 meta mark set 1; }\n" + nft + "}\n"
	Check(t, os.WriteFile(s.Dir+"/rules.nft", []byte(rules), 0o600))
	labtest.Run(t, s.R, "nft", "-f", s.Dir+"/rules.nft")
	s.accepted = s.during(func() { time.Sleep(300 * time.Millisecond) })
	labtest.Run(t, s.R, "nft", "flush", "ruleset")
	if open := s.during(func() {}); len(s.accepted) < 20 || len(open) < len(s.accepted)+20 {
		t.Fatalf("nftables passes %d packets, and Linux alone %d", len(s.accepted), len(open))
	}
	return s, config
}

// start holds the router up in its start, by a route file that is a pipe.
func (s *siege) start(config string) *Router {
	path := s.Dir + "/routes"
	Check(s.T, syscall.Mkfifo(path, 0o600))
	r := LaunchRouter(s.T, s.R, fmt.Sprintf("route_file = [{ path = %q }]\n%s", path, config))
	var pipe *os.File
	Eventually(s.T, func() (err error) {
		pipe, err = os.OpenFile(path, os.O_WRONLY|syscall.O_NONBLOCK, 0)
		return err
	})
	s.holds("while the router starts", func() {})
	s.holds("as it begins to forward", func() {
		_, err := pipe.WriteString("203.0.114.0/24 via 198.18.2.2\n")
		Check(s.T, err, pipe.Close(), r.AwaitReady(s.T.Context()))
	})
	Check(s.T, r.Reload(config))
	return r
}

// CAROM_SEEDS sets how many combinations of features each path is tried with.
func TestNoFilterEverOpens(t *testing.T) {
	seeds, _ := strconv.Atoi(cmp.Or(os.Getenv("CAROM_SEEDS"), "2"))
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		for seed := range uint64(seeds) {
			t.Run(fmt.Sprint(seed), func(t *testing.T) {
				s, config := newSiege(t, mode, seed)
				r := s.start(config)
				if arrived := s.holds("at rest", func() {}); arrived < len(s.accepted)/2 {
					t.Errorf("%d packets arrived, and through nftables %d", arrived, len(s.accepted))
				}
				s.changeLinks(r, config)
				if mode != dataplane.NFQueue {
					s.restart(r, config)
				}
			})
		}
	})
}

func (s *siege) changeLinks(r *Router, config string) {
	// A reload returns once the ports have followed the links.
	change := func(commands ...string) func() {
		return func() {
			for _, command := range commands {
				IP(s.T, s.R, command)
				time.Sleep(100 * time.Millisecond)
				Check(s.T, r.Reload(config))
			}
		}
	}
	type state struct {
		name   string
		happen func()
	}
	states := []state{
		{"as the link goes down and up", change("link set p1 down", "link set p1 up", "addr replace 2001:db8:1::1/64 dev p1 nodad")},
		{"as the frames grow", change("link set p1 mtu 2500", "link set p1 mtu 1500")},
		{"as the program is replaced", change("link set p1 mtu 4000", "link set p1 mtu 1500")},
		{"as the port moves to NFQUEUE and back", change("link set p1 mtu 9500", "link set p1 mtu 1500")},
		{"while the workers stall", func() {
			r.Signal(syscall.SIGSTOP)
			time.Sleep(200 * time.Millisecond)
			r.Signal(syscall.SIGCONT)
		}},
		{"under a trace", func() { r.CLI("trace", "--count", "20", "--duration", "300ms") }},
	}
	// With a macvlan on the link, Carom cannot know that a frame for another address is not for that.
	if _, err := s.R.Link("vrrp"); err != nil {
		states = append(states, state{"as the MAC address changes", func() {
			s.gateway.Store(&[]byte{2, 0, 0, 0, 7, 7})
			change("link set p1 address 02:00:00:00:07:07")()
		}})
	}
	s.rng.Shuffle(len(states), func(i, j int) { states[i], states[j] = states[j], states[i] })
	for _, state := range states[:4] {
		s.holds(state.name, state.happen)
	}
}

func (s *siege) restart(r *Router, config string) {
	s.holds("as the process dies", func() { r.Kill() })
	s.holds("during a restart", func() { r = StartRouter(s.T, s.R, config) })
	s.holds("as a blackhole is added in the hold", func() { r.CLI("route", "add", "198.19.200.0/24", "blackhole") })
	s.holds("as the process dies in the hold", func() { r.Kill() })
	s.holds("through a takeover", func() {
		withoutBGP := regexp.MustCompile(`(?m)^bgp\..*$`).ReplaceAllString(config, "")
		StartRouter(s.T, s.R, withoutBGP).AwaitTakeover()
	})
}
