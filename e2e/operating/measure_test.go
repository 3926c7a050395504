package operating

import (
	"fmt"
	"strings"
	"testing"

	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

func TestGenOnManyQueues(t *testing.T) {
	t.Parallel()
	b := NewTestBench(t, NewStar(t, lab.End{Queues: 4}, lab.End{Queues: 4}))
	// With GRO, and no TSO at its peer, a veth counts what each queue receives.
	labtest.Run(t, b.Tester, "ethtool", "-K", "p1", "tso", "off")
	labtest.Run(t, b.Router, "ethtool", "-K", "eth0", "gro", "on", "rx-udp-gro-forwarding", "on")
	b.UsesEveryQueue(1000)
	counters := labtest.Run(t, b.Router, "ethtool", "-S", "eth0")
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
	b := NewTestBench(t, NewStar(t, lab.End{Queues: 2}, lab.End{}))
	r := b.FindsTheShapersRate(400_000, 0.4, "--queues 2 --rest 100ms"+TestTraffic6)
	if r.Tx.Queues != 2 || r.Tx.Speed != 0 || r.CPU == "" {
		t.Errorf("%+v and %q", r.Tx, r.CPU)
	}
	for _, want := range []string{"<svg", "p1: veth, 2 queues, copy mode", "p2: veth, 1 queue, native XDP"} {
		if !strings.Contains(r.Page, want) {
			t.Errorf("the report lacks %q", want)
		}
	}
}

// On veth, Linux forwards in the sender's own system calls, so no sender can outrun it.
func TestGenSearchSaysWhenItIsTheLimit(t *testing.T) {
	t.Parallel()
	r := NewTestBench(t, NewLine(t)).Search("--size 64 --trial 100ms --loss 50 --rest 0" + TestTraffic4)
	row := r.Results[0]
	if row.Limit != "sender" || !row.GeneratorLimited || !strings.Contains(r.Page, "The generator was the limit") {
		t.Errorf("%+v", row)
	}
}
