package afxdp

import (
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"

	"carom/bpf"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/internal/lab/labtest"
	"carom/internal/linux/hugemem"
	"carom/internal/linux/xsk"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/filter"
)

// programWithSocket returns a port's program that has a socket to redirect to.
func programWithSocket(t *testing.T) (program *bpf.Program) {
	node := labtest.Node(t, labtest.New(t), "router")
	labtest.Check(t, node.Netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "a", Flags: net.FlagUp}, PeerName: "b"}))
	memory, err := hugemem.New[byte](1 << 16)
	labtest.Check(t, err)
	t.Cleanup(memory.Free)
	labtest.Check(t, node.Do(func() error {
		const index = 3
		sockets, err := xsk.Open(xsk.Config{
			Ifindex: index, Queues: 1, Memories: [][]byte{memory.Items}, FrameSize: xsk.SmallFrame, FillSize: 8, RxSize: 8, TxSize: 8,
		})
		if err != nil {
			return err
		}
		t.Cleanup(sockets[0].Close)
		if program, err = bpf.AttachGeneric(index, false, "a program that is bound to its device cannot be run by hand", nil); err != nil {
			return err
		}
		t.Cleanup(program.Close)
		return program.SetSocket(0, sockets[0].FD)
	}))
	return program
}

// Snapshot.OwnerOf is the rule for what is Linux's, and bpf/steer.h must follow it.
func TestXDPKnowsWhatIsLinuxs(t *testing.T) {
	const drop, pass, redirect = 1, 2, 4
	verdicts := map[pipeline.Owner]uint32{pipeline.Nobodys: drop, pipeline.Linuxs: pass, pipeline.Caroms: redirect}
	program, rng, seen := programWithSocket(t), rand.New(rand.NewPCG(1, 1)), map[uint32]int{}
	_, xdp, _ := program.Parts()
	prefixes := func(texts ...string) (list []netip.Prefix) {
		for _, text := range texts {
			list = append(list, netip.MustParsePrefix(text))
		}
		return list
	}
	var families [2][]netip.Addr
	for _, p := range prefixes("198.18.1.1/32", "198.18.1.255/32", "198.18.1.7/32", "198.18.9.2/32", "198.18.255.1/32", "10.2.0.1/32",
		"224.0.0.5/32", "255.255.255.255/32", "2001:db8:f1::1/128", "2001:db8:f1::7/128", "2001:db8:f9::2/128", "2001:db8:2::1/128",
		"ff02::5/128", "fe80::1/128") {
		families[p.Bits()/128] = append(families[p.Bits()/128], p.Addr())
	}
	for range 40 {
		state := planetest.State(t)
		if rng.IntN(2) == 0 {
			state = planetest.WithFabric(state, 0, false)
		}
		state.Local = prefixes("198.18.1.1/32", "198.18.1.255/32", "198.18.255.1/32", "2001:db8:f1::1/128")
		state.Beyond = prefixes("198.18.0.0/20", "2001:db8:f0::/44")
		port := &state.Ports[planetest.Edge]
		port.MAC, port.IPv4.Ignored, port.IPv6.Ignored = pipeline.MAC{2, 7}, rng.IntN(3) == 0, rng.IntN(3) == 0
		state.Guards = []map[string]pipeline.Guard{
			nil, {"p0": {Reverse: abi.ReverseLoose}}, {"p1": {Out: filter.Compile("out", []filter.Rule{{}})}},
		}[rng.IntN(3)]
		s := pipeline.Compile(state, map[string]uint16{"p0": 0, "p1": 1, "p2": 2}, pipeline.Exceptions{})
		labtest.Check(t, program.SetRules(rulesFor(s.BySlot[0], s, func([]net.HardwareAddr) bool { return true })))
		for range 200 {
			addrs := families[rng.IntN(2)]
			frame := planetest.UDP(addrs[rng.IntN(len(addrs))], addrs[rng.IntN(len(addrs))], 1, 40, nil)
			if ip := frame[packet.EthLen:]; ip[0] == 0x45 && rng.IntN(2) == 0 {
				ip[22], ip[23] = packet.TunnelPort>>8, packet.TunnelPort&0xff
			}
			copy(frame, port.MAC[:])
			got, _, err := xdp.Test(frame)
			want := verdicts[s.OwnerOf(s.BySlot[0], frame[packet.EthLen:])]
			if err != nil || got != want {
				t.Fatalf("%s on %+v: XDP says %d, want %d (%v)", packet.IP(frame[packet.EthLen:]).Describe(), *s.BySlot[0], got, want, err)
			}
			seen[got]++
		}
	}
	if seen[drop] < 100 || seen[pass] < 100 || seen[redirect] < 100 {
		t.Errorf("the verdicts were %v", seen)
	}
}
