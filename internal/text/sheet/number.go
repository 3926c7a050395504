package sheet

import (
	"fmt"
	"strings"
)

// Numbers rewrites the numbers of one file with a decimal point. What 1,500
// means depends on the file's other numbers, so Learn must see them all first.
type Numbers struct{ comma, point bool }

var spacing = strings.NewReplacer(" ", "", "\u00a0", "", "\u202f", "", "'", "", "’", "")

// digits parts a cell into its number and the unit after it.
func digits(cell string) (number, unit string) {
	unit = strings.TrimLeft(cell, "0123456789.,+- \u00a0\u202f'’")
	number = cell[:len(cell)-len(unit)]
	if tidy := strings.TrimSpace(number); strings.ContainsAny(tidy, " \u00a0\u202f'’") {
		whole, _, _ := strings.Cut(strings.ReplaceAll(tidy, ",", "."), ".")
		if !grouped(strings.NewReplacer("\u00a0", " ", "\u202f", " ", "'", " ", "’", " ").Replace(whole), " ") {
			return "", cell
		}
		return spacing.Replace(tidy), unit
	}
	return strings.TrimSpace(number), unit
}

// grouped reports whether a mark could part the thousands of a whole number.
func grouped(number, mark string) bool {
	first, rest, found := strings.Cut(number, mark)
	if !found || first == "" || len(first) > 3 || first[0] == '0' {
		return false
	}
	for group := range strings.SplitSeq(rest, mark) {
		if len(group) != 3 {
			return false
		}
	}
	return true
}

// decimalMark returns the mark that a number shows to be the decimal one, or "".
func decimalMark(number string) string {
	at := strings.LastIndexAny(number, ".,")
	if at < 0 {
		return ""
	}
	last, other := number[at:at+1], "."
	if last == "." {
		other = ","
	}
	switch {
	case strings.Count(number, last) > 1:
		return other
	case strings.Contains(number, other) || !grouped(number, last):
		return last
	}
	return ""
}

// Learn notes which decimal mark a cell shows.
func (n *Numbers) Learn(cell string) {
	number, _ := digits(cell)
	mark := decimalMark(number)
	n.comma, n.point = n.comma || mark == ",", n.point || mark == "."
}

// Plain returns a cell with a decimal point and no marks between thousands.
// What is no number stays as it is.
func (n Numbers) Plain(cell string) (string, error) {
	number, unit := digits(cell)
	mark, thousands := decimalMark(number), ","
	if mark == "" && n.comma == n.point && strings.Contains(number, ",") {
		return "", fmt.Errorf("the comma of %.40q may mark decimals or thousands: write %.40s or %.40s", cell,
			strings.Replace(cell, ",", ".", 1), strings.Replace(cell, ",", "", 1))
	}
	if mark == "," || mark == "" && n.comma && !n.point {
		mark, thousands = ",", "."
	} else {
		mark = "."
	}
	if whole, _, _ := strings.Cut(number, mark); strings.Contains(whole, thousands) && !grouped(whole, thousands) {
		return cell, nil
	}
	return strings.Replace(strings.ReplaceAll(number, thousands, ""), mark, ".", 1) + unit, nil
}
