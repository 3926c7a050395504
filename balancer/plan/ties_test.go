package plan

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

var numberings = flag.Int("numberings", 0, "also give the range of each single-path figure over so many random numberings of the routers")

// The single-path cells of the thesis's table 2-1, with ties broken by name and
// by port. In the butterfly, port order is dimension order, whose worst link
// carries the traffic of sqrt(64)/2 routers, and which Valiant's weights even out.
func TestSinglePathTies(t *testing.T) {
	for _, c := range []struct {
		topology   string
		name, port string
		thesis     [4]float64
	}{
		{"fat-tree:ports=10,pods=5", "5.000 125.000 25.000 125.000", "5.000 125.000 25.000 125.000", [4]float64{5, 125, 25, 125}},
		{"dragonfly:a=4,h=4,servers=2", "11.333 62.308 11.333 73.622", "13.600 71.632 11.333 72.034", [4]float64{11.333, 69.515, 11.333, 72.009}},
		{"flattened-butterfly:dim=6,servers=2", "2.000 27.544 2.000 33.509", "16.000 64.000 2.909 40.201", [4]float64{5.33, 40.58, 4.571, 43.63}},
	} {
		top, random := load(t, c.topology), rand.New(rand.NewPCG(1, 2))
		figures := func() (f [4]float64, text string) {
			for i, scheme := range []Scheme{SPR, LBSPR, SPRm, LBSPRm} {
				f[i] = solve(t, top, scheme).Throughput
			}
			return f, fmt.Sprintf("%.3f %.3f %.3f %.3f", f[0], f[1], f[2], f[3])
		}
		_, byName := figures()
		top.TiesByPort = true
		_, byPort := figures()
		t.Logf("%s: spr, lb-spr, sprm, lb-sprm\nthesis   %v\nby name  %s\nby port  %s", c.topology, c.thesis, byName, byPort)
		if byName != c.name || byPort != c.port {
			t.Errorf("want %s by name, and %s by port", c.name, c.port)
		}
		top.TiesByPort = false
		var all [4][]float64
		for range *numberings {
			for r, number := range random.Perm(len(top.Routers)) {
				top.Routers[r].Name = fmt.Sprint("r", number)
			}
			f, _ := figures()
			for i := range all {
				all[i] = append(all[i], f[i])
			}
		}
		for i := 0; i < len(all) && *numberings > 0; i++ {
			t.Logf("numbered at random: %.3f to %.3f, where the thesis has %v", slices.Min(all[i]), slices.Max(all[i]), c.thesis[i])
		}
	}
}
