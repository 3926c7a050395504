package bpf

import (
	"bytes"
	"encoding/binary"
	"os"
	"os/exec"
	"testing"
)

func TestHeaderHasGosConstants(t *testing.T) {
	want, err := exec.Command("go", "run", "./internal/header").Output()
	if got, _ := os.ReadFile("abi.h"); err != nil || !bytes.Equal(got, want) {
		t.Errorf("abi.h is out of date; run `make generate` (%v)", err)
	}
}

func TestStructuresHaveCsSizes(t *testing.T) {
	spec, err := loadSteer()
	if err != nil {
		t.Fatal(err)
	}
	if int(spec.Maps["identities"].KeySize) != binary.Size(identity{}) || int(spec.Maps["settings"].ValueSize) != binary.Size(settings{}) || int(spec.Maps["owners"].KeySize) != binary.Size(ownerKey{}) {
		t.Errorf("C has %v and %v", spec.Maps["settings"], spec.Maps["owners"])
	}
}
