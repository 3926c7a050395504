package plan

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"carom/balancer/internal/randomnet"
	"carom/balancer/topology"
	"carom/internal/lab/labtest"
)

// oracle is the table that the planner must never hold: shares[i][j][l] is the
// part of the traffic from i to j that crosses link l.
type oracle struct {
	*topology.Topology
	distance [][]float64
	shares   [][][]float64
}

// newOracle works out ECMP for itself. For single paths it follows NextLinks,
// and checks that they are shortest.
func newOracle(t *testing.T, top *topology.Topology, p *Plan) *oracle {
	o, n := &oracle{Topology: top}, len(top.Routers)
	for i := range n {
		o.distance = append(o.distance, make([]float64, n))
		for j := range n {
			if i != j {
				o.distance[i][j] = math.Inf(1)
			}
		}
	}
	for range n {
		for _, l := range top.Links {
			for j := range n {
				o.distance[l.From][j] = min(o.distance[l.From][j], float64(l.Cost)+o.distance[l.To][j])
			}
		}
	}
	tight := func(l topology.Link, to int) bool {
		return float64(l.Cost)+o.distance[l.To][to] == o.distance[l.From][to]
	}
	// A member is one link, or the two that cross a segment.
	var members func(at, to int) [][]int
	members = func(at, to int) (all [][]int) {
		for i, l := range top.Links {
			switch {
			case l.From != at || !tight(l, to):
			case top.Routers[l.To].Segment:
				for _, onward := range members(l.To, to) {
					all = append(all, []int{i, onward[0]})
				}
			default:
				all = append(all, []int{i})
			}
		}
		return all
	}
	var walk func(at, to int, amount float64, load []float64)
	walk = func(at, to int, amount float64, load []float64) {
		if at == to {
			return
		}
		ways := members(at, to)
		if p.Scheme.base() != ECMP {
			if ways = [][]int{p.NextLinks(at, to)}; len(ways[0]) != 1 || !tight(top.Links[ways[0][0]], to) {
				t.Fatalf("next links from %d to %d: %v", at, to, ways)
			}
		}
		for _, way := range ways {
			for _, l := range way {
				load[l] += amount / float64(len(ways))
			}
			walk(top.Links[way[len(way)-1]].To, to, amount/float64(len(ways)), load)
		}
	}
	o.shares = make([][][]float64, n)
	for i := range n {
		for j := range n {
			o.shares[i] = append(o.shares[i], make([]float64, len(top.Links)))
			if !top.Routers[j].Segment {
				walk(i, j, 1, o.shares[i][j])
			}
		}
	}
	return o
}

func (o *oracle) share(weights []float64, i, j, l int) float64 {
	if weights == nil {
		return o.shares[i][j][l]
	}
	share := 0.0
	for k, w := range weights {
		share += w * (o.shares[i][k][l] + o.shares[k][j][l])
	}
	return share
}

// worstCase has GLPK solve the matching of every link, all in one program.
func (o *oracle) worstCase(t *testing.T, weights []float64) float64 {
	return slices.Max(o.worstCases(t, func(i, j, l int) float64 { return o.share(weights, i, j, l) }))
}

// worstCases returns each link's worst utilisation, given each pair's share of it.
func (o *oracle) worstCases(t *testing.T, share func(i, j, l int) float64) []float64 {
	var objective, rows strings.Builder
	for l, link := range o.Links {
		fmt.Fprintf(&objective, " + u%d\n", l)
		fmt.Fprintf(&rows, " %v u%d", link.Capacity, l)
		var bounds strings.Builder
		for i, r := range o.Routers {
			var sends, receives string
			for j := range o.Routers {
				fmt.Fprintf(&rows, " - %v x%d_%d_%d\n", share(i, j, l), l, i, j)
				sends += fmt.Sprintf(" + x%d_%d_%d", l, i, j)
				receives += fmt.Sprintf(" + x%d_%d_%d", l, j, i)
			}
			fmt.Fprintf(&bounds, "%s <= %v\n%s <= %v\n", sends, r.Ingress, receives, r.Egress)
		}
		fmt.Fprintf(&rows, " = 0\n%s", &bounds)
	}
	_, columns := glpk(t, "Maximize\n"+objective.String()+"Subject To\n"+rows.String()+"End\n")
	return columns[:len(o.Links)]
}

// stretch is that of the paths through one intermediate.
func (o *oracle) stretch(k int) float64 {
	var through, direct float64
	for i, from := range o.Routers {
		for j, to := range o.Routers {
			if i != j {
				through += from.Ingress * to.Egress * (o.distance[i][k] + o.distance[k][j])
				direct += from.Ingress * to.Egress * o.distance[i][j]
			}
		}
	}
	return through / direct
}

// optimum has GLPK solve the thesis's program, and then find the least stretch.
func (o *oracle) optimum(t *testing.T) (utilisation, stretch float64) {
	var whole, paths string
	rows := make([]string, len(o.Links))
	for k, via := range o.Routers {
		if via.NoIntermediate || via.Segment {
			continue
		}
		whole += fmt.Sprintf(" + w%d", k)
		paths += fmt.Sprintf(" + %v w%d", o.stretch(k), k)
		for l, link := range o.Links {
			load := 0.0
			for i, r := range o.Routers {
				load += r.Ingress*o.shares[i][k][l] + r.Egress*o.shares[k][i][l]
			}
			rows[l] += fmt.Sprintf(" + %v w%d", load/link.Capacity, k)
		}
	}
	constraints := "\nSubject To\n" + whole + " = 1\n" + strings.Join(rows, " - Q <= 0\n") + " - Q <= 0\n"
	utilisation, _ = glpk(t, "Minimize\n Q"+constraints+"End\n")
	stretch, _ = glpk(t, fmt.Sprintf("Minimize\n%s%s Q <= %v\nEnd\n", paths, constraints, utilisation*(1+1e-12)))
	return utilisation, stretch
}

func glpk(t *testing.T, model string) (objective float64, columns []float64) {
	t.Helper()
	dir := t.TempDir()
	in, out := filepath.Join(dir, "model.lp"), filepath.Join(dir, "solution")
	labtest.Check(t, os.WriteFile(in, []byte(model), 0o600))
	log, err := exec.Command(labtest.Program(t, "glpsol"), "--lp", in, "--write", out).CombinedOutput()
	if err != nil || !bytes.Contains(log, []byte("OPTIMAL")) {
		t.Fatalf("glpsol: %v\n%s", err, log)
	}
	solution, err := os.ReadFile(out)
	labtest.Check(t, err)
	for line := range strings.Lines(string(solution)) {
		switch f := strings.Fields(line); f[0] {
		case "s":
			objective, err = strconv.ParseFloat(f[6], 64)
		case "j":
			columns = append(columns, 0)
			columns[len(columns)-1], err = strconv.ParseFloat(f[3], 64)
		}
		labtest.Check(t, err)
	}
	return objective, columns
}

func near(t testing.TB, what string, got, want float64) {
	t.Helper()
	if !(math.Abs(got-want) <= 1e-6*math.Abs(want)+1e-12) {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func TestRandomNetworksAgreeWithGLPK(t *testing.T) {
	for seed := range uint64(18) {
		top := randomnet.New(seed, randomnet.Shape{Routers: 4 + int(seed%7), EqualCosts: seed%4 < 2, Unbalanced: seed%2 == 1, Segments: int(seed % 3)})
		for _, scheme := range Schemes() {
			t.Run(fmt.Sprint(seed, scheme), func(t *testing.T) {
				p := solve(t, top, scheme)
				o := newOracle(t, top, p)
				near(t, "the worst utilisation", p.Utilisation, o.worstCase(t, p.Weights))
				checkCriticalMatrix(t, o, p)
				if !scheme.optimised() {
					return
				}
				near(t, "the dual bound", p.Bound, p.Throughput)
				var model strings.Builder
				labtest.Check(t, p.WriteLP(t.Context(), &model))
				exported, _ := glpk(t, model.String())
				near(t, "the optimum against the exported model's", p.Utilisation, exported)
				if p.network.balanced() {
					utilisation, stretch := o.optimum(t)
					near(t, "the optimum", p.Utilisation, utilisation)
					near(t, "the stretch", p.Stretch, stretch)
				}
			})
		}
	}
}

func checkCriticalMatrix(t *testing.T, o *oracle, p *Plan) {
	sent, received := make([]float64, len(o.Routers)), make([]float64, len(o.Routers))
	loads := make([]float64, len(o.Links))
	for _, d := range p.CriticalMatrix {
		sent[d.From] += d.Rate
		received[d.To] += d.Rate
		for l := range loads {
			loads[l] += d.Rate * o.share(p.Weights, d.From, d.To, l)
		}
	}
	for i, r := range o.Routers {
		if sent[i] > r.Ingress+1e-9 || received[i] > r.Egress+1e-9 {
			t.Errorf("%+v sends %v and receives %v", r, sent[i], received[i])
		}
		if (r.NoIntermediate || r.Segment) && p.Weights != nil && p.Weights[i] != 0 {
			t.Errorf("%+v has weight %v", r, p.Weights[i])
		}
	}
	for l, load := range loads {
		near(t, fmt.Sprint("the load of link ", l), p.Loads[l], load)
	}
	near(t, "the critical link's utilisation", loads[p.CriticalLink]/o.Links[p.CriticalLink].Capacity, p.Utilisation)
	near(t, "the matrix's total", sum(sent), p.Throughput*p.Utilisation)
}
