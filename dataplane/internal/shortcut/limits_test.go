package shortcut

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/fib"
	"carom/internal/lab/labtest"
	"carom/internal/traffic/abi"
)

// The table of hosts is at its fullest, where some lie far from their places.
func TestEveryHostTakesTheShortcut(t *testing.T) {
	s, rng := gatewayState(t, 0), rand.New(rand.NewPCG(1, 1))
	s.Groups = append(s.Groups, pipeline.Group{NextHops: []pipeline.NextHop{{Ifindex: 2}}})
	labtest.Check(t, s.Table.Insert(netip.MustParsePrefix("100.0.0.0/8"), 1))
	k := newKernelRig(t, s)
	for range 4 {
		for clear(s.Neighbors); len(s.Neighbors) < abi.Hosts/2-1; {
			id := rng.Uint32N(1 << 24)
			s.Neighbors[pipeline.NextHop{Ifindex: 2, Addr: fib.Addr4(100<<24 + id).Addr()}] = pipeline.MAC{byte(id >> 8), byte(id) | 1}
		}
		k.publish(s)
		for host, mac := range s.Neighbors {
			if got := k.groupOf(t, host.Addr); got != fib.Group(be.Uint16(mac[:])) {
				t.Errorf("a packet for %s went to host %d", host.Addr, got)
			}
		}
	}
	if why := k.Beyond(planetest.Edge); why != "" {
		t.Error(why)
	}
}

// Without the process, no worker makes up for these.
func TestWhatIsLeftToTheWorkersIsNamed(t *testing.T) {
	changed := func(change func(*pipeline.State)) *pipeline.State {
		s := gatewayState(t, 2)
		change(s)
		return s
	}
	k := newKernelRig(t, gatewayState(t, 2))
	for want, s := range map[string]*pipeline.State{
		"4096 neighbours": gatewayState(t, abi.Hosts/2),
		"16384 next hops": changed(func(s *pipeline.State) { s.Groups = append(s.Groups, slices.Repeat(s.Groups[1:], abi.Hops/2)...) }),
		"AODV":            changed(func(s *pipeline.State) { s.Groups[1].Watched = true }),
		"own MTU": changed(func(s *pipeline.State) {
			s.Groups[1] = pipeline.Group{NextHops: []pipeline.NextHop{{Ifindex: 2}}, MTU: 1300}
		}),
		"lsrr":     planetest.WithFabric(gatewayState(t, 2), 0, true),
		"two tags": changed(func(s *pipeline.State) { *s = *planetest.Stacked(s); s.Ports[1].MTU = 1500 }),
	} {
		k.dropTable()
		if k.publish(s); !strings.Contains(k.Beyond(planetest.Edge), want) {
			t.Errorf("want %q in %q", want, k.Beyond(planetest.Edge))
		}
	}
	k.dropTable()
	if k.publish(changed(func(s *pipeline.State) { s.Groups[1].Linux = true })); k.Beyond(planetest.Edge) != "" {
		t.Error(k.Beyond(planetest.Edge))
	}
}
