package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"carom/bench/gen"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/linux/cpupin"
)

// testBench is a tester whose two ports, p1 and p2, are joined to a Linux router's eth0 and eth1.
type testBench struct {
	t              *testing.T
	tester, router *lab.Node
}

// newTestBench makes a line's middle the tester, and its first host the router.
func newTestBench(t *testing.T, s *star) testBench {
	b := testBench{t, s.r, s.hosts[1]}
	check(t, b.router.Sysctl("net/ipv4/ip_forward", "1"), b.router.Sysctl("net/ipv6/conf/all/forwarding", "1"))
	ip(t, s.hosts[2], "link set eth0 down name eth1 netns "+b.router.Path())
	batch(t, b.router, "link set eth1 up\naddr add 198.18.2.2/24 dev eth1\naddr add 2001:db8:2::2/64 dev eth1 nodad\n"+
		"route add 198.19.0.0/16 via 198.18.2.1\nroute add 2001:db8:19::/48 via 2001:db8:2::1\n")
	reaches(t, b.router, "198.18.2.1")
	reaches(t, b.router, "2001:db8:2::1")
	return b
}

const (
	testTraffic4 = " --source 198.18.1.9 --destination 198.19.0.0/24"
	testTraffic6 = " --source 2001:db8:1::9 --destination 2001:db8:19::/120"
)

// gen runs the generator through the router, and reads its JSON.
func (b testBench) gen(args string, result any) {
	b.t.Helper()
	gateway := net.HardwareAddr(macOf(b.t, b.router, "eth0"))
	ctx, cancel := context.WithTimeout(b.t.Context(), 5*time.Minute)
	defer cancel()
	command := fmt.Sprint("gen ", args, " --json --tx p1 --rx p2 --gateway ", gateway)
	out, err := b.tester.Run(ctx, binary, strings.Fields(command)...)
	check(b.t, err)
	progress, text, _ := strings.Cut(out, "{")
	b.t.Log(progress)
	check(b.t, json.Unmarshal([]byte("{"+text), result))
}

type searchReport struct {
	CPU     string
	Tx, Rx  gen.Port
	Results []struct {
		Bytes            float64
		Rate             float64 `json:"no_loss_pps"`
		Line             float64 `json:"line_pps"`
		Limit            string
		GeneratorLimited bool         `json:"generator_limited"`
		Latency          *gen.Latency `json:"latency_us"`
	}
	page string
}

func (b testBench) search(args string) (r searchReport) {
	b.t.Helper()
	file := b.t.TempDir() + "/report.html"
	b.gen("search --report "+file+" "+args, &r)
	page, err := os.ReadFile(file)
	check(b.t, err)
	r.page = string(page)
	return r
}

// findsTheShapersRate limits the router to some bytes a second, and wants the search to find that for two sizes.
func (b testBench) findsTheShapersRate(bytes, seconds float64, args string) (r searchReport) {
	b.t.Helper()
	// The bucket and the queue each hold this share of a trial's bytes, which a trial may send on top.
	const slack = 0.1
	held := uint32(slack * bytes * seconds)
	out, err := b.router.Link("eth1")
	check(b.t, err)
	check(b.t, b.router.Netlink.QdiscReplace(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: out.Index, Parent: netlink.HANDLE_ROOT},
		Rate:       uint64(bytes), Buffer: netlink.Xmittime(uint64(bytes), held), Limit: held,
	}))
	args += fmt.Sprintf(" --size 512,1518 --trial %gs --max-rate %g --resolution 7", seconds, bytes/200)
	// A stall of a busy machine can make a search end too low, but never too high.
	for attempt, found := 1, 0; found < 2; attempt++ {
		if attempt > 4 {
			b.t.Fatalf("%+v", r.Results)
		}
		r = b.search(args)
		found = 0
		for _, row := range r.Results {
			share := row.Rate * (row.Bytes - 4) / bytes // the shaper does not count the check sequence
			b.t.Logf("%v bytes: %.0f pps, %.2f of the shaper's rate, limit %s", row.Bytes, row.Rate, share, row.Limit)
			if share > 1.05+2*slack {
				b.t.Fatal("the shaper cannot have carried that")
			}
			if share > 0.9 && row.Limit == "router" && !row.GeneratorLimited && row.Latency != nil {
				found++
			}
		}
	}
	return r
}

// usesEveryQueue sends on four queues from two CPUs, and wants each frame once and in order.
func (b testBench) usesEveryQueue(rate int) {
	b.t.Helper()
	cpus := cpupin.Allowed()[:min(2, len(cpupin.Allowed()))]
	list := strings.ReplaceAll(strings.Trim(fmt.Sprint(cpus), "[]"), " ", ",")
	var r gen.Result
	b.gen(fmt.Sprintf("--cpus %s --queues 4 --count 403 --rate %d --size imix --duration 1m%s",
		list, rate, testTraffic4), &r)
	// The rate is the sum over the queues.
	if r.Sent != 403 || r.Received != 403 || r.Reordered != 0 || r.Latency == nil || r.Seconds < 400/float64(rate) {
		b.t.Errorf("%+v", r)
	}
}

func TestGenOnManyQueues(t *testing.T) {
	t.Parallel()
	b := newTestBench(t, newStar(t, lab.End{Queues: 4}, lab.End{Queues: 4}))
	// With GRO, and no TSO at its peer, a veth counts what each queue receives.
	labtest.Run(t, b.tester, "ethtool", "-K", "p1", "tso", "off")
	labtest.Run(t, b.router, "ethtool", "-K", "eth0", "gro", "on", "rx-udp-gro-forwarding", "on")
	b.usesEveryQueue(1000)
	counters := labtest.Run(t, b.router, "ethtool", "-S", "eth0")
	for queue := range 4 {
		var packets int
		_, text, _ := strings.Cut(counters, fmt.Sprintf("rx_queue_%d_xdp_packets:", queue))
		if _, err := fmt.Sscan(text, &packets); err != nil || packets < 100 {
			t.Errorf("queue %d has %d packets: %v", queue, packets, err)
		}
	}
}

func TestGenSearchFindsAShapersRate(t *testing.T) {
	t.Parallel()
	b := newTestBench(t, newStar(t, lab.End{Queues: 2}, lab.End{}))
	r := b.findsTheShapersRate(400_000, 0.4, "--queues 2 --rest 100ms"+testTraffic6)
	if r.Tx.Queues != 2 || r.Tx.Speed != 0 || r.CPU == "" {
		t.Errorf("%+v and %q", r.Tx, r.CPU)
	}
	for _, want := range []string{"<svg", "p1: veth, 2 queues, copy mode", "p2: veth, 1 queue, native XDP"} {
		if !strings.Contains(r.page, want) {
			t.Errorf("the report lacks %q", want)
		}
	}
}

// On veth, Linux forwards in the sender's own system calls, so no sender can outrun it.
func TestGenSearchSaysWhenItIsTheLimit(t *testing.T) {
	t.Parallel()
	r := newTestBench(t, newLine(t)).search("--size 64 --trial 100ms --loss 50 --rest 0" + testTraffic4)
	row := r.Results[0]
	if row.Limit != "sender" || !row.GeneratorLimited || !strings.Contains(r.page, "The generator was the limit") {
		t.Errorf("%+v", row)
	}
}
