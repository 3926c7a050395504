package kernelimport

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"carom/control/internal/rib"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// host is a namespace with three links, and a mirror that gets its events.
type host struct {
	t    *testing.T
	node *lab.Node
	dir  string
	*mirror
	*subscription
}

func newHost(t *testing.T) *host {
	l := labtest.New(t)
	h := &host{t: t, node: labtest.Node(t, l, "router"), dir: l.Dir, mirror: newMirror(false)}
	for n := 1; n <= 3; n++ {
		h.ip(fmt.Sprintf("link add p%d up type veth peer name h%[1]d\nlink set h%[1]d up\n%s", n, addresses(n)))
	}
	ctx, cancel := context.WithCancel(context.Background())
	t.Cleanup(cancel)
	h.inside(func() (err error) { h.subscription, err = subscribe(ctx); return err })
	return h
}

func addresses(n int) string {
	return fmt.Sprintf("addr replace 198.18.%d.1/24 dev p%[1]d\naddr replace 2001:db8:%[1]d::1/64 dev p%[1]d nodad\n", n)
}

func (h *host) inside(f func() error) { labtest.Check(h.t, h.node.Do(f)) }

// ip runs commands, of which some may fail.
func (h *host) ip(commands string) {
	path := filepath.Join(h.dir, "batch")
	labtest.Check(h.t, os.WriteFile(path, []byte(commands), 0o600))
	_, _ = h.node.Run(h.t.Context(), "ip", "-force", "-batch", path)
}

func (h *host) takeEvents() {
	h.inside(func() error {
		for {
			select {
			case messages := <-h.events:
				for _, message := range messages {
					h.event(message)
				}
			case <-time.After(15 * time.Millisecond):
				h.followWays()
				return nil
			}
		}
	})
}

func (h *host) list() (l listing) {
	h.inside(func() error { l = list(false); return l.err })
	return l
}

func (m *mirror) finishReading(l listing) {
	for _, message := range l.messages {
		m.load(message)
	}
	m.endReading(l.skips6)
}

// view is what the RIB would get.
func (m *mirror) view() map[netip.Prefix]string {
	view := map[netip.Prefix]string{}
	for _, of := range []func(*route) *rib.Path{(*route).subnet, (*route).best} {
		for prefix, path := range m.all(of) {
			hops := map[string]bool{} // in any order, and a lone next hop has no weight
			for _, n := range path.NextHops {
				hops[fmt.Sprint(n.Addr, n.Ifindex)] = true
			}
			view[prefix] += fmt.Sprint(path.Action, path.Distance, hops)
		}
	}
	return view
}

// differences compares the mirror with a new one.
func (h *host) differences() (found []string) {
	fresh := newMirror(false)
	fresh.beginReading()
	fresh.finishReading(h.list())
	got, want := h.view(), fresh.view()
	either := maps.Clone(got)
	maps.Copy(either, want)
	for prefix := range either {
		if got[prefix] != want[prefix] {
			found = append(found, fmt.Sprintf("%v has %s, want %s", prefix, got[prefix], want[prefix]))
		}
	}
	return found
}

func randomChange(rng *rand.Rand) string {
	n, other, id := 1+rng.IntN(3), 1+rng.IntN(3), 1+rng.IntN(3)
	prefix, gateway := fmt.Sprintf("198.19.%d.0/24", rng.IntN(4)), "198.18.%d.2"
	if rng.IntN(2) == 0 {
		prefix, gateway = fmt.Sprintf("2001:db8:f%d::/48", rng.IntN(4)), "2001:db8:%d::2"
	}
	route := fmt.Sprintf("%s metric %d", prefix, 10+rng.IntN(2))
	verb := []string{"add", "replace", "append", "prepend", "del"}[rng.IntN(5)]
	changes := []string{
		fmt.Sprintf("route %s %s via "+gateway, verb, route, n),
		fmt.Sprintf("route %s %s via "+gateway, verb, route, n),
		fmt.Sprintf("route %s %s nexthop via "+gateway+" nexthop via "+gateway, verb, route, n, other),
		fmt.Sprintf("route %s blackhole %s", verb, route),
		fmt.Sprintf("route del %s", route),
		fmt.Sprintf("route %s 198.19.%d.0/24 nhid %d", verb, 8+rng.IntN(2), []int{id, 9}[rng.IntN(2)]),
		fmt.Sprintf("nexthop replace id %d via 198.18.%d.2 dev p%[2]d\nnexthop replace id 9 group 1/%d", id, n, 2+rng.IntN(2)),
		[]string{
			fmt.Sprintf("nexthop del id %d", id),
			fmt.Sprintf("link set p%d down\nlink set p%[1]d up\n%s", n, addresses(n)),
			fmt.Sprintf("addr flush dev p%d", n),
			fmt.Sprintf("link set p%d promisc on\nlink set p%[1]d promisc off", n),
			addresses(n),
		}[rng.IntN(5)],
	}
	return changes[rng.IntN(len(changes))] + "\n"
}

// Unless the mirror is in doubt, events alone must keep it right. A reading must end any doubt, whatever happens during it.
func TestMirrorEndsEqualToTheKernel(t *testing.T) {
	h, rng, certain := newHost(t), rand.New(rand.NewPCG(1, 1)), 0
	var history []string
	change := func() {
		history = append(history, randomChange(rng))
		h.ip(history[len(history)-1])
		h.takeEvents()
	}
	for range 200 {
		change()
		if !h.inDoubt {
			certain++
		}
		for disturbed := rng.IntN(2) == 0; h.inDoubt; disturbed = false {
			h.beginReading()
			l := h.list()
			if disturbed {
				change()
			}
			h.finishReading(l)
			h.takeEvents()
		}
		if found := h.differences(); found != nil {
			t.Fatalf("%q after\n%s", found, strings.Join(history[max(len(history)-12, 0):], ""))
		}
	}
	if certain < 100 {
		t.Errorf("only %d changes needed no reading", certain)
	}
}

func TestSilentRemovalsNeedNoReading(t *testing.T) {
	for _, removal := range []string{"link set p1 down", "link del p1", "addr flush dev p1", "link set h1 down", "nexthop del id 1"} {
		h := newHost(t)
		h.ip(`nexthop add id 1 via 198.18.1.2 dev p1
nexthop add id 2 via 198.18.2.2 dev p2
nexthop add id 9 group 1/2
route add 198.19.1.0/24 via 198.18.1.2
route add 198.19.1.0/24 via 198.18.3.2 metric 5
route add 198.19.2.0/24 nexthop via 198.18.1.2 nexthop via 198.18.2.2
route add 198.19.3.0/24 nhid 1
route add 198.19.4.0/24 nhid 9
route add 2001:db8:f1::/48 via 2001:db8:1::2
`)
		h.takeEvents()
		h.beginReading()
		h.finishReading(h.list())
		before := h.view()
		h.ip(removal + "\n")
		labtest.Eventually(t, 10*time.Second, func() error {
			h.takeEvents()
			if found := h.differences(); found != nil || maps.Equal(before, h.view()) {
				return fmt.Errorf("after %s: %q", removal, found)
			}
			return nil
		})
	}
}

// Linux skips routes in a listing of IPv6 when others go meanwhile.
func TestSkippedRoutesAreNotLost(t *testing.T) {
	h := newHost(t)
	batch := func(verb string, block, count int) (commands string) {
		var lines []string
		for i := range count {
			lines = append(lines, fmt.Sprintf("route %s 2001:db8:%x:%x::/64 via 2001:db8:1::2\n", verb, block, i))
		}
		return strings.Join(lines, "")
	}
	h.ip(batch("add", 0x100, 1500) + batch("add", 0x200, 8000))
	h.takeEvents()
	done := make(chan struct{})
	go func() {
		defer close(done)
		h.ip(batch("del", 0x100, 1500))
	}()
	for running := true; running; {
		select {
		case <-done:
			running = false
		default:
		}
		h.beginReading()
		h.finishReading(h.list())
		if h.routes.Size6() < 8000 {
			t.Fatalf("a reading has left %d routes", h.routes.Size6())
		}
		h.takeEvents()
	}
	if found := h.differences(); found != nil || h.inDoubt {
		t.Errorf("in doubt: %v; %.5q", h.inDoubt, found)
	}
}
