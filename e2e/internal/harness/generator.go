package harness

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
	"carom/internal/linux/cpupin"
)

// TestBench is a tester whose two ports, p1 and p2, are joined to a Linux router's eth0 and eth1.
type TestBench struct {
	t              *testing.T
	Tester, Router *lab.Node
}

// NewTestBench makes a line's middle the tester, and its first host the router.
func NewTestBench(t *testing.T, s *Star) TestBench {
	b := TestBench{t, s.R, s.Hosts[1]}
	Check(t, b.Router.Sysctl("net/ipv4/ip_forward", "1"), b.Router.Sysctl("net/ipv6/conf/all/forwarding", "1"))
	IP(t, s.Hosts[2], "link set eth0 down name eth1 netns "+b.Router.Path())
	Batch(t, b.Router, "link set eth1 up\naddr add 198.18.2.2/24 dev eth1\naddr add 2001:db8:2::2/64 dev eth1 nodad\n"+
		"route add 198.19.0.0/16 via 198.18.2.1\nroute add 2001:db8:19::/48 via 2001:db8:2::1\n")
	Reaches(t, b.Router, "198.18.2.1")
	Reaches(t, b.Router, "2001:db8:2::1")
	return b
}

const (
	TestTraffic4 = " --source 198.18.1.9 --destination 198.19.0.0/24"
	TestTraffic6 = " --source 2001:db8:1::9 --destination 2001:db8:19::/120"
)

// gen runs the generator through the router, and reads its JSON.
func (b TestBench) gen(args string, result any) {
	b.t.Helper()
	gateway := net.HardwareAddr(MACOf(b.t, b.Router, "eth0"))
	ctx, cancel := context.WithTimeout(b.t.Context(), 5*time.Minute)
	defer cancel()
	command := fmt.Sprint("gen ", args, " --json --tx p1 --rx p2 --gateway ", gateway)
	out, err := b.Tester.Run(ctx, Binary, strings.Fields(command)...)
	Check(b.t, err)
	progress, text, _ := strings.Cut(out, "{")
	b.t.Log(progress)
	Check(b.t, json.Unmarshal([]byte("{"+text), result))
}

type SearchReport struct {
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
	Page string
}

func (b TestBench) Search(args string) (r SearchReport) {
	b.t.Helper()
	file := b.t.TempDir() + "/report.html"
	b.gen("search --report "+file+" "+args, &r)
	page, err := os.ReadFile(file)
	Check(b.t, err)
	r.Page = string(page)
	return r
}

// FindsTheShapersRate limits the router to some bytes a second, and wants the search to find that for two sizes.
func (b TestBench) FindsTheShapersRate(bytes, seconds float64, args string) (r SearchReport) {
	b.t.Helper()
	// The bucket and the queue each hold this share of a trial's bytes, which a trial may send on top.
	const slack = 0.1
	held := uint32(slack * bytes * seconds)
	out, err := b.Router.Link("eth1")
	Check(b.t, err)
	Check(b.t, b.Router.Netlink.QdiscReplace(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: out.Index, Parent: netlink.HANDLE_ROOT},
		Rate:       uint64(bytes), Buffer: netlink.Xmittime(uint64(bytes), held), Limit: held,
	}))
	args += fmt.Sprintf(" --size 512,1518 --trial %gs --max-rate %g --resolution 7", seconds, bytes/200)
	// A stall of a busy machine can make a search end too low, but never too high.
	for attempt, found := 1, 0; found < 2; attempt++ {
		if attempt > 4 {
			b.t.Fatalf("%+v", r.Results)
		}
		r = b.Search(args)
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

// UsesEveryQueue sends on four queues from two CPUs, and wants each frame once and in order.
func (b TestBench) UsesEveryQueue(rate int) {
	b.t.Helper()
	cpus := cpupin.Allowed()[:min(2, len(cpupin.Allowed()))]
	list := strings.ReplaceAll(strings.Trim(fmt.Sprint(cpus), "[]"), " ", ",")
	var r gen.Result
	b.gen(fmt.Sprintf("--cpus %s --queues 4 --count 403 --rate %d --size imix --duration 1m%s",
		list, rate, TestTraffic4), &r)
	// The rate is the sum over the queues.
	if r.Sent != 403 || r.Received != 403 || r.Reordered != 0 || r.Latency == nil || r.Seconds < 400/float64(rate) {
		b.t.Errorf("%+v", r)
	}
}
