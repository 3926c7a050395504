package shortcut

import (
	"testing"

	"carom/bpf"
	"carom/dataplane/internal/pipeline"
	"carom/internal/lab/labtest"
	"carom/internal/lab/layouttest"
)

func TestStructuresHaveCsLayout(t *testing.T) {
	spec, err := bpf.ShortcutSpec()
	labtest.Check(t, err)
	layouttest.Compare[shared](t, spec, "shared", map[string]string{"Hi": "mask_hi", "Lo": "mask_lo"})
	layouttest.Compare[pipeline.Held](t, spec, "held", nil)
	layouttest.Compare[Tally](t, spec, "tally", map[string]string{
		"GivenBack": "stopped[0]", "Filtered": "stopped[1]", "Policed": "stopped[2]", "Reversed": "stopped[3]",
	})
}
