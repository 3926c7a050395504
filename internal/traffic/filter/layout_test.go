package filter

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
	layouttest.Compare[table](t, spec, "table", map[string]string{"addresses": "addrs"})
	layouttest.Compare[Entry](t, spec, "entry", map[string]string{"Continue": "goes_on", "Value": "bits", "Mask": "bits_mask"})
}
