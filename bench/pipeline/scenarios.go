package pipeline

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"

	"carom/dataplane"
	"carom/fib"
	"carom/internal/tables/tablegen"
)

// family makes the scenarios of IPv4 or IPv6.
type family struct {
	Options
	table    fib.Table
	prefixes []netip.Prefix
	// plain returns the frames of the plain case.
	plain func() [][]byte
}

// recipe is a case before its state and its traffic are made.
type recipe struct {
	name string
	make func(family) (*dataplane.State, [][]byte)
}

// plainly is a case with the plain traffic.
func plainly(name string, state func(fib.Table) *dataplane.State) recipe {
	return recipe{name, func(f family) (*dataplane.State, [][]byte) { return state(f.table), f.plain() }}
}

func withWidth(width int) func(fib.Table) *dataplane.State {
	return func(table fib.Table) *dataplane.State { return plainState(table, width) }
}

func withRules(n int) func(family) (*dataplane.State, [][]byte) {
	return func(f family) (*dataplane.State, [][]byte) { return f.filtered(n) }
}

func (o Options) wants(name string) bool { return o.Cases == nil || slices.Contains(o.Cases, name) }

func (o Options) buildScenarios(table fib.Table, prefixes []netip.Prefix) (list []scenario, free func(), err error) {
	ipv4, ipv6 := tablegen.Split(prefixes)
	var services scenario
	free = func() {}
	if len(ipv4) > 0 && o.wants("ipv4-service") {
		services, free, err = serviceScenario(table, ipv4, o.Packets)
		if err != nil {
			return nil, nil, err
		}
	}
	recipes := []recipe{
		plainly("ipv4", withWidth(1)),
		plainly("ipv4-sampled", sampledState),
		plainly("ipv4-ecmp", withWidth(4)),
		plainly("ipv4-balanced", balancedState),
		plainly("ipv4-pair", pairState),
		{"ipv4-vlan", family.onVLANs},
		plainly("ipv4-beside-vlans", besideVLANs),
		{"ipv4-service", func(family) (*dataplane.State, [][]byte) { return services.state, services.frames }},
		{"ipv4-nat", func(f family) (*dataplane.State, [][]byte) {
			s := natScenario(table, f.prefixes, o.Packets)
			return s.state, s.frames
		}},
		{"ipv4-urpf", family.reverseChecked},
		{"ipv4-filter-1000", withRules(1000)},
		{"ipv4-filter-10000", withRules(10_000)},
		{"ipv4-list", family.listed},
		{"ipv4-edge", family.edge},
		plainly("ipv6", withWidth(1)),
		plainly("ipv6-balanced", balancedState),
		{"ipv6-filter-1000", withRules(1000)},
		{"ipv6-list", family.listed},
		{"ipv6-edge", family.edge},
	}
	for _, name := range o.Cases {
		if !slices.ContainsFunc(recipes, func(r recipe) bool { return r.name == name }) {
			free()
			return nil, nil, fmt.Errorf("there is no case %q: a run without a list of cases shows them all", name)
		}
	}
	families := map[string]family{}
	for name, own := range map[string][]netip.Prefix{"ipv4": ipv4, "ipv6": ipv6} {
		families[name] = family{o, table, own, sync.OnceValue(func() [][]byte { return o.Frames(own) })}
	}
	for _, r := range recipes {
		f := families[r.name[:len("ipv4")]]
		if len(f.prefixes) == 0 || !o.wants(r.name) {
			continue
		}
		state, frames := r.make(f)
		list = append(list, scenario{r.name, state, frames, o.Aligned})
	}
	return list, free, nil
}

func gateway(n int) dataplane.NextHop {
	return dataplane.NextHop{Ifindex: out, Addr: netip.AddrFrom4([4]byte{198, 18, 2, byte(n % NextHops)})}
}

// plainState has two ports, and groups of so many gateways on the second.
func plainState(table fib.Table, width int) *dataplane.State {
	s := &dataplane.State{
		Table: table, Groups: make([]dataplane.Group, NextHops+1), Neighbors: map[dataplane.NextHop]dataplane.MAC{},
		Ports: []dataplane.Port{{Name: "in", Index: in, Up: true, MTU: 1500}, {Name: "out", Index: out, Up: true, MTU: 1500}},
	}
	for id := 1; id <= NextHops; id++ {
		s.Neighbors[gateway(id)], s.Groups[id].Transit = dataplane.MAC{2, 0, 0, 0, 0, byte(id)}, true
		for i := range width {
			s.Groups[id].NextHops = append(s.Groups[id].NextHops, gateway(id+i))
		}
	}
	return s
}

func sampledState(table fib.Table) *dataplane.State {
	s := plainState(table, 1)
	s.SampleRates = map[string]uint32{"in": 1000}
	return s
}

// vlans is how many each of the two wires has. Packets come in on all, and leave by all, at random.
const vlans = 8

func vlanState(table fib.Table) *dataplane.State {
	s := plainState(table, 1)
	index := func(wire, vlan int) int { return 100*wire + vlan }
	for i, wire := range s.Ports {
		s.Ports[i].WireOnly = true
		for id := 1; id <= vlans; id++ {
			s.Ports = append(s.Ports, dataplane.Port{
				Name: fmt.Sprint(wire.Name, ".", id), Index: index(wire.Index, id), Up: true, MTU: 1500,
				Stack: &dataplane.Stack{Wires: []string{wire.Name}, Active: []string{wire.Name}, VLANs: []dataplane.VLAN{{EtherType: 0x8100, ID: uint16(id)}}},
			})
		}
	}
	for id := 1; id <= NextHops; id++ {
		next := &s.Groups[id].NextHops[0]
		mac := s.Neighbors[*next]
		next.Ifindex = index(out, 1+id%vlans)
		s.Neighbors[*next] = mac
	}
	return s
}

// besideVLANs routes untagged between the wires of vlanState.
func besideVLANs(table fib.Table) *dataplane.State {
	s := plainState(table, 1)
	s.Ports = append(s.Ports, vlanState(table).Ports[len(s.Ports):]...)
	return s
}

func (f family) onVLANs() (*dataplane.State, [][]byte) {
	rng := rand.New(rand.NewPCG(1, 1))
	return vlanState(f.table), tagged(f.plain(), func(int) int { return 1 + rng.IntN(vlans) })
}

func tagged(frames [][]byte, vlanOf func(frame int) int) [][]byte {
	const macs = 12
	memory, list := make([]byte, 0, len(frames)*(len(frames[0])+4)), make([][]byte, len(frames))
	for i, frame := range frames {
		start := len(memory)
		memory = append(append(append(memory, frame[:macs]...), 0x81, 0, 0, byte(vlanOf(i))), frame[macs:]...)
		list[i] = memory[start:]
	}
	return list
}

// balancedState tunnels every packet to one of sixteen intermediates.
func balancedState(table fib.Table) *dataplane.State {
	const intermediates = 16
	area := dataplane.Area{Ports: []int{out}, Buckets: &[dataplane.Buckets]uint16{}}
	fabric := &dataplane.Fabric{Address: netip.MustParseAddr("198.18.255.255"), Edges: []int{in}}
	for i := range intermediates {
		addr := netip.AddrFrom4([4]byte{198, 18, 255, byte(1 + i)})
		fabric.Routers = append(fabric.Routers, addr)
		area.Intermediates = append(area.Intermediates, dataplane.Intermediate{Address: addr, NextHops: []dataplane.NextHop{gateway(i)}})
	}
	for i := range area.Buckets {
		area.Buckets[i] = uint16(i % intermediates)
	}
	s := plainState(table, 1)
	fabric.Areas, s.Fabric = []dataplane.Area{area}, fabric
	return s
}

// pairState gives each router of balancedState's fabric its own weights as an egress: half
// of the packets take the direct path, and the others one of four intermediates.
func pairState(table fib.Table) *dataplane.State {
	const choices = 4
	s := balancedState(table)
	area := &s.Fabric.Areas[0]
	self := len(area.Intermediates)
	area.Intermediates = append(area.Intermediates, dataplane.Intermediate{Address: s.Fabric.Address})
	area.Pairs = map[netip.Addr]*[dataplane.PairBuckets]uint16{}
	for id := 1; id <= NextHops; id++ {
		buckets := &[dataplane.PairBuckets]uint16{}
		for i := range buckets {
			buckets[i] = uint16(self)
			if i < len(buckets)/2 {
				buckets[i] = uint16((id + i%choices) % self)
			}
		}
		s.Groups[id].Egress = s.Fabric.Routers[id%self]
		area.Pairs[s.Groups[id].Egress] = buckets
	}
	return s
}
