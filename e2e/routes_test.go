package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/fib/fibtest"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/tables/routefile"
	"carom/internal/tables/tablegen"
)

func kernelHas(t testing.TB, n *lab.Node, command, want string) {
	t.Helper()
	eventually(t, func() error {
		out := strings.Join(strings.Fields(ip(t, n, command)), " ")
		return expect(want == "" && out == "" || want != "" && strings.Contains(out, want), "ip %s gives %q, want %q", command, out, want)
	})
}

func TestRoutesAtRunTime(t *testing.T) {
	t.Parallel()
	s := newStar(t, lab.End{}, lab.End{}, lab.End{})
	a := s.hosts[1]
	check(t, s.hosts[2].AddAddr("lo", "198.19.1.1/32", "2001:db8:ff::1/128"), s.hosts[2].AddAddr("eth0", "fe80::2/64"))
	r := s.start(dataplane.XDP, "dataplane.max_prefixes = 20")

	// A recursive route waits for its next hop, and follows it.
	r.cli("route", "add", "198.19.1.0/24", "via", "198.19.255.1")
	out, err := r.try("route", "get", "198.19.1.1")
	if wantError(t, err, "no route"); !strings.Contains(out, "no route leads to it") {
		t.Error(out)
	}
	r.cli("route", "add", "198.19.255.1", "via", "198.18.2.2")
	reaches(t, a, "198.19.1.1")
	kernelHas(t, s.r, "route show 198.19.1.0/24", "via 198.18.2.2 dev p2 proto 202")
	r.cli("route", "add", "198.19.255.1", "via", "198.18.2.2", "198.18.3.2")
	kernelHas(t, s.r, "route show 198.19.1.0/24", "nexthop via 198.18.3.2 dev p3")
	check(t, s.r.SetUp("p3", false))
	kernelHas(t, s.r, "route show 198.19.1.0/24", "198.19.1.0/24 via 198.18.2.2")
	ip(t, s.r, "route flush proto 202")
	kernelHas(t, s.r, "route show 198.19.1.0/24", "via 198.18.2.2")

	// Link-local next hops, for both families.
	r.cli("route", "add", "2001:db8:ff::/48", "via", "fe80::2%p2")
	r.cli("route", "add", "198.19.1.0/24", "via", "fe80::2%p2")
	kernelHas(t, s.r, "route show 198.19.1.0/24", "via inet6 fe80::2 dev p2")
	reaches(t, a, "2001:db8:ff::1")
	reaches(t, a, "198.19.1.1")
	if routes := show[[]api.Route](r, "show", "routes", "198.19.0.0/16"); len(routes) != 2 || routes[0].NextHops[0].Interface != "p2" {
		t.Errorf("%+v", routes)
	}
	r.cli("route", "del", "198.19.1.0/24")
	kernelHas(t, s.r, "route show 198.19.1.0/24", "")
	_, err = r.try("route", "del", "198.19.1.0/24")
	wantError(t, err, "exit status 1", "no added, static or file route")

	// Neither a bad line nor a full table changes anything.
	before, file := r.cli("show", "routes"), "W 198.19.255.1\n"
	for i := range 30 {
		file += fmt.Sprintf("198.19.%d.0/24 198.18.2.2\n", i)
	}
	for text, cause := range map[string]string{file: "limit is 20 prefixes", file + "oops": "routes.txt:32"} {
		check(t, os.WriteFile(s.Dir+"/routes.txt", []byte(text), 0o600))
		_, err = r.try("route", "load", s.Dir+"/routes.txt")
		if wantError(t, err, cause); r.cli("show", "routes") != before {
			t.Errorf("the routes changed:\n%s", r.cli("show", "routes"))
		}
	}
	r.cli("route", "verify")
	check(t, r.Stop())
	kernelHas(t, s.r, "route show table all proto 202", "")
}

func TestRealTableAndItsChurn(t *testing.T) {
	t.Parallel()
	const name = "tables/ris-as3333-20260511"
	files := []string{labtest.Data(t, name+".txt.gz"), labtest.Data(t, name+"-churn-v4.txt.gz"), labtest.Data(t, name+"-churn-v6.txt.gz")}
	s := newLine(t)
	check(t, s.hosts[2].OwnEverything())
	r := s.start(dataplane.XDP, fmt.Sprintf("[[route_file]]\npath = %q\nvia = [%q, %q]", files[0], far[0], far[1]))
	oracle, touched := fibtest.Oracle{}, []netip.Prefix{}
	for i, file := range files {
		if i > 0 {
			r.cli("route", "load", file, "--via", far[0], "--via", far[1])
		}
		routes, err := routefile.Load(file, routefile.Options{NoNextHops: true})
		check(t, err)
		for prefix, target := range routes.All() {
			if oracle[prefix] = 1; target == nil {
				delete(oracle, prefix)
				touched = append(touched, prefix)
			}
		}
	}
	// Two connected subnets of each family come on top.
	if f := show[api.FIB](r, "show", "fib"); f.IPv4Prefixes != 1_043_392+2 || f.IPv6Prefixes != 246_309+2 {
		t.Errorf("%d and %d prefixes", f.IPv4Prefixes, f.IPv6Prefixes)
	}
	r.cli("route", "verify")
	got, conn, routed, unrouted := newSink(t, s.hosts[2]), udpSocket(t, s.hosts[1], 0), 0, 0
	for i, addr := range tablegen.Probes(1, touched, 4000) {
		if send(t, conn, addr.String(), 1, 8); oracle.Lookup(addr) != 0 {
			routed++
		} else {
			unrouted++
		}
		if i%50 == 0 {
			got.await(t, routed)
		}
	}
	got.await(t, routed)
	eventually(t, func() error {
		dropped := r.counters().Drops["no_route"]
		return expect(int(dropped) == unrouted && unrouted > 0, "%d packets had no route, want %d", dropped, unrouted)
	})
}
