package dataplane

import (
	"os/exec"
	"strings"
	"testing"
)

// A call in one of the per-packet loops would spill its registers.
func TestHotFunctionsInline(t *testing.T) {
	out, err := exec.Command("go", "build", "-gcflags=-m", ".").CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for _, name := range []string{
		"headerAt", "mix", "pick", "(*counter).add", "(*pipeline).enqueue", "(*pipeline).fits", "(*header).checksumOK4",
		"(*header).decrementTTL4", "(*header).setMACs", "(*header).flow4", "(*header).inner", "(*header).writeOuter", "(*header).writeGRE",
	} {
		if !strings.Contains(string(out), "can inline "+name+"\n") {
			t.Errorf("%s is no longer inlined", name)
		}
	}
}

func TestWordsAgreeWithPackageBinary(t *testing.T) {
	var h header
	h.put64(3, 0x0807060504030201)
	h.put32(11, 0x0c0b0a09)
	for at := range 16 {
		b := h[at:]
		if h.le16(at) != le.Uint16(b) || h.le32(at) != le.Uint32(b) || h.le64(at) != le.Uint64(b) ||
			h.be16(at) != be.Uint16(b) || h.be32(at) != be.Uint32(b) || h.be64(at) != be.Uint64(b) || at > 2 && at < 15 && int(b[0]) != at-2 {
			t.Errorf("offset %d of %x", at, h[:24])
		}
	}
}
