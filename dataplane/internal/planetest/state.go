// Package planetest has the router, the packets and the rig that the tests of all paths share.
package planetest

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"carom/dataplane/internal/pipeline"
	"carom/fib"
	"carom/fib/direct"
)

var (
	addr = netip.MustParseAddr
	be   = binary.BigEndian
)

// The ports of State, by position.
const Edge, Core = 0, 1

// State has a route of every kind, each for 10.N.0.0/16 and 2001:db8:N::/48.
func State(t testing.TB) *pipeline.State {
	table, err := direct.New(fib.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(table.Close)
	a, b, back := Via(2, "198.18.2.2"), Via(3, "198.18.3.2"), Via(1, "198.18.1.2")
	s := &pipeline.State{Table: table, ICMPRate: 1 << 30, Neighbors: map[pipeline.NextHop]pipeline.MAC{
		a: {2}, b: {3}, back: {1}, Via(2, "10.4.0.1"): {4}, Via(2, "10.13.0.1"): {13}, Via(2, "2001:db8:4::1"): {6},
	}}
	s.Groups = []pipeline.Group{
		{}, {NextHops: []pipeline.NextHop{back}}, {NextHops: []pipeline.NextHop{a}, Transit: true}, {NextHops: []pipeline.NextHop{a, b}, Transit: true},
		{NextHops: []pipeline.NextHop{{Ifindex: 2}}}, {NextHops: []pipeline.NextHop{b}}, {NextHops: []pipeline.NextHop{Via(2, "198.18.2.99")}},
		{Action: pipeline.Blackhole}, {Action: pipeline.Unreachable}, {Action: pipeline.Punt}, {NextHops: []pipeline.NextHop{Via(9, "198.18.9.2")}}, {NextHops: []pipeline.NextHop{a}, Watched: true},
		{NextHops: []pipeline.NextHop{a}, MTU: 1290}, {NextHops: []pipeline.NextHop{{Ifindex: 2}}, MTU: 1290}, {Action: pipeline.Unreachable, Linux: true},
	}
	for id := 1; id < len(s.Groups); id++ {
		for _, text := range []string{"10.%d.0.0/16", "2001:db8:%d::/48"} {
			if err := table.Insert(netip.MustParsePrefix(fmt.Sprintf(text, id)), fib.Group(id)); err != nil {
				t.Fatal(err)
			}
		}
	}
	for i, mtu := range []int{1500, 1500, 1300} {
		s.Ports = append(s.Ports, pipeline.Port{Name: fmt.Sprint("p", i), Index: i + 1, Up: true, MTU: mtu, Offloaded: i == Edge, Addrs: []netip.Prefix{
			netip.MustParsePrefix(fmt.Sprintf("198.18.%d.1/24", i+1)), netip.MustParsePrefix(fmt.Sprintf("2001:db8:f%d::1/64", i+1)),
		}})
	}
	s.Ports[Edge].IPv4.LinuxForwards, s.Ports[2].IPv6.MTU = true, 1290
	return s
}

// WithFabric makes a state the router self of two, which bounces half its traffic off the other.
func WithFabric(s *pipeline.State, self int, sourceRoute bool) *pipeline.State {
	routers := []netip.Addr{addr("198.18.255.1"), addr("198.18.255.2")}
	area := pipeline.Area{Ports: []int{2, 3}, Buckets: &[pipeline.Buckets]uint16{}, Intermediates: []pipeline.Intermediate{
		{Address: routers[self]}, {Address: routers[1-self], NextHops: s.Groups[2].NextHops},
	}}
	for i := range area.Buckets {
		area.Buckets[i] = uint16(i % 2)
	}
	changed := *s
	changed.Fabric = &pipeline.Fabric{Address: routers[self], Routers: routers, SourceRoute: sourceRoute, Edges: []int{1}, Areas: []pipeline.Area{area}}
	return &changed
}

// WithPairs gives group 3 of a state WithFabric an egress router, which takes a quarter of its traffic by a tunnel.
func WithPairs(s *pipeline.State) *pipeline.State {
	egress, buckets := addr("198.18.255.9"), &[pipeline.PairBuckets]uint16{}
	for i := range pipeline.PairBuckets / 4 {
		buckets[i] = 1
	}
	s.Groups = slices.Clone(s.Groups)
	s.Groups[3].Egress = egress
	s.Fabric.Areas[0].Pairs = map[netip.Addr]*[pipeline.PairBuckets]uint16{egress: buckets}
	return s
}

// Via returns a neighbour on an interface.
func Via(ifindex int, address string) pipeline.NextHop {
	return pipeline.NextHop{Ifindex: ifindex, Addr: addr(address)}
}
