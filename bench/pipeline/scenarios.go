package pipeline

import (
	"net/netip"

	"carom/dataplane"
	"carom/fib"
	"carom/internal/tables/tablegen"
)

func buildScenarios(table fib.Table, prefixes []netip.Prefix, packets int) (list []scenario, free func(), err error) {
	free = func() {}
	ipv4, ipv6 := tablegen.Split(prefixes)
	if len(ipv4) > 0 {
		frames := Frames(ipv4, packets)
		list = append(list,
			scenario{"ipv4", plainState(table, 1), frames},
			scenario{"ipv4-ecmp", plainState(table, 4), frames},
			scenario{"ipv4-balanced", balancedState(table), frames})
		var services scenario
		if services, free, err = serviceScenario(table, ipv4, packets); err != nil {
			return nil, nil, err
		}
		list = append(list, services)
	}
	if len(ipv6) > 0 {
		frames := Frames(ipv6, packets)
		list = append(list, scenario{"ipv6", plainState(table, 1), frames}, scenario{"ipv6-balanced", balancedState(table), frames})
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
