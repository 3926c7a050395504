package shortcut

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"carom/bpf"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/fib"
	"carom/fib/direct"
	"carom/fib/fibtest"
	"carom/internal/api/planeview"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/tables/tablegen"
	"carom/internal/traffic/abi"
)

var (
	addr = netip.MustParseAddr
	be   = binary.BigEndian
)

// kernelRig runs frames through the shortcut's programs, in the kernel. They
// have no socket, so what they leave to the workers comes back as XDP_PASS.
type kernelRig struct {
	*Mirror
	// plain has the rules of both.
	plain    *bpf.Program
	node     *lab.Node
	programs [2]*ebpf.Program // of edge and core
	bounces  pipeline.Bounces
}

func newKernelRig(t testing.TB, s *pipeline.State) *kernelRig {
	k := &kernelRig{Mirror: &Mirror{salt: pipeline.LoopbackSalt, ledger: pipeline.NewLedger(nil), from: [pipeline.MaxPorts]bool{planetest.Edge: true, planetest.Core: true}}, bounces: pipeline.Bounces{Workers: 1}}
	t.Cleanup(k.Close)
	// Its interfaces have the indices of the state's ports.
	node := labtest.Node(t, labtest.New(t), "router")
	k.node = node
	labtest.Check(t, node.Netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "a"}, PeerName: "b"}))
	labtest.Check(t, node.Do(func() (err error) {
		if k.kernel, err = openKernel(); err != nil {
			return err
		}
		plain, err := bpf.Attach(2)
		if err != nil {
			return err
		}
		t.Cleanup(plain.Close)
		k.plain = plain
		errLoaded := errors.New("loaded, and not to be attached")
		for slot := range k.programs {
			err := plain.Replace(func(maps map[string]*ebpf.Map) (_ *ebpf.Program, err error) {
				if k.programs[slot], err = k.kernel.Program(maps, Port{Slot: uint16(slot)}); err != nil {
					return nil, err
				}
				t.Cleanup(func() { _ = k.programs[slot].Close() })
				return nil, errLoaded
			})
			if !errors.Is(err, errLoaded) {
				return err
			}
		}
		return errors.Join(k.kernel.Allow(1, 0), k.kernel.Allow(2, 1), k.kernel.Allow(3, 2))
	}))
	k.publish(s)
	return k
}

func (k *kernelRig) publish(s *pipeline.State) {
	on := *s
	on.Shortcut = true
	slots := map[string]uint16{}
	for i, port := range s.Ports {
		slots[port.Name] = uint16(i)
	}
	k.change(func() {
		k.snapshot = pipeline.Compile(&on, slots, pipeline.Exceptions{})
		k.bounces.Attach(k.snapshot)
		k.copyTable()
	})
}

// run returns the frame that the shortcut sends, or nil.
func (k *kernelRig) run(t testing.TB, port int, frame []byte) []byte {
	const pass, redirect = 2, 4
	verdict, out, err := k.programs[port].Test(frame)
	if err != nil || verdict != redirect && (verdict != pass || !bytes.Equal(out, frame)) {
		t.Fatalf("verdict %d, %v:\n in %x\nout %x", verdict, err, frame, out)
	}
	if verdict == pass {
		return nil
	}
	return out
}

// agrees checks a frame against the slow path, and reports whether it took the shortcut.
func (k *kernelRig) agrees(t testing.TB, slow *planetest.Rig, port int, frame []byte) bool {
	if len(frame) < packet.EthLen || len(frame) > 1700 {
		return false
	}
	got := k.run(t, port, frame)
	if got != nil {
		slow.T, slow.P.SlowOnly = t, true
		if want := slow.Pass(port, frame); len(want) != 1 || !bytes.Equal(got, want[0]) {
			t.Fatalf("port %d:\n  in %x\n got %x\nwant %x", port, frame, got, want)
		}
	}
	return got != nil
}

func sourceFor(to netip.Addr) netip.Addr {
	if to.Is4() {
		return addr("10.1.0.7")
	}
	return addr("2001:db8:1::7")
}

func TestWhatTakesTheShortcut(t *testing.T) {
	s := planetest.State(t)
	k := newKernelRig(t, s)
	takes := func(to string, size int) bool {
		return k.run(t, planetest.Core, planetest.UDP(sourceFor(addr(to)), addr(to), 1, size, nil)) != nil
	}
	// A gateway, ECMP, a resolved host, and a port with a small MTU.
	for group := range 16 {
		for _, to := range []string{fmt.Sprintf("10.%d.0.1", group), fmt.Sprintf("2001:db8:%d::1", group)} {
			if want := group >= 1 && group <= 5 || group == 12; takes(to, 0) != want {
				t.Errorf("%s: want %v", to, want)
			}
		}
	}
	if used := k.UsedHosts(); len(used) != 2 || !slices.Contains(used, planetest.Via(2, "10.4.0.1")) || len(k.UsedHosts()) != 0 {
		t.Errorf("used hosts: %v", used)
	}
	if takes("10.4.0.2", 0) || !takes("10.5.0.1", 1290-28) || takes("10.5.0.1", 1290-27) {
		t.Error("an unresolved host took it, or the MTU is off")
	}
	for name, stop := range map[string]func(){
		"too many taps": func() { k.SetTaps(slices.Repeat([]*pipeline.Tap{{Filter: planeview.Filter{Port: 7}}}, abi.Taps+1)) },
		"a translator without endpoints": func() {
			translated := *s
			translated.Translator = noTranslation{}
			k.publish(&translated)
		},
		"a claim": func() {
			claimed := *s
			claimed.Claims = []pipeline.Claim{{Source: netip.MustParsePrefix("0.0.0.0/0"), Destination: netip.MustParsePrefix("10.2.0.0/16")}}
			k.publish(&claimed)
		},
		"a closed input": func() { k.change(func() { k.from[planetest.Core] = false }) },
		"another table": func() {
			other := planetest.State(t)
			other.Shortcut = true
			k.change(func() {
				k.snapshot = pipeline.Compile(other, map[string]uint16{"p0": 0, "p1": 1, "p2": 2}, pipeline.Exceptions{})
			})
		},
	} {
		k.taps, k.from[planetest.Core] = nil, true
		if k.publish(s); !takes("10.5.0.1", 0) || !takes("10.1.0.1", 0) {
			t.Errorf("it did not come back before %s", name)
		}
		if stop(); takes("10.2.0.1", 0) {
			t.Errorf("a packet took it despite %s", name)
		}
	}
	k.taps, k.from[planetest.Core] = nil, true
	k.publish(s)
	if k.kernel.Forbid(2); takes("10.2.0.1", 0) || !takes("10.5.0.1", 0) {
		t.Error("forbidding an output did not stop just that one")
	}
}

// gatewayState has a gateway for each of so many groups, whose MAC address is the group.
func gatewayState(t *testing.T, groups int) *pipeline.State {
	table, err := direct.New(fib.Options{})
	labtest.Check(t, err)
	t.Cleanup(table.Close)
	s := &pipeline.State{Table: table, Ports: planetest.State(t).Ports, Groups: []pipeline.Group{{}}, Neighbors: map[pipeline.NextHop]pipeline.MAC{}}
	for id := 1; id <= groups; id++ {
		via := pipeline.NextHop{Ifindex: 2, Addr: fib.Addr4(100<<24 + id).Addr()}
		s.Groups, s.Neighbors[via] = append(s.Groups, pipeline.Group{NextHops: []pipeline.NextHop{via}}), pipeline.MAC{byte(id >> 8), byte(id)}
	}
	return s
}

func (k *kernelRig) groupOf(t testing.TB, to netip.Addr) fib.Group {
	if out := k.run(t, planetest.Core, planetest.UDP(sourceFor(to), to, 1, 0, nil)); out != nil {
		return fib.Group(be.Uint16(out))
	}
	return fib.NoRoute
}

// The copy grows several times, and has nodes of every kind.
func TestShortcutFollowsTheTable(t *testing.T) {
	const groups = 1000
	s, rng, oracle := gatewayState(t, groups), rand.New(rand.NewPCG(5, 5)), fibtest.Oracle{}
	k, prefixes := newKernelRig(t, s), slices.DeleteFunc(tablegen.Generate(1, 8000, 8000), func(p netip.Prefix) bool { return !tablegen.Routable(p) })
	for _, a := range tablegen.Probes(2, prefixes, 4000) {
		prefixes = append(prefixes, netip.PrefixFrom(a, a.BitLen()-rng.IntN(a.BitLen()/2)).Masked())
	}
	for round := range 3 {
		for _, p := range prefixes {
			if group := fib.Group(1 + rng.IntN(groups>>(4-2*round))); round > 0 && rng.IntN(2) == 0 {
				s.Table.Delete(p)
				delete(oracle, p)
			} else {
				labtest.Check(t, s.Table.Insert(p, group))
				oracle[p] = group
			}
		}
		for _, a := range tablegen.Probes(uint64(round), prefixes, 5000) {
			if got, want := k.groupOf(t, a), oracle.Lookup(a); got != want {
				t.Fatalf("round %d: %s has group %d, want %d", round, a, got, want)
			}
		}
	}
}

// A bank is written as soon as it is no longer current, while programs may still be in it.
func TestShortcutNeverUsesAHalfWrittenBank(t *testing.T) {
	k, stop, done := newKernelRig(t, planetest.State(t)), atomic.Bool{}, make(chan struct{})
	right := slices.Clone(k.kernel.Hosts())
	wrong := slices.Clone(right)
	for i := range wrong {
		wrong[i].MACs[0] = 0xffff
	}
	go func() {
		defer close(done)
		for !stop.Load() {
			k.kernel.Publish(func(b *Bank) {
				copy(b.SetHosts(len(wrong)), wrong)
				k.fill(b)
			})
		}
	}()
	defer func() { stop.Store(true); <-done }()
	answers := map[fib.Group]int{}
	for range 100000 {
		answers[k.groupOf(t, addr("10.4.0.1"))]++
	}
	// It may give up, and leave a packet to the worker.
	if answers[4<<8] == 0 || answers[4<<8]+answers[fib.NoRoute] != 100000 {
		t.Errorf("the first two bytes of the frames: %v", answers)
	}
}
