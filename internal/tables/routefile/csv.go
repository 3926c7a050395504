package routefile

import (
	"slices"
	"strings"
	"unicode"
)

// columns says where a header puts the fields of a route. Others are ignored.
type columns struct {
	separator              rune // ' ' stands for runs of blanks
	action, prefix, length int  // -1 if absent
	nextHops               []int
	width                  int
}

var (
	prefixTitles  = []string{"prefix", "network", "destination", "dest", "dst", "route", "cidr", "subnet", "net", "ipprefix"}
	nextHopTitles = []string{"nexthop", "nexthops", "via", "gateway", "gateways", "gw", "nh"}
	actionTitles  = []string{"action", "op", "event", "operation"}
	lengthTitles  = []string{"length", "len", "prefixlen", "prefixlength", "masklen", "bits"}
)

// readHeader reports whether a line is a header, and follows it if so.
func (r *textReader) readHeader(line string) bool {
	if strings.HasPrefix(line, "sep=") && r.n == 0 { // a spreadsheet's hint
		return true
	}
	c := &columns{separator: ' ', action: -1, prefix: -1, length: -1}
	if at := strings.IndexAny(line, "\t,;|"); at >= 0 {
		c.separator = rune(line[at])
	}
	for i, cell := range c.cells(line) {
		c.width++
		title := strings.Map(func(c rune) rune {
			if unicode.IsLetter(c) {
				return unicode.ToLower(c)
			}
			return -1
		}, cell)
		switch {
		case strings.ContainsAny(cell, "/:") || strings.Count(cell, ".") > 2:
			return false // an address
		case slices.Contains(prefixTitles, title) && c.prefix < 0:
			c.prefix = i
		case title == "hop" && c.separator == ' ': // the second word of "next hop"
			c.width--
		case slices.Contains(nextHopTitles, title) || title == "next":
			c.nextHops = append(c.nextHops, i)
		case slices.Contains(actionTitles, title):
			c.action = i
		case slices.Contains(lengthTitles, title):
			c.length = i
		}
	}
	if c.prefix < 0 {
		return false
	}
	if c.nextHops == nil && c.width > 1 && c.action < 0 && c.length < 0 {
		r.Warnings = append(r.Warnings, r.errorf("no column is titled next_hop, so the columns beside the prefix are ignored").Error())
	}
	r.columns = c
	return true
}

func (c *columns) cells(line string) (cells []string) {
	if c.separator == ' ' {
		return strings.Fields(line)
	}
	start, quoted := 0, false
	for i, ch := range line {
		if ch == '"' {
			quoted = !quoted
		} else if ch == c.separator && !quoted {
			cells, start = append(cells, line[start:i]), i+1
		}
	}
	return append(cells, line[start:])
}

// reorder rewrites a row in the plain form.
func (c *columns) reorder(line string) string {
	cells := c.cells(line)
	cell := func(i int) string {
		if i < 0 || i >= len(cells) {
			return ""
		}
		return strings.TrimFunc(cells[i], separates)
	}
	plain := cell(c.prefix)
	if plain == "" {
		return ""
	}
	if length := strings.TrimPrefix(cell(c.length), "/"); length != "" && !strings.Contains(plain, "/") {
		plain += "/" + length
	}
	for _, i := range c.nextHops {
		plain += " " + cell(i)
	}
	// Several next hops in the last column need no quotes.
	if len(cells) > c.width && slices.Contains(c.nextHops, c.width-1) {
		plain += " " + strings.Join(cells[c.width:], " ")
	}
	return cell(c.action) + " " + plain
}
