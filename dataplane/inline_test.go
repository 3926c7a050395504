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
		"headerAt", "mix", "pick", "(*counter).add", "(*pipeline).enqueue", "(*pipeline).bucket", "(*header).checksumOK4",
		"(*header).decrementTTL4", "(*header).setMACs", "(*header).flow4", "(*header).inner", "(*header).writeOuter", "(*header).writeGRE",
	} {
		if !strings.Contains(string(out), "can inline "+name+"\n") {
			t.Errorf("%s is no longer inlined", name)
		}
	}
}
