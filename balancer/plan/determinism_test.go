package plan

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"carom/balancer/internal/randomnet"
	"carom/balancer/topology"
	"carom/internal/lab/labtest"
)

func TestInputOrderChangesNoBit(t *testing.T) {
	networks := []*topology.Topology{load(t, "fat-tree:ports=6"), load(t, "dragonfly:a=3,h=2")}
	for seed := range uint64(8) {
		networks = append(networks, randomnet.New(seed, randomnet.Shape{Routers: 20, Unbalanced: seed%2 == 1, Segments: int(seed % 3)}))
	}
	for i, top := range networks {
		shuffled, routers, links := randomnet.Shuffled(1, top)
		for _, scheme := range append(Schemes(), LBPair) {
			a, b := solve(t, top, scheme), solve(t, shuffled, scheme)
			if a.Throughput != b.Throughput || links[a.CriticalLink] != b.CriticalLink || !slices.Equal(permuted(a.Loads, links), b.Loads) ||
				!slices.Equal(permuted(a.Weights, routers), b.Weights) {
				t.Errorf("network %d, %s: %+v, but shuffled %+v", i, scheme, a, b)
			}
		}
	}
}

func TestArchitectureAndCoresChangeNoBit(t *testing.T) {
	if runtime.GOARCH != "amd64" || testing.Short() {
		t.Skip("cross-compiles from amd64 to arm64")
	}
	qemu := labtest.Program(t, "qemu-aarch64")
	run := func(environment string, command ...string) string {
		cmd := exec.Command(command[0], command[1:]...)
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0", environment)
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %v\n%s", command, err, out)
		}
		return string(out)
	}
	native, foreign := filepath.Join(t.TempDir(), "amd64"), filepath.Join(t.TempDir(), "arm64")
	run("GOARCH=amd64", "go", "build", "-o", native, "./testdata/digest")
	listing := run("GOARCH=arm64", "go", "build", "-gcflags=carom/balancer/...=-S", "-o", foreign, "./testdata/digest")
	want := run("GOMAXPROCS=1", native)
	if got := run("GOMAXPROCS=5", native); got != want {
		t.Errorf("five cores give\n%s\none gives\n%s", got, want)
	}
	if got := run("GOMAXPROCS=2", qemu, foreign); got != want {
		t.Errorf("arm64 gives\n%s\namd64 gives\n%s", got, want)
	}
	// The listing also covers the code that those inputs miss.
	if !strings.Contains(listing, "\tFMULD\t") {
		t.Fatal("the compiler's listing shows no multiplication")
	}
	for line := range strings.Lines(listing) {
		for _, fused := range []string{"\tFMADDD\t", "\tFMSUBD\t", "\tFNMADDD\t", "\tFNMSUBD\t"} {
			if strings.Contains(line, fused) {
				t.Errorf("wrap this product in float64(): %s", line)
			}
		}
	}
}
