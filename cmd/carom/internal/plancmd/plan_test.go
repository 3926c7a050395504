package plancmd

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"carom/balancer/plan"
	"carom/cmd/carom/internal/cli/clitest"
	"carom/internal/lab/labtest"
)

var carom = clitest.Tool(Command)

const metro = "../../../../balancer/topology/testdata/metro.toml"

func TestPlanBalance(t *testing.T) {
	svg, lp := filepath.Join(t.TempDir(), "a.svg"), filepath.Join(t.TempDir(), "a.lp")
	got := clitest.JSON[struct {
		Recommended string
		Schemes     map[string]struct {
			Throughput float64
			Weights    map[string]float64
		}
	}](t, carom, "plan", "balance", "dragonfly:a=2,h=2,servers=2", "--svg", svg, "--lp", lp)
	total := 0.0
	for _, weight := range got.Schemes["lb-ecr"].Weights {
		total += weight
	}
	if len(got.Schemes) != 8 || got.Recommended != "lb-pair" || got.Schemes["ecmp"].Throughput != 4 ||
		math.Abs(got.Schemes["lb-ecr"].Throughput-7.4194) > 1e-4 || math.Abs(total-1) > 1e-12 {
		t.Errorf("%+v", got)
	}
	clitest.CheckPicture(t, svg, "lb-pair guarantees 7.4194")
	if model, _ := os.ReadFile(lp); !strings.HasPrefix(string(model), `\ lb-ecr`) {
		t.Errorf("the model starts %.40q", model)
	}
}

func TestPlanPairsDetourOnlyForTheHeadroom(t *testing.T) {
	// ECMP guarantees twice the demands on this triangle, and lb-ecr three times.
	path := filepath.Join(t.TempDir(), "triangle.toml")
	triangle := `defaults = { capacity = 2, ingress = 1, egress = 1 }
link = [{ from = "a", to = "b" }, { from = "b", to = "c" }, { from = "c", to = "a" }]`
	labtest.Check(t, os.WriteFile(path, []byte(triangle), 0o600))
	for headroom, want := range map[string]struct {
		recommended plan.Scheme
		load        float64
	}{"1.25": {plan.ECMP, 2}, "2.5": {plan.LBPair, 2.5}, "9": {plan.LBPair, 3}} {
		got := clitest.JSON[balancePlanReport](t, carom, "plan", "balance", path, "--details", "--headroom", headroom)
		pair := got.Schemes[plan.LBPair]
		weights := pair.Pairs["a"]["b"]
		if got.Recommended != want.recommended || pair.Load < want.load-1e-6 ||
			(weights["a"] == 1) != (want.load == 2) || math.Abs(weights["a"]+weights["c"]-1) > 1e-9 {
			t.Errorf("headroom %s: %s is recommended, and lb-pair is %+v", headroom, got.Recommended, pair)
		}
	}
	if _, stderr, status := carom(t, "", "plan", "balance", path, "--headroom", "0.5"); status != 2 {
		t.Errorf("status %d: %s", status, stderr)
	}
}

func TestPlanText(t *testing.T) {
	for args, want := range map[string]string{
		"balance fat-tree": "Recommended: ecmp, which guarantees 16.0000.",
		"balance torus:dim=1 --failures --scheme ECMP":                       "ecmp    2.0000      2.0000        r0 <-> r1",
		"balance mesh:dim=1 --failures":                                      "r0 <-> r1 partitions the network (cables that do: 3)",
		"balance " + metro + " --details":                                    "Link loads under it",
		"energy torus:dim=1,capacity=1Gbit --whole-cables":                   "2.0000 Gbit under ecmp (50% of the demands)",
		"balance dragonfly --scheme lb-pair --details":                       "(direct)",
		"balance dragonfly --scheme spr,lb-sprm":                             "Routers can run none of these schemes",
		"balance flattened-butterfly:dim=4 --scheme ecmp,lb-spr --ties port": "Recommended: ecmp",
		"balance " + metro + " --scheme lb-pair --headroom 3 --failures":     "SAME WEIGHTS",
		"energy torus --load 2":                                              "warning: nothing sleeps",
	} {
		stdout, stderr, status := carom(t, "", strings.Fields("plan "+args)...)
		if status != 0 || !strings.Contains(stdout+stderr, want) {
			t.Errorf("%s: status %d, want %q in\n%s%s", args, status, want, stdout, stderr)
		}
	}
}

func TestPlanSimulateAGivenMatrix(t *testing.T) {
	matrix, svg := filepath.Join(t.TempDir(), "m.csv"), filepath.Join(t.TempDir(), "a.svg")
	labtest.Check(t, os.WriteFile(matrix, []byte("from,to,rate\nr0,r2,5\n"), 0o600))
	// Two paths of capacity 1 join opposite corners of a ring.
	got := clitest.JSON[curvesReport](t, carom, "plan", "simulate", "torus:dim=1", "--scheme", "ecmp", "--matrix", matrix, "--offered", "4,1", "--svg", svg).Schemes["ecmp"]
	if got.Limit != 2 || got.Points[0] != (curvePoint{1, 1}) || math.Abs(got.Points[1].Delivered-2) > 0.01 {
		t.Errorf("%+v", got)
	}
	clitest.CheckPicture(t, svg, "m.csv")
}

func TestPlanEnergy(t *testing.T) {
	svg := filepath.Join(t.TempDir(), "a.svg")
	for _, method := range []string{"standard", "max-compatibility", "min-used-links"} {
		got := clitest.JSON[struct{ Asleep [][]string }](t, carom, "plan", "energy", "torus:dim=1,size=3", "--method", method, "--svg", svg).Asleep
		if len(got) != 2 || got[0][0] != got[1][1] || got[0][1] != got[1][0] {
			t.Errorf("%s: a triangle sleeps %v, want one cable", method, got)
		}
		clitest.CheckPicture(t, svg, "sleeps 2 of 6")
	}
	if got := clitest.JSON[struct{ Asleep [][]string }](t, carom, "plan", "energy", "mesh:dim=1").Asleep; got == nil || len(got) > 0 {
		t.Errorf("a chain sleeps %#v, want an empty list", got)
	}
}

func TestPlanRefusals(t *testing.T) {
	file := filepath.Join(t.TempDir(), "net.txt")
	labtest.Check(t, os.WriteFile(file, []byte("a b 1\nb a x\n"), 0o600))
	for _, c := range []struct {
		args   string
		status int
		want   string
	}{
		{"balance", 2, "one TOPOLOGY"},
		{"balance fat-tree:ports=3", 2, "ports=3"},
		{"balance mesh --scheme lb-ecp", 2, `"lb-ecr"`},
		{"balance mesh --scheme ecmp --lp " + file, 2, "--lp needs"},
		{"balance " + file + " --svg " + file, 2, "is an input"},
		{"balance " + file, 1, "net.txt: line 2"},
		{"balance absent.gml", 1, "absent.gml: no such file"},
		{"simulate mesh --offered 0", 2, "--offered 0"},
		{"simulate mesh --matrix " + file, 1, "net.txt: line 1"},
		{"energy mesh --method std", 2, "unknown method"},
		{"energy mesh --load -1", 2, "--load -1"},
		{"energy mesh --exporters 2", 2, "--method standard"},
	} {
		stdout, stderr, status := carom(t, "", strings.Fields("plan "+c.args)...)
		if status != c.status || stdout != "" || !strings.Contains(stderr, c.want) {
			t.Errorf("%s: status %d, stderr %q; want %d and %q", c.args, status, stderr, c.status, c.want)
		}
	}
}

func TestPlanTies(t *testing.T) {
	for ties, want := range map[string]string{"name": "2.0000", "port": "16.0000", "luck": "use name or port"} {
		stdout, stderr, _ := carom(t, "", "plan", "balance", "flattened-butterfly:dim=6,servers=2", "--scheme", "spr", "--ties", ties)
		if !strings.Contains(stdout+stderr, want) {
			t.Errorf("--ties %s: %s%s", ties, stdout, stderr)
		}
	}
}
