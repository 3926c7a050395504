package topology

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"carom/internal/text/sheet"
)

// maxTitles is how many lines of title may stand above a header.
const maxTitles = 5

var listTitles = map[string]string{
	"from": "from source src a nodea routera sitea aend start origin fromnode fromrouter sourcenode u",
	"to":   "to target destination dst dest b z nodeb routerb siteb nodez sitez bend zend end tonode torouter targetnode v",
	"cost": "cost weight metric igpmetric igpcost ospfcost linkcost",
	"capacity": "capacity bandwidth speed bw rate linkspeed linkcapacity capacitygbps capacitymbps capacitygbit bandwidthgbps " +
		"bandwidthmbps speedgbps speedmbps gbps mbps",
	"reverse_cost":     "reversecost reversemetric",
	"reverse_capacity": "reversecapacity",
	"one_way":          "oneway directed",
	"type":             "type", // Gephi's Directed or Undirected
}

// listColumns says where a list of links keeps each field.
type listColumns struct {
	separator byte
	at        map[string]int
	titles    []string
	line      int // of the header, or 0
}

func listHeader(row sheet.Row) *listColumns {
	c := &listColumns{separator: sheet.Separator(row.Text), at: map[string]int{}, line: row.Line}
	c.titles = sheet.Split(row.Text, c.separator)
	for i, cell := range c.titles {
		title := sheet.Title(cell)
		if _, err := ParseRate(cell); err == nil {
			return nil
		}
		if title == "node" || title == "router" || title == "site" { // node1 and node2
			if title = "from"; c.has("from") {
				title = "to"
			}
		}
		for field, titles := range listTitles {
			if !c.has(field) && slices.Contains(strings.Fields(titles), title) {
				c.at[field] = i
			}
		}
	}
	// Routers may well be named a and b.
	if !c.has("from") || !c.has("to") || len(c.at) == 2 && len(c.titles[c.at["from"]]) == 1 {
		return nil
	}
	return c
}

func (c *listColumns) has(field string) bool {
	_, ok := c.at[field]
	return ok
}

// findList returns the columns of a spreadsheet's list of links, or nil if the text is none.
func findList(text string) *listColumns {
	var first string
	count := 0
	for row, err := range sheet.Rows(text) {
		if count++; err != nil || count > maxTitles+1 || len(row.Text) > 1<<16 {
			break
		}
		if c := listHeader(row); c != nil {
			return c
		}
		first = cmp.Or(first, row.Text)
	}
	first, _, _ = strings.Cut(first, " #")
	separator, words := sheet.Separator(first), strings.Fields(first)
	if len(words) == 3 && !strings.ContainsAny(words[0][len(words[0])-1:], ",;") && !strings.Contains(words[2], ",") {
		if _, err := parseWeight(words[2]); err == nil || separator == sheet.Blanks || separator == '\t' {
			return nil // Rocketfuel's, whose names hold commas
		}
	}
	if len(words) < 2 && separator == sheet.Blanks {
		return nil
	}
	return &listColumns{separator: separator, at: map[string]int{"from": 0, "to": 1, "cost": 2, "capacity": 3}}
}

// listedLink is one direction of a row.
type listedLink struct {
	Link
	weight float64
}

// readList reads one cable a row. Two rows with opposite ends are the two directions of one.
func (d *draft) readList(text string, c *listColumns) error {
	var numbers sheet.Numbers
	var rows []element
	for row, err := range sheet.Rows(text) {
		if err == nil {
			err = checkSize(0, len(rows))
		}
		if err != nil {
			return atLine(row.Line, err)
		}
		cells := sheet.Split(row.Text, c.separator)
		if row.Line <= c.line || slices.Equal(cells, c.titles) {
			continue
		}
		if width := cmp.Or(len(c.titles), 4); len(cells) > width && strings.Join(cells[width:], "") != "" && !strings.HasPrefix(cells[width], "#") {
			return atLine(row.Line, fmt.Errorf("the row has more than %d cells: give each column a title, and quote a number with a decimal comma", width))
		}
		values := map[string]string{}
		for field, i := range c.at {
			if i < len(cells) {
				if values[field] = strings.Join(strings.Fields(cells[i]), " "); field != "from" && field != "to" {
					numbers.Learn(cells[i])
				}
			}
		}
		rows = append(rows, element{row.Line, values})
	}
	var links []listedLink
	unanswered := map[[2]int][]int{} // reverse directions that no row has stated
	answered := 0
	for _, row := range rows {
		pair, err := d.listedLinks(row.values, numbers)
		if err != nil {
			return atLine(row.line, err)
		}
		ends := [2]int{pair[0].From, pair[0].To}
		stated := row.values["reverse_cost"]+row.values["reverse_capacity"] != ""
		if waiting := unanswered[ends]; len(waiting) > 0 && !stated {
			links[waiting[0]], unanswered[ends] = pair[0], waiting[1:]
			answered++
			continue
		}
		if links = append(links, pair...); len(pair) == 2 && !stated {
			back := [2]int{ends[1], ends[0]}
			unanswered[back] = append(unanswered[back], len(links)-1)
		}
	}
	if answered > 0 && 2*answered < len(rows) {
		d.warnf("%d pairs of rows with opposite ends count as one cable each, and every other row as a cable of its own", answered)
	}
	var weights []float64
	for _, l := range links {
		d.Links, weights = append(d.Links, l.Link), append(weights, l.weight)
	}
	for i, title := range c.titles {
		if !slices.Contains(slices.Collect(maps.Values(c.at)), i) && weighty.MatchString(strings.ToLower(title)) {
			d.warnf("the column %.40q is ignored: links are read from those titled cost and capacity", title)
		}
	}
	d.setCosts(weights)
	d.normaliseSpeeds()
	d.warnOfOneWay("list them in both directions if they are cables")
	return nil
}

// listedLinks returns the directions of a row.
func (d *draft) listedLinks(values map[string]string, numbers sheet.Numbers) (pair []listedLink, err error) {
	var ends [2]int
	for i, field := range []string{"from", "to"} {
		if values[field] == "" {
			return nil, errors.New("a link needs both from and to")
		}
		if ends[i], err = d.router(d.names.Same(values[field])); err != nil {
			return nil, err
		}
	}
	if err := d.validateLink(Link{From: ends[0], To: ends[1], Cost: 1, Capacity: 1}); err != nil {
		return nil, err
	}
	for i, direction := range []string{"", "reverse_"} {
		l := listedLink{Link: Link{From: ends[i], To: ends[1-i]}}
		cost, err := numbers.Plain(cmp.Or(values[direction+"cost"], values["cost"], "1"))
		if err == nil {
			l.weight, err = parseWeight(cost)
		}
		if capacity := cmp.Or(values[direction+"capacity"], values["capacity"]); err == nil && capacity != "" {
			if capacity, err = numbers.Plain(capacity); err == nil {
				l.Capacity, err = ParseRate(capacity)
			}
			if err == nil && l.Capacity == 0 {
				err = errors.New("a capacity must be above 0: remove the row of a link that is down")
			}
		}
		if err != nil {
			return nil, err
		}
		pair = append(pair, l)
	}
	if strings.EqualFold(values["type"], "directed") || slices.Contains([]string{"true", "yes", "y", "1", "x"}, strings.ToLower(values["one_way"])) {
		return pair[:1], nil
	}
	return pair, nil
}
