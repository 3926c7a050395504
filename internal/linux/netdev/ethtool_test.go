package netdev_test

import (
	"regexp"
	"strings"
	"testing"

	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/linux/netdev"
)

//go:noinline
func atDepth(depth int, f func()) {
	if depth == 0 {
		f()
	} else {
		atDepth(depth-1, f)
	}
}

// At some depth the stack grows, and so moves, just before the system call.
func TestAnswersSurviveAMovingStack(t *testing.T) {
	n := labtest.Node(t, labtest.New(t), "router")
	labtest.Check(t, lab.Connect(lab.End{Node: n, Name: "near"}, lab.End{Node: n, Name: "far"}))
	var d *netdev.Device
	labtest.Check(t, n.Do(func() (err error) { d, err = netdev.Open("near"); return err }))
	defer d.Close()
	for depth := range 1000 {
		driver := make(chan string)
		go atDepth(depth, func() { driver <- d.Driver() })
		if got := <-driver; got != "veth" {
			t.Fatalf("at depth %d the driver is %q", depth, got)
		}
	}
}

func TestFeaturesAgreeWithEthtool(t *testing.T) {
	n := labtest.Node(t, labtest.New(t), "router")
	labtest.Check(t, lab.Connect(lab.End{Node: n, Name: "near"}, lab.End{Node: n, Name: "far"}))
	var d *netdev.Device
	labtest.Check(t, n.Do(func() (err error) { d, err = netdev.Open("near"); return err }))
	before := labtest.Run(t, n, "ethtool", "-k", "near")
	// These lie in different words.
	if stuck := d.Disable("tx-tcp6-segmentation", "rx-vlan-stag-hw-parse", "rx-lro"); stuck != "" {
		t.Error(stuck)
	}
	now, compared := labtest.Run(t, n, "ethtool", "-k", "near"), 0
	features := d.Features()
	for _, line := range regexp.MustCompile(`(?m)^\s*(\S+): (on|off)( \[fixed)?`).FindAllStringSubmatch(now, -1) {
		if f, ok := features[line[1]]; ok {
			if compared++; f.Active != (line[2] == "on") || f.Changeable != (line[3] == "") {
				t.Errorf("%q is %+v", line[0], f)
			}
		}
	}
	if compared < 30 || !strings.Contains(now, "tx-tcp6-segmentation: off") || !strings.Contains(now, "rx-vlan-stag-hw-parse: off") {
		t.Errorf("%d were compared in\n%s", compared, now)
	}
	if d.Restore(); labtest.Run(t, n, "ethtool", "-k", "near") != before {
		t.Error("the features were not restored")
	}
}
