package plan

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"slices"
)

const maxModelSize = 50_000_000

// WriteLP writes the program behind an optimised plan in CPLEX LP format. Its
// optimum Q is the plan's Utilisation, and wK is the weight of an intermediate.
func (p *Plan) WriteLP(ctx context.Context, w io.Writer) error {
	if !p.Scheme.optimised() {
		return fmt.Errorf("%s has no linear program: use %s, %s or %s", p.Scheme, LBECR, LBSPR, LBSPRm)
	}
	n, out := p.network, &lpWriter{Writer: bufio.NewWriter(w)}
	if size := len(n.To) * len(n.intermediates); size > maxModelSize {
		return fmt.Errorf("the model has %d links times intermediates, more than the limit of %d for a file", size, maxModelSize)
	}
	fmt.Fprintf(out, "\\ %s: the guaranteed throughput is %v / Q\n", p.Scheme, n.total())
	for _, k := range n.intermediates {
		fmt.Fprintf(out, "\\ w%d: %+q\n", k, n.Nodes[k].Name)
	}
	fmt.Fprint(out, "Minimize\n utilisation: Q\nSubject To\n weights:")
	for _, k := range n.intermediates {
		out.term(1, "w%d", k)
	}
	fmt.Fprint(out, " = 1\n")
	tr := n.newTracer()
	for _, l := range n.allLinks() {
		if err := ctx.Err(); err != nil {
			return err
		}
		fmt.Fprintf(out, "\\ %+q to %+q\n link%d:", n.Nodes[n.From[l]].Name, n.Nodes[n.To[l]].Name, l)
		if n.balanced() {
			out.weighted(n, tr.row(l, n.hose))
			fmt.Fprint(out, " - Q <= 0\n")
		} else {
			out.unbalanced(n, tr, l)
		}
	}
	fmt.Fprint(out, "End\n")
	return out.Flush()
}

type lpWriter struct {
	*bufio.Writer
	terms int
}

func (out *lpWriter) term(coefficient float64, variable string, args ...any) {
	if coefficient == 0 {
		return
	}
	if out.terms++; out.terms%6 == 0 { // some readers limit the length of a line
		fmt.Fprint(out, "\n ")
	}
	fmt.Fprintf(out, " %+.17g ", coefficient)
	fmt.Fprintf(out, variable, args...)
}

func (out *lpWriter) weighted(n *network, row []float64) {
	for _, k := range n.intermediates {
		out.term(row[k], "w%d", k)
	}
}

// unbalanced writes a link's rows when one side of the hose is the larger, so
// that only its heaviest part can be in use. By duality that part's load is the
// least total·t + Σ bound·e with e ≥ share - t for each router of that side.
func (out *lpWriter) unbalanced(n *network, tr *tracer, l int32) {
	size, fromSources := len(n.Nodes), sum(n.send) > sum(n.receive)
	smaller, larger := hose{n.send, make([]float64, size)}, n.receive
	if fromSources {
		smaller, larger = hose{make([]float64, size), n.receive}, n.send
	}
	shares := make([][]float64, size)
	for d := range size {
		for _, node := range tr.upstream(l, d) {
			router, k := d, int(node)
			if fromSources {
				router, k = k, router
			}
			if shares[router] == nil {
				shares[router] = make([]float64, size)
			}
			shares[router][k] = tr.share[node]
		}
	}
	out.weighted(n, tr.row(l, smaller))
	out.term(n.total()/n.Capacity[l], "t%d", l)
	for i, row := range shares {
		if row != nil {
			out.term(larger[i]/n.Capacity[l], "e%d_%d", l, i)
		}
	}
	fmt.Fprint(out, " - Q <= 0\n")
	for i, row := range shares {
		if larger[i] > 0 && slices.ContainsFunc(row, func(share float64) bool { return share > 0 }) {
			out.weighted(n, row)
			fmt.Fprintf(out, " - t%d - e%[1]d_%d <= 0\n", l, i)
		}
	}
}
