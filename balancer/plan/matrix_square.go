package plan

import (
	"fmt"
	"slices"
	"strings"

	"carom/balancer/topology"
	"carom/internal/text/sheet"
)

// isTotal reports whether a row or a column holds a spreadsheet's sums.
func (r *matrixReader) isTotal(name string) bool {
	return !r.has(name) && slices.Contains([]string{"total", "totals", "sum", "grandtotal"}, sheet.Title(name))
}

// spelled returns a router's name as the topology has it, however a heading has it typed.
func (r *matrixReader) spelled(name string) string { return r.names.Like(name) }

func isRate(cell string) bool {
	_, err := topology.ParseRate(strings.ReplaceAll(cell, ",", "."))
	return err == nil
}

// squareReader returns the reader of a square matrix, or nil if titles are not routers' names.
func (r *matrixReader) squareReader(titles []string, separator byte) func(sheet.Row) error {
	if len(titles) < 2 {
		return nil
	}
	titles = slices.Clone(titles)
	known, filled := 0, 0
	for i := range titles {
		if titles[i] = r.spelled(titles[i]); r.has(titles[i]) {
			known++
		}
		if titles[i] != "" && !r.isTotal(titles[i]) {
			filled++
		}
	}
	couldBeTriple := filled == 3 && titles[0] != "" && slices.ContainsFunc(titles[2:], isRate)
	if couldBeTriple || known < 2 || 2*known < filled || r.has(titles[0]) && known < filled {
		return nil
	}
	ignored := map[int]bool{}
	return func(row sheet.Row) error {
		cells := sheet.Split(row.Text, separator)
		// The sources stand under the corner, which some programs leave out.
		corner := slices.IndexFunc(titles, func(title string) bool { return !r.has(title) && !r.isTotal(title) })
		if r.has(titles[0]) && (corner < 0 || corner >= len(cells) || !r.has(r.spelled(cells[corner]))) {
			titles, corner = slices.Insert(titles, 0, ""), 0
		}
		if corner = max(corner, 0); corner < len(cells) && r.isTotal(cells[corner]) {
			return nil
		}
		width := len(titles)
		for width > corner+1 && titles[width-1] == "" {
			width--
		}
		if len(cells) < width || strings.Join(cells[width:], "") != "" {
			return fmt.Errorf("the row has %d cells after its name, and the header names %d", len(cells)-1, width-1)
		}
		from := r.spelled(cells[corner])
		if !r.has(from) {
			return r.unknown(from)
		}
		for i, to := range titles[:width] {
			switch rate := cells[i]; {
			case i == corner || rate == "" || rate == "0" || rate == "-" || rate == "–" || to == from && strings.EqualFold(rate, "x") || r.isTotal(to):
			case r.has(to):
				if err := r.add(row.Line, from, to, rate); err != nil {
					return err
				}
			case isRate(rate):
				return fmt.Errorf("in the header, %w", r.unknown(to))
			case !ignored[i]:
				ignored[i] = true
				r.warnings = append(r.warnings, fmt.Sprintf("the column %.40q names no router, and is ignored", to))
			}
		}
		return nil
	}
}
