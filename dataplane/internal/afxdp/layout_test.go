package afxdp

import (
	"testing"

	"carom/bpf"
	"carom/internal/lab/layouttest"
)

func TestStructuresHaveCsLayout(t *testing.T) {
	spec, err := bpf.ShortcutSpec()
	if err != nil {
		t.Fatal(err)
	}
	layouttest.Compare[arrivals](t, spec, "arrivals", nil)
	layouttest.Compare[xdpSample](t, spec, "sample", nil)
	layouttest.Compare[drawing](t, spec, "drawing", nil)
}
