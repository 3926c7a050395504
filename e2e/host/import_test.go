package host

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab/peers"
)

func TestKernelImport(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	Check(t, f.R.Sysctl("net/ipv4/nexthop_compat_mode", "0"))
	IP(t, f.R, "route add 198.19.1.0/24 via 198.18.2.2 metric 10")
	r := f.Start(dataplane.XDP, "")
	if route := r.RouteTo(FarV4); route == nil || route.Source != "kernel" {
		t.Fatalf("ready without the kernel's route: %+v", route)
	}
	for _, step := range []struct {
		commands, addr string
		hosts          []int
	}{
		{"route add 198.19.1.0/24 via 198.18.3.2 metric 20", FarV4, []int{2}},
		{"route del 198.19.1.0/24 metric 10", FarV4, []int{3}},
		{"route prepend 198.19.1.0/24 via 198.18.2.2 metric 20", FarV4, []int{2}},
		{"route del 198.19.1.0/24 via 198.18.2.2", FarV4, []int{3}},
		{"route replace 198.19.1.0/24 metric 20 via inet6 2001:db8:2::2", FarV4, []int{2}},
		{"route replace 198.19.1.0/24 metric 20 nexthop via 198.18.2.2 nexthop via 198.18.3.2", FarV4, []int{2, 3}},
		{"route add blackhole 198.19.1.0/25", FarV4, nil},
		{"route del 198.19.1.0/25; address del 198.18.2.1/24 dev p2", FarV4, []int{3}},
		{"address add 198.18.2.1/24 dev p2", FarV4, []int{2, 3}},
		{"route add 2001:db8:f1::/48 via 2001:db8:2::2", FarV6, []int{2}},
		{"route append 2001:db8:f1::/48 via 2001:db8:3::2", FarV6, []int{2, 3}},
		{"route del 2001:db8:f1::/48 via 2001:db8:2::2", FarV6, []int{3}},
		{"nexthop add id 2 via 198.18.2.2 dev p2; nexthop add id 3 via 198.18.3.2 dev p3; nexthop add id 9 group 2/3; route add 198.19.2.0/24 nhid 9", OtherV4, []int{2, 3}},
		{"nexthop del id 3", OtherV4, []int{2}},
		{"nexthop replace id 2 via 198.18.3.2 dev p3", OtherV4, []int{3}},
		{"nexthop del id 2", OtherV4, nil},
		{"route add 198.19.2.0/24 via 198.18.3.2 table 7", OtherV4, nil},
		// Linux removes these two and says nothing.
		{"route add 198.19.2.0/24 via 198.18.3.2", OtherV4, []int{3}},
		{"link set p3 down; link set p3 up", OtherV4, nil},
		{"route add 198.19.2.0/24 via 198.18.2.2", OtherV4, []int{2}},
		{"address del 198.18.2.1/24 dev p2; address add 198.18.2.1/24 dev p2", OtherV4, nil},
	} {
		t.Log(step.commands)
		for command := range strings.SplitSeq(step.commands, ";") {
			IP(t, f.R, command)
		}
		f.GoesTo(step.addr, step.hosts...)
	}
	Check(t, r.Reload(f.Config(dataplane.XDP, "kernel.import = false")))
	f.GoesTo(FarV4)
	Check(t, r.Reload(f.Config(dataplane.XDP, "")))
	f.GoesTo(FarV4, 2, 3)
	r.WantVerified()
}

func TestKernelImportFromDaemons(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	r := f.Start(dataplane.XDP, "")
	imported := func(want int) {
		t.Helper()
		Eventually(t, func() error {
			got := Get[api.FIB](r, "/fib").Routes["kernel"]
			return Expect(got == want, "%d kernel routes, want %d", got, want)
		})
	}
	r.CLI("route", "add", "198.19.9.0/24", "via", "198.18.2.2")
	Eventually(t, func() error { return Expect(strings.Contains(IP(t, f.R, "route"), "198.19.9.0/24"), "not exported") })
	bird := peers.StartBIRD(t, f.R, `router id 198.18.255.1;
protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol kernel { ipv6 { export all; }; }
protocol static { ipv4; route 198.19.1.0/24 via 198.18.2.2 via 198.18.3.2; }
protocol static { ipv6; route 2001:db8:f1::/48 via 2001:db8:2::2 via 2001:db8:3::2; }`)
	f.GoesTo(FarV4, 2, 3)
	f.GoesTo(FarV6, 2, 3)
	imported(2) // neither our export nor the connected routes
	Check(t, bird.Stop())
	f.GoesTo(FarV4)

	// FRR installs what it learns from host 3 through next-hop objects.
	frr := peers.StartFRR(t, f.R, peers.FRRConfig{BGP: "router bgp 64500\n no bgp ebgp-requires-policy\n neighbor 198.18.3.2 remote-as 64502"})
	peers.StartBIRD(t, f.Hosts[3], BirdSpeaker(3, 64502, "neighbor 198.18.3.1 as 64500", "", ""))
	f.GoesTo(OtherV4, 3)
	frr.Stop()
	f.GoesTo(OtherV4)
	imported(0)

	// A burst larger than the socket's buffer, while the router cannot read.
	const many = 30000
	var batch strings.Builder
	for i := range many {
		fmt.Fprintf(&batch, "route add 198.19.%d.%d/32 via 198.18.2.2\n", 128+i>>8, i&255)
	}
	path := filepath.Join(f.Dir, "batch")
	Check(t, os.WriteFile(path, []byte(batch.String()), 0o600))
	r.Signal(unix.SIGSTOP)
	IP(t, f.R, "-batch "+path)
	r.Signal(unix.SIGCONT)
	imported(many)
	r.WantVerified()
}
