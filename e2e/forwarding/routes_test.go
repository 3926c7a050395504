package forwarding

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/fib/fibtest"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/tables/routefile"
	"carom/internal/tables/tablegen"
)

func TestRoutesAtRunTime(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
	a := s.Hosts[1]
	Check(t, s.Hosts[2].AddAddr("lo", "198.19.1.1/32", "2001:db8:ff::1/128"), s.Hosts[2].AddAddr("eth0", "fe80::2/64"))
	r := s.Start(dataplane.XDP, "dataplane.max_prefixes = 20")

	// A recursive route waits for its next hop, and follows it.
	r.CLI("route", "add", "198.19.1.0/24", "via", "198.19.255.1")
	out, err := r.Try("route", "get", "198.19.1.1")
	if WantError(t, err, "no route"); !strings.Contains(out, "no route leads to it") {
		t.Error(out)
	}
	r.CLI("route", "add", "198.19.255.1", "via", "198.18.2.2")
	Reaches(t, a, "198.19.1.1")
	KernelHas(t, s.R, "route show 198.19.1.0/24", "via 198.18.2.2 dev p2 proto 202")
	r.CLI("route", "add", "198.19.255.1", "via", "198.18.2.2", "198.18.3.2")
	KernelHas(t, s.R, "route show 198.19.1.0/24", "nexthop via 198.18.3.2 dev p3")
	Check(t, s.R.SetUp("p3", false))
	KernelHas(t, s.R, "route show 198.19.1.0/24", "198.19.1.0/24 via 198.18.2.2")
	IP(t, s.R, "route flush proto 202")
	KernelHas(t, s.R, "route show 198.19.1.0/24", "via 198.18.2.2")

	// Link-local next hops, for both families.
	r.CLI("route", "add", "2001:db8:ff::/48", "via", "fe80::2%p2")
	r.CLI("route", "add", "198.19.1.0/24", "via", "fe80::2%p2")
	KernelHas(t, s.R, "route show 198.19.1.0/24", "via inet6 fe80::2 dev p2")
	Reaches(t, a, "2001:db8:ff::1")
	Reaches(t, a, "198.19.1.1")
	if routes := Show[[]api.Route](r, "show", "routes", "198.19.0.0/16"); len(routes) != 2 || routes[0].NextHops[0].Interface != "p2" {
		t.Errorf("%+v", routes)
	}
	r.CLI("route", "del", "198.19.1.0/24")
	KernelHas(t, s.R, "route show 198.19.1.0/24", "")
	_, err = r.Try("route", "del", "198.19.1.0/24")
	WantError(t, err, "exit status 1", "no added, static or file route")

	// Neither a bad line nor a full table changes anything.
	before, file := r.CLI("show", "routes"), "W 198.19.255.1\n"
	for i := range 30 {
		file += fmt.Sprintf("198.19.%d.0/24 198.18.2.2\n", i)
	}
	for text, cause := range map[string]string{file: "limit is 20 prefixes", file + "oops": "routes.txt:32"} {
		Check(t, os.WriteFile(s.Dir+"/routes.txt", []byte(text), 0o600))
		_, err = r.Try("route", "load", s.Dir+"/routes.txt")
		if WantError(t, err, cause); r.CLI("show", "routes") != before {
			t.Errorf("the routes changed:\n%s", r.CLI("show", "routes"))
		}
	}
	r.CLI("route", "verify")
	Check(t, r.Stop())
	KernelHas(t, s.R, "route show table all proto 202", "")
}

func TestRealTableAndItsChurn(t *testing.T) {
	t.Parallel()
	const name = "tables/ris-as3333-20260511"
	files := []string{labtest.Data(t, name+".txt.gz"), labtest.Data(t, name+"-churn-v4.txt.gz"), labtest.Data(t, name+"-churn-v6.txt.gz")}
	s := NewLine(t)
	Check(t, s.Hosts[2].OwnEverything())
	r := s.Start(dataplane.XDP, fmt.Sprintf("[[route_file]]\npath = %q\nvia = [%q, %q]", files[0], Far[0], Far[1]))
	oracle, touched := fibtest.Oracle{}, []netip.Prefix{}
	for i, file := range files {
		if i > 0 {
			r.CLI("route", "load", file, "--via", Far[0], "--via", Far[1])
		}
		routes, err := routefile.Load(file, routefile.Options{NoNextHops: true})
		Check(t, err)
		for prefix, target := range routes.All() {
			if oracle[prefix] = 1; target == nil {
				delete(oracle, prefix)
				touched = append(touched, prefix)
			}
		}
	}
	// Two connected subnets of each family come on top.
	if f := Show[api.FIB](r, "show", "fib"); f.IPv4Prefixes != 1_043_392+2 || f.IPv6Prefixes != 246_309+2 {
		t.Errorf("%d and %d prefixes", f.IPv4Prefixes, f.IPv6Prefixes)
	}
	r.CLI("route", "verify")
	got, conn, routed, unrouted := NewSink(t, s.Hosts[2]), UDPSocket(t, s.Hosts[1], 0), 0, 0
	for i, addr := range tablegen.Probes(1, touched, 4000) {
		if Send(t, conn, addr.String(), 1, 8); oracle.Lookup(addr) != 0 {
			routed++
		} else {
			unrouted++
		}
		if i%50 == 0 {
			got.Await(t, routed)
		}
	}
	got.Await(t, routed)
	Eventually(t, func() error {
		dropped := r.Counters().Drops["no_route"]
		return Expect(int(dropped) == unrouted && unrouted > 0, "%d packets had no route, want %d", dropped, unrouted)
	})
}
