package plan

import (
	"encoding/csv"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"carom/balancer/topology"
	"carom/internal/text/suggest"
	"carom/internal/text/textfile"
)

const (
	maxMatrixSize = 64 << 20
	separators    = "\t;, "
)

// ReadMatrix reads a traffic matrix: FROM TO RATE on each line, parted by
// spaces, tabs, commas or semicolons, with or without a header. A header that
// names those three columns may put them in any order, among others.
func ReadMatrix(path string, t *topology.Topology) ([]Demand, error) {
	text, err := textfile.ReadFile(path, maxMatrixSize)
	if err != nil {
		return nil, err
	}
	matrix, err := parseMatrix(string(text), t)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return matrix, nil
}

func parseMatrix(text string, t *topology.Topology) ([]Demand, error) {
	index := map[string]int{}
	for i, r := range t.Routers {
		index[r.Name] = i
	}
	var matrix []Demand
	var named *header
	number := 0
	for line := range strings.Lines(text) {
		number++
		if line = strings.TrimSpace(line); strings.Trim(line, ",;\t \"") == "" || line[0] == '#' || strings.HasPrefix(line, "sep=") {
			continue
		}
		if matrix == nil && named == nil {
			if named = readHeader(line); named != nil {
				continue
			}
		}
		cells := splitDemand(line)
		if named != nil {
			cells = named.pick(line)
		}
		if cells == nil {
			return nil, fmt.Errorf("line %d: %.60q is not FROM TO RATE", number, line)
		}
		rate, err := topology.ParseRate(cells[2])
		from, hasFrom := index[cells[0]]
		to, hasTo := index[cells[1]]
		switch {
		case matrix == nil && err != nil && !hasFrom && !hasTo: // a header in other words
		case !hasFrom || !hasTo:
			name := cells[0]
			if hasFrom {
				name = cells[1]
			}
			return nil, fmt.Errorf("line %d: no router is named %.60q; did you mean %q?", number, name, suggest.Nearest(name, slices.Sorted(maps.Keys(index))))
		case err != nil:
			return nil, fmt.Errorf("line %d: %w", number, err)
		default:
			matrix = append(matrix, Demand{from, to, rate})
		}
	}
	if matrix == nil {
		return nil, errors.New("there are no lines of FROM TO RATE")
	}
	return matrix, nil
}

// splitDemand tries each separator in turn, since names may hold the others.
func splitDemand(line string) []string {
	for _, separator := range separators {
		cells := slices.DeleteFunc(splitCells(line, separator), func(cell string) bool { return cell == "" })
		if len(cells) == 3 && (separator != ',' || !strings.Contains(cells[2], " ") || len(strings.Fields(line)) != 3) {
			return cells
		}
	}
	return nil
}

func splitCells(line string, separator rune) []string {
	reader := csv.NewReader(strings.NewReader(line))
	reader.Comma, reader.TrimLeadingSpace = separator, separator != '\t'
	cells, _ := reader.Read() // a wrong separator gives too few cells
	for i := range cells {
		cells[i] = strings.TrimSpace(cells[i])
	}
	return cells
}

// header says where a file keeps the source, the destination and the rate.
type header struct {
	separator rune
	columns   []int
	width     int
}

func readHeader(line string) *header {
	for _, separator := range separators {
		h, cells := &header{separator: separator}, splitCells(strings.ToLower(line), separator)
		for _, names := range [][]string{{"from", "source", "src"}, {"to", "destination", "dst", "target"}, {"rate", "demand", "traffic"}} {
			h.columns = append(h.columns, slices.IndexFunc(cells, func(cell string) bool { return slices.Contains(names, cell) }))
		}
		if slices.Min(h.columns) >= 0 {
			h.width = len(cells)
			return h
		}
	}
	return nil
}

func (h *header) pick(line string) []string {
	cells := splitCells(line, h.separator)
	if len(cells) <= slices.Max(h.columns) || len(cells) > h.width { // too many: perhaps a decimal comma
		return nil
	}
	return []string{cells[h.columns[0]], cells[h.columns[1]], cells[h.columns[2]]}
}
