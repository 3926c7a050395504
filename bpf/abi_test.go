package bpf

import (
	"bytes"
	"os"
	"os/exec"
	"testing"

	"carom/internal/lab/layouttest"
)

func TestHeaderHasGosConstants(t *testing.T) {
	want, err := exec.Command("go", "run", "./internal/header").Output()
	if got, _ := os.ReadFile("abi.h"); err != nil || !bytes.Equal(got, want) {
		t.Errorf("abi.h is out of date; run `make generate` (%v)", err)
	}
}

func TestStructuresHaveCsLayout(t *testing.T) {
	spec, err := loadSteer()
	if err != nil {
		t.Fatal(err)
	}
	layouttest.Compare[identity](t, spec, "identity", nil)
	layouttest.Compare[settings](t, spec, "settings", nil)
	layouttest.Compare[ownerKey](t, spec, "owner_key", nil)
}
