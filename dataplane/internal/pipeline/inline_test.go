package pipeline

import (
	"os/exec"
	"strings"
	"testing"
)

// A call in one of the per-packet loops would spill its registers.
func TestHotFunctionsInline(t *testing.T) {
	out, err := exec.Command("go", "build", "-gcflags=-m", ".", "../packet").CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for _, name := range []string{
		"frameAt", "pick", "(*Counter).Add", "(*Pipeline).keep", "(*Route).ownerOf", "Mix", "(*Frame).HasOneVLANTag", "(*Frame).Tags", "(*Frame).SetTags", "WireLength",
		"(*Frame).ChecksumOK4", "(*Frame).NoMartians4", "(*Frame).NoMartians6", "(*Frame).IsPlain4", "(*Frame).IsPlain6", "(*Frame).Destination6",
		"(*Frame).DecrementTTL4", "(*Frame).SetMACs", "(*Frame).Flow4", "(*Frame).Inner", "(*Frame).WriteOuter", "(*Frame).WriteGRE",
		"(*Frame).HasKey4", "(*Frame).KeyNumbers4", "(*Frame).KeyBits4",
	} {
		if !strings.Contains(string(out), "can inline "+name+"\n") {
			t.Errorf("%s is no longer inlined", name)
		}
	}
}
