package shortcut

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"

	"carom/bpf"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/internal/lab/labtest"
	"carom/internal/traffic/checksum"
	"carom/internal/traffic/conntable"
)

// segment returns a frame whose checksums are computed from scratch.
func segment(t conntable.Tuple, flags uint8, size int) []byte {
	from, to := t.Source(), t.Destination()
	frame := planetest.UDP(from.Addr(), to.Addr(), 7, size, nil)
	ip := frame[packet.EthLen:]
	protocolAt, addrs, transport, sumAt := 6, ip[8:40], ip[packet.IPv6Len:], 6
	if !t.Is6() {
		protocolAt, addrs, transport = 9, ip[12:20], ip[packet.IPv4Len:]
	}
	ip[protocolAt] = t.Protocol()
	be.PutUint32(transport, uint32(from.Port())<<16|uint32(to.Port()))
	if t.Protocol() == packet.ProtoTCP {
		clear(transport[4:8])
		transport[13], sumAt = flags, 16
	}
	checksum.Set(transport, sumAt, checksum.Pseudo(addrs, t.Protocol(), len(transport)))
	if !t.Is6() {
		checksum.SetIPv4(ip)
	}
	return frame
}

// The oracle is a router without tracking, which is given the packet as it should leave.
func TestConnectionsLeaveAsTheirTranslationWould(t *testing.T) {
	const ack, fin = 0x10, 0x11
	plain, s := planetest.State(t), planetest.State(t)
	s.Ports[planetest.Edge].Tracked, s.Ports[planetest.Core].Tracked = true, true
	k := newKernelRig(t, s)
	table, err := conntable.NewShared(conntable.MinCapacity)
	labtest.Check(t, err)
	defer table.Close()
	s.Connections = table.Table
	labtest.Check(t, k.plain.SetRules(bpf.Rules{Connections: s.Connections, Ports: []bpf.Port{{Ignore4: true, Ignore6: true, Ifindex: 1}}}))
	oracle, worker, rng := planetest.NewRig(t, plain), planetest.NewRig(t, s), rand.New(rand.NewPCG(3, 5))
	var byWorker, byShortcut int
	for range 3000 {
		form, protocol := []string{"10.%d.0.%d", "2001:db8:%d::%d"}[rng.IntN(2)], []uint8{packet.ProtoTCP, packet.ProtoUDP}[rng.IntN(2)]
		end := func(route int) netip.AddrPort {
			return netip.AddrPortFrom(addr(fmt.Sprintf(form, route, 1+rng.IntN(2))), uint16(rng.Uint32()))
		}
		// These routes have one gateway, attached hosts, a gateway on another port, an unresolved one, a blackhole and an MTU.
		route, size := []int{2, 4, 5, 6, 7, 12}[rng.IntN(6)], []int{32, 33, 1400}[rng.IntN(3)]
		arriving, leaving := conntable.TupleOf(protocol, end(1), end(15)), conntable.TupleOf(protocol, end(16), end(route))
		r, in := table.Add(arriving, leaving.Inverse()), uint32(1+rng.IntN(8)/7)
		if r == nil {
			continue
		}
		r.SetWay(conntable.Original, conntable.Way{In: in, Out: 2})

		before := oracle.Counters().Forwarded
		want := oracle.Pass(planetest.Edge, segment(leaving, ack, size))
		if oracle.Counters().Forwarded == before || len(want) != 1 || route == 5 || in != 1 {
			want = nil
		}
		got := worker.Pass(planetest.Edge, segment(arriving, ack, size))
		if len(got) != len(want) || len(got) == 1 && !bytes.Equal(got[0], want[0]) || r.Used.Load() != (len(got) == 1) {
			t.Fatalf("route %d:\n got %x\nwant %x", route, got, want)
		}
		byWorker += len(got)
		if sent := k.run(t, planetest.Edge, segment(arriving, ack, size)); sent != nil {
			if byShortcut++; want == nil || !bytes.Equal(sent, want[0]) {
				t.Fatalf("route %d, in the shortcut:\n got %x\nwant %x", route, sent, want)
			}
		}
		if protocol != packet.ProtoTCP {
			continue
		}
		for _, flags := range []uint8{fin, ack} {
			frame := segment(arriving, flags, size)
			if k.run(t, planetest.Edge, frame) != nil || len(worker.Pass(planetest.Edge, frame)) > 0 {
				t.Fatalf("Linux did not get the packet with flags %#x at the end of a connection", flags)
			}
		}
	}
	if byWorker < 500 || byShortcut != byWorker {
		t.Errorf("the worker forwarded %d packets, and the shortcut %d", byWorker, byShortcut)
	}
}

func TestTrackedPortsGetNothingElse(t *testing.T) {
	s := planetest.State(t)
	s.Ports[planetest.Core].Tracked = true
	k, worker := newKernelRig(t, s), planetest.NewRig(t, s)
	for to, passes := range map[string]bool{"10.2.0.1": false, "10.4.0.1": false, "2001:db8:2::1": false, "10.5.0.1": true} {
		frame := planetest.UDP(sourceFor(addr(to)), addr(to), 7, 18, nil)
		if (k.run(t, planetest.Edge, frame) != nil) != passes || (len(worker.Pass(planetest.Edge, frame)) > 0) != passes {
			t.Errorf("to %s, want forwarded: %t", to, passes)
		}
	}
	if dropped := worker.Counters().Drops[pipeline.DropNotAPort.String()]; dropped != 1 {
		t.Errorf("%d packets were dropped, but Linux forwards all except the one of IPv6", dropped)
	}
}
