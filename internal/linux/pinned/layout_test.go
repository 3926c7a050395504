package pinned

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
	layouttest.Compare[life](t, spec, "life", nil)
	layouttest.Compare[Answer](t, spec, "answer", nil)
	layouttest.Compare[Neighbor](t, spec, "neighbor", nil)
}
