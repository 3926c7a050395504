package dataplane

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"

	"carom/bpf"
	"carom/dataplane/internal/shortcut"
	"carom/fib"
	"carom/fib/direct"
	"carom/fib/fibtest"
	"carom/internal/tables/tablegen"
	"carom/internal/traffic/checksum"
)

// kernelRig runs frames through the shortcut's programs, in the kernel. They
// have no socket, so what they leave to the workers comes back as XDP_PASS.
type kernelRig struct {
	*shortcutState
	programs [2]*ebpf.Program // of edge and core
}

// BesideVeth runs a function in a new namespace, whose interfaces have the
// indices of testState's ports.
var BesideVeth func(testing.TB, func() error)

func newKernelRig(t testing.TB, s *State) *kernelRig {
	k := &kernelRig{shortcutState: &shortcutState{salt: loopbackSalt, from: [maxPorts]bool{edge: true, core: true}}}
	t.Cleanup(k.close)
	BesideVeth(t, func() (err error) {
		if k.kernel, err = shortcut.Open(); err != nil {
			return err
		}
		plain, err := bpf.Attach(2)
		if err != nil {
			return err
		}
		t.Cleanup(plain.Close)
		errLoaded := errors.New("loaded, and not to be attached")
		for slot := range k.programs {
			err := plain.Replace(func(maps map[string]*ebpf.Map) (_ *ebpf.Program, err error) {
				if k.programs[slot], err = k.kernel.Program(maps, uint8(slot), 0); err != nil {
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
	})
	k.publish(s)
	return k
}

func must(t testing.TB, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

func (k *kernelRig) publish(s *State) {
	on := *s
	on.Shortcut = true
	k.change(func() {
		k.snapshot = compile(&on, map[string]uint8{"p0": 0, "p1": 1, "p2": 2})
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
func (k *kernelRig) agrees(t testing.TB, slow *rig, port int, frame []byte) bool {
	if len(frame) < ethLen || len(frame) > 1700 {
		return false
	}
	got := k.run(t, port, frame)
	if got != nil {
		slow.t, slow.p.slowOnly = t, true
		if want := slow.pass(port, frame); len(want) != 1 || !bytes.Equal(got, want[0]) {
			t.Fatalf("port %d:\n  in %x\n got %x\nwant %x", port, frame, got, want)
		}
	}
	return got != nil
}

// hostFrame is randomFrame with what hosts and links do to a frame: other
// protocols, unfinished checksums and padding.
func hostFrame(rng *rand.Rand) []byte {
	frame := randomFrame(rng)
	if len(frame) < ethLen+ipv6Len+8 {
		return append(frame, make([]byte, rng.IntN(20))...)
	}
	ip, protocol := frame[ethLen:], []uint8{protoUDP, protoUDP, protoTCP, protoSCTP, protoICMP, protoFragment}[rng.IntN(6)]
	addrs, at := ip[8:40], ipv6Len
	if ip[0] == 0x45 {
		ip = ip[:len(ip)-rng.IntN(8)]
		addrs, at, ip[9] = ip[12:20], ipv4Len, protocol
		be.PutUint16(ip[2:], uint16(len(ip)))
		checksum.SetIPv4(ip)
	} else if ip[6] == protoUDP {
		ip = ip[:max(len(ip)-rng.IntN(70), ipv6Len)]
		be.PutUint16(ip[4:], uint16(len(ip)-ipv6Len))
		ip[6] = protocol
	}
	for i := at; i < len(ip); i++ {
		ip[i] = byte(rng.Uint32())
	}
	if field := at + map[uint8]int{protoUDP: 6, protoTCP: 16, protoSCTP: 8}[protocol]; field+4 <= len(ip) && rng.IntN(2) == 0 {
		if be.PutUint16(ip[field:], checksum.Pseudo(addrs, protocol, len(ip)-at)); protocol == protoSCTP {
			clear(ip[field:][:4])
		}
	}
	return frame
}

func TestShortcutAgreesWithSlowPath(t *testing.T) {
	s, rng := testState(t), rand.New(rand.NewPCG(3, 3))
	k, slow, taken := newKernelRig(t, s), newRig(t, s), 0
	for range 60000 {
		if k.agrees(t, slow, rng.IntN(2), hostFrame(rng)) {
			taken++
		}
	}
	got, want := newCounters(), slow.Counters()
	k.count(&got)
	finished := want.Events["checksum_finished"]
	if taken < 5000 || finished < 500 || got.Received != uint64(taken) || got.Events["checksum_finished"] != finished ||
		k.tally(edge).Received.Bytes != slow.p.counters.ports[edge].rxBytes.load() {
		t.Errorf("%d took the shortcut, which counted %+v, and the slow path %+v", taken, got, want)
	}
}

func FuzzShortcut(f *testing.F) {
	s, rng := testState(f), rand.New(rand.NewPCG(4, 4))
	k, slow := newKernelRig(f, s), newRig(f, s)
	for range 100 {
		f.Add(hostFrame(rng))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		k.agrees(t, slow, edge, frame)
		if ip := slices.Clone(frame); len(ip) >= ethLen+ipv4Len && ip[ethLen] == 0x45 {
			checksum.SetIPv4(ip[ethLen:])
			k.agrees(t, slow, edge, ip)
		}
	})
}

func sourceFor(to netip.Addr) netip.Addr {
	if to.Is4() {
		return addr("10.1.0.7")
	}
	return addr("2001:db8:1::7")
}

func TestWhatTakesTheShortcut(t *testing.T) {
	s := testState(t)
	k := newKernelRig(t, s)
	takes := func(to string, size int) bool {
		return k.run(t, core, udp(sourceFor(addr(to)), addr(to), 1, size, nil)) != nil
	}
	// A gateway, ECMP, a resolved host, and a port with a small MTU.
	for group := range 13 {
		for _, to := range []string{fmt.Sprintf("10.%d.0.1", group), fmt.Sprintf("2001:db8:%d::1", group)} {
			if want := group >= 1 && group <= 5; takes(to, 0) != want {
				t.Errorf("%s: want %v", to, want)
			}
		}
	}
	if used := k.usedHosts(); len(used) != 2 || !slices.Contains(used, NextHop{2, addr("10.4.0.1")}) || len(k.usedHosts()) != 0 {
		t.Errorf("used hosts: %v", used)
	}
	if takes("10.4.0.2", 0) || !takes("10.5.0.1", 1300-28) || takes("10.5.0.1", 1300-27) {
		t.Error("an unresolved host took it, or the MTU is off")
	}
	for name, stop := range map[string]func(){
		"a tap":          func() { k.change(func() { k.paused = true }) },
		"balancing":      func() { k.publish(withFabric(s, 0, false)) },
		"a closed input": func() { k.change(func() { k.from[core] = false }) },
		"another table": func() {
			other := testState(t)
			other.Shortcut = true
			k.change(func() { k.snapshot = compile(other, map[string]uint8{"p0": 0, "p1": 1, "p2": 2}) })
		},
	} {
		k.paused, k.from[core] = false, true
		if k.publish(s); !takes("10.5.0.1", 0) || !takes("10.1.0.1", 0) {
			t.Errorf("it did not come back before %s", name)
		}
		if stop(); takes("10.2.0.1", 0) {
			t.Errorf("a packet took it despite %s", name)
		}
	}
	k.paused, k.from[core] = false, true
	k.publish(s)
	if k.kernel.Forbid(2); takes("10.2.0.1", 0) || !takes("10.5.0.1", 0) {
		t.Error("forbidding an output did not stop just that one")
	}
}

// gatewayState has a gateway for each of so many groups, whose MAC address is the group.
func gatewayState(t *testing.T, groups int) *State {
	table, err := direct.New(fib.Options{})
	must(t, err)
	t.Cleanup(table.Close)
	s := &State{Table: table, Ports: testState(t).Ports, Groups: []Group{{}}, Neighbors: map[NextHop]MAC{}}
	for id := 1; id <= groups; id++ {
		via := NextHop{2, fib.Addr4(100<<24 + id).Addr()}
		s.Groups, s.Neighbors[via] = append(s.Groups, Group{NextHops: []NextHop{via}}), MAC{byte(id >> 8), byte(id)}
	}
	return s
}

func (k *kernelRig) groupOf(t testing.TB, to netip.Addr) fib.Group {
	if out := k.run(t, core, udp(sourceFor(to), to, 1, 0, nil)); out != nil {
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
				must(t, s.Table.Insert(p, group))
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
	k, stop, done := newKernelRig(t, testState(t)), atomic.Bool{}, make(chan struct{})
	right := slices.Clone(k.kernel.Hosts())
	wrong := slices.Clone(right)
	for i := range wrong {
		wrong[i].MACs[0] = 0xffff
	}
	go func() {
		defer close(done)
		for !stop.Load() {
			k.kernel.Publish(func(b *shortcut.Bank) {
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
