package plan

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"carom/balancer/topology"
	"carom/internal/text/sheet"
	"carom/internal/text/suggest"
	"carom/internal/text/textfile"
	"carom/internal/text/typed"
)

const (
	maxMatrixSize = 64 << 20
	separators    = "\t;,| "
	// maxTitles is how many lines of title may stand above a header.
	maxTitles = 5
)

// ReadMatrix is LoadMatrix without the warnings.
func ReadMatrix(path string, t *topology.Topology) ([]Demand, error) {
	matrix, _, err := LoadMatrix(path, t)
	return matrix, err
}

// LoadMatrix reads a traffic matrix: FROM TO RATE on each line, parted by
// spaces, tabs, commas or semicolons, with or without a header. A header that
// names those three columns may put them in any order, among others. Or the
// matrix is square, with a row for each source and a column for each
// destination. The warnings are for the user.
func LoadMatrix(path string, t *topology.Topology) (matrix []Demand, warnings []string, err error) {
	text, err := textfile.ReadFile(path, maxMatrixSize)
	if err != nil {
		return nil, nil, err
	}
	if matrix, warnings, err = parseMatrix(string(text), t); err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	for i := range warnings {
		warnings[i] = path + ": " + warnings[i]
	}
	return matrix, warnings, nil
}

// matrixReader keeps the rates as text, until all have shown what a comma means.
type matrixReader struct {
	index    map[string]int
	names    typed.Index
	matrix   []Demand
	rates    []sheet.Row
	numbers  sheet.Numbers
	warnings []string
}

func parseMatrix(text string, t *topology.Topology) ([]Demand, []string, error) {
	r := &matrixReader{index: map[string]int{}}
	for i, router := range t.Routers {
		r.index[router.Name] = i
		r.names.Add(router.Name)
	}
	var read func(sheet.Row) error // once the form is known
	var titleErr, forgiven error   // a title is forgiven only if a header follows
	titles, header := 0, ""
	for row, err := range sheet.Rows(text) {
		switch {
		case err != nil || row.Text == header:
		case read != nil:
			err = read(row)
		default:
			if read = r.readHeader(row.Text); read != nil {
				titleErr, header = nil, row.Text
			} else if err = r.readTriple(row, splitDemand(row.Text)); err == nil {
				if titleErr != nil {
					return nil, nil, titleErr
				}
				read = func(row sheet.Row) error { return r.readTriple(row, splitDemand(row.Text)) }
			} else if titles++; titles <= maxTitles && !r.namesRouter(row.Text) {
				if cells := splitDemand(row.Text); cells != nil && !strings.ContainsAny(cells[2][:1], "0123456789") {
					titleErr, forgiven = nil, cmp.Or(forgiven, titleErr) // a header in other words
				} else if titleErr == nil {
					titleErr = fmt.Errorf("line %d: %w", row.Line, err)
				}
				err = nil
			} else if titleErr != nil {
				return nil, nil, titleErr
			}
		}
		if err != nil {
			return nil, nil, fmt.Errorf("line %d: %w", row.Line, err)
		}
	}
	if titleErr != nil {
		return nil, nil, titleErr
	}
	if r.matrix == nil {
		return nil, nil, cmp.Or(forgiven, errors.New("there are no lines of FROM TO RATE, and no rates under a row of routers' names"))
	}
	for i, rate := range r.rates {
		plain, err := r.numbers.Plain(rate.Text)
		if err == nil {
			r.matrix[i].Rate, err = topology.ParseRate(plain)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("line %d: %w", rate.Line, err)
		}
	}
	return r.matrix, r.warnings, nil
}

func (r *matrixReader) has(name string) bool {
	_, ok := r.index[name]
	return ok
}

// namesRouter reports whether a line has a router where a demand would, and so is no title.
func (r *matrixReader) namesRouter(line string) bool {
	cells := sheet.Split(line, sheet.Separator(line))
	return len(cells) > 1 && (r.has(r.spelled(cells[0])) || len(cells) == 3 && r.has(r.spelled(cells[1])))
}

func (r *matrixReader) add(line int, from, to, rate string) error {
	from, to = r.names.Same(from), r.names.Same(to)
	for _, name := range []string{from, to} {
		if !r.has(name) {
			return r.unknown(name)
		}
	}
	r.numbers.Learn(rate)
	r.matrix, r.rates = append(r.matrix, Demand{From: r.index[from], To: r.index[to]}), append(r.rates, sheet.Row{Line: line, Text: rate})
	return nil
}

func (r *matrixReader) unknown(name string) error {
	return fmt.Errorf("no router is named %.60q%s", name, suggest.Hint(name, slices.Sorted(maps.Keys(r.index))))
}

func (r *matrixReader) readTriple(row sheet.Row, cells []string) error {
	switch text := strings.TrimSpace(row.Text); {
	case cells != nil:
		return r.add(row.Line, cells[0], cells[1], cells[2])
	case strings.ContainsAny(text[:1], "<{[?"):
		return errors.New("XML, JSON and SNDlib's format are not read: save the demands as CSV with the columns from, to and rate")
	default:
		return fmt.Errorf("%.60q is not FROM TO RATE, and no row of routers' names stands above it", text)
	}
}

// splitDemand tries each separator in turn, since names may hold the others.
func splitDemand(line string) []string {
	for _, separator := range []byte(separators) {
		cells := slices.DeleteFunc(sheet.Split(line, separator), func(cell string) bool { return cell == "" })
		if len(cells) == 3 && (separator != ',' || !strings.Contains(cells[2], " ") || len(strings.Fields(line)) != 3) {
			return cells
		}
	}
	return nil
}

var (
	tripleTitles = [][]string{
		{"from", "source", "src", "origin", "ingress"}, {"to", "destination", "dst", "target", "dest", "egress"},
		{"rate", "demand", "traffic"}, {"volume", "load", "bandwidth", "value", "bps", "mbps", "gbps"},
	}
	likeRate = regexp.MustCompile(`(?i)rate|demand|traffic|volume|load|bandwidth|capacity|cost|weight|bps|bit`)
)

// readHeader returns the reader of the rows under a header, or nil if a line is none.
func (r *matrixReader) readHeader(line string) func(sheet.Row) error {
	for _, separator := range []byte(separators) {
		titles := sheet.Split(line, separator)
		if read := r.squareReader(titles, separator); read != nil {
			return read
		}
		var at []int
		for _, names := range tripleTitles {
			at = append(at, slices.IndexFunc(titles, func(cell string) bool { return slices.Contains(names, sheet.Title(cell)) }))
		}
		if at[2] < 0 {
			at[2] = at[3]
		}
		if at = at[:3]; slices.Min(at) < 0 {
			continue
		}
		for i, title := range titles {
			if !slices.Contains(at, i) && likeRate.MatchString(title) {
				r.warnings = append(r.warnings, fmt.Sprintf("the column %.40q is ignored: the rates are those under %.40q", title, titles[at[2]]))
			}
		}
		return func(row sheet.Row) error {
			cells := sheet.Split(row.Text, separator)
			if len(cells) <= slices.Max(at) || len(cells) > len(titles) && strings.Join(cells[len(titles):], "") != "" {
				return fmt.Errorf("%.60q is not a row of %d cells: quote a number with a decimal comma", row.Text, len(titles))
			}
			return r.add(row.Line, cells[at[0]], cells[at[1]], cells[at[2]])
		}
	}
	return nil
}
