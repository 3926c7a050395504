package plan

import (
	"bytes"
	"fmt"
	"os/exec"
	"syscall"
	"testing"

	"carom/internal/lab/labtest"
)

// BenchmarkLBECR times the whole plan: routes, both programs and the proof.
// peak-MiB is the process's, so the cases run from small to large.
func BenchmarkLBECR(b *testing.B) {
	for _, c := range [][2]string{{"rocketfuel-1239", "topo/rocketfuel/1239/weights.intra"}, {"kdl", "topo/zoo/Kdl.graphml"},
		{"fat-tree-24", "fat-tree:ports=24"}, {"fat-tree-48", "fat-tree:ports=48"}} {
		b.Run(c[0], func(b *testing.B) {
			top := load(b, c[1])
			for b.Loop() {
				solve(b, top, LBECR)
			}
			var usage syscall.Rusage
			labtest.Check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
			b.ReportMetric(float64(usage.Maxrss)/1024, "peak-MiB")
		})
	}
}

// BenchmarkHiGHS gives SciPy's HiGHS the same model, ready built, and reports
// only the time that it takes to solve it.
func BenchmarkHiGHS(b *testing.B) {
	for _, c := range [][2]string{{"rocketfuel-1239", "topo/rocketfuel/1239/weights.intra"}, {"kdl", "topo/zoo/Kdl.graphml"}} {
		b.Run(c[0], func(b *testing.B) {
			p := solve(b, load(b, c[1]), LBECR)
			var model bytes.Buffer
			labtest.Check(b, p.WriteLP(b.Context(), &model))
			total := 0.0
			for b.Loop() {
				cmd := exec.Command(labtest.Program(b, "/usr/bin/python3"), "testdata/highs.py")
				cmd.Stdin = bytes.NewReader(model.Bytes())
				out, err := cmd.CombinedOutput()
				var optimum, seconds float64
				if _, bad := fmt.Sscan(string(out), &optimum, &seconds); err != nil || bad != nil {
					b.Fatalf("%v\n%s", err, out)
				}
				near(b, "the optimum", p.Utilisation, optimum)
				total += seconds
			}
			b.ReportMetric(total*1e9/float64(b.N), "ns/op")
		})
	}
}
