package rib

import (
	"fmt"
	"net/netip"
	"testing"
)

func TestMarksSayHowRoutesAreBalanced(t *testing.T) {
	r, egress := newTestRIB(t, 100), netip.MustParseAddr("10.0.0.9")
	link := func(text string) NextHop { return NextHop{Addr: netip.MustParseAddr(text), Ifindex: 1} }
	want := func(when string, groups map[string]string) {
		t.Helper()
		for addr, want := range groups {
			g := r.groups[r.table.Lookup(netip.MustParseAddr(addr))]
			if got := fmt.Sprint(g.Transit, g.Egress.IsValid()); got != want || len(g.NextHops) != 1 {
				t.Errorf("%s, %s has transit and an egress: %s, want %s", when, addr, got, want)
			}
		}
	}
	for _, prefix := range []string{"10.0.0.9/32", "10.1.0.0/16", "10.5.0.0/16", "10.6.0.0/16"} {
		r.set(OSPF, prefix, link("198.18.1.2"))
	}
	r.set(OSPF, "2001:db8::/32", link("fe80::2"))
	r.set(Static, "10.2.0.0/16", link("198.18.1.2"))
	r.set(Static, "10.3.0.0/16", link("198.18.1.2"))
	r.set(Static, "10.5.0.0/16", link("198.18.1.2"))
	r.set(Static, "10.6.0.0/16", link("198.18.1.3"))
	r.set(BGP, "20.0.0.0/8", gateway("10.0.0.9"))
	sole := &Path{NextHops: []NextHop{gateway("10.0.0.9")}, Unanimous: true}
	if err := r.Apply(BGP, One(netip.MustParsePrefix("21.0.0.0/8"), sole)); err != nil {
		t.Fatal(err)
	}
	marks := map[netip.Prefix]Mark{}
	for _, prefix := range []string{"10.0.0.9/32", "10.4.0.0/16", "10.5.0.0/16", "10.6.0.0/16"} {
		marks[netip.MustParsePrefix(prefix)] = Mark{Egress: egress}
	}
	marks[netip.MustParsePrefix("10.2.0.0/16")] = Mark{Shared: true, Egress: egress}
	r.SetFabric(Fabric{Prefixes: marks})
	r.set(OSPF, "10.4.0.0/16", link("198.18.1.2")) // its mark came first
	want("with marks", map[string]string{
		"10.0.0.9": "true true", "10.1.0.1": "true false", "10.2.0.1": "true true", "10.3.0.1": "false false",
		"10.4.0.1": "true true", "10.5.0.1": "true true", "10.6.0.1": "false false",
		"20.0.0.1": "true false", "21.0.0.1": "true true", "2001:db8::1": "true false",
	})
	r.SetFabric(Fabric{LacksOSPF3: true})
	want("without", map[string]string{"10.0.0.9": "true false", "10.2.0.1": "false false", "21.0.0.1": "true false", "2001:db8::1": "false false"})
	r.SetFabric(Fabric{AllShared: true})
	want("if all are shared", map[string]string{"10.3.0.1": "true false", "2001:db8::1": "true false"})
	if v := r.Verify(); v.Mismatches != 0 || r.Counts()[Static] != 4 {
		t.Errorf("%+v, with routes %v", v, r.Counts())
	}
}
