package operating

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	. "carom/e2e/internal/harness"
	"carom/internal/lab/labtest"
)

func TestThePageMapsALab(t *testing.T) {
	t.Parallel()
	desk := labtest.Node(t, labtest.New(t), "desk")
	name := fmt.Sprint("--name=page", os.Getpid())
	// A square of four routers can do without one side.
	labtest.Run(t, desk, Binary, "lab", "up", name, "--web=127.0.0.1:8080", "--scheme=ecmp",
		"--set=energy.drain = \"100ms\"", "hypercube:dim=2,capacity=1Mbit")
	defer exec.Command(Binary, "lab", "down", name).Run() //nolint:errcheck // nothing is left to check
	_, err := desk.Run(t.Context(), Binary, "lab", "up", name+"b", "--web=127.0.0.1:8080", "hypercube:dim=1")
	WantError(t, err, "--web", "in use")

	b := newBrowser(t, desk, webPage+"?router=1#fabric")
	b.sees("main", `only advises.* of 8 links, with 0 asleep`)
	b.awaitCount(".map .router", 4)
	b.awaitCount(".map .link.idle", 8)

	for n := 1; n <= 4; n++ {
		labtest.Run(t, desk, Binary, "lab", "exec", name, fmt.Sprint("r", n), "carom", "energy", "sleep")
	}
	b.awaitCount(".map .link.asleep", 2)
	b.inspect("asleep")

	// One host sends to its neighbour at twice the capacity of their link.
	matrix := filepath.Join(t.TempDir(), "matrix")
	Check(t, os.WriteFile(matrix, []byte("r0 r1 1\n"), 0o600))
	_, err = desk.Start(Binary, "lab", "send", name, matrix, "--rate=2Mbit", "--duration=1m")
	Check(t, err)
	b.awaitCount(".map .link.over", 1)
	b.sees("#links tbody tr:first-child", `^r0 → r1 [\d.]+ [kM]bit/s`)
	b.inspect("fabric")
}
