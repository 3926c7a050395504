// Package sheet reads what spreadsheets export: cells, titles and numbers.
package sheet

import (
	"errors"
	"iter"
	"strings"
	"unicode"
)

// Blanks is the separator that stands for any run of blanks.
const Blanks = ' '

// MaxLines bounds the lines of one row, whose quoted cells may hold line breaks.
const MaxLines = 100

// ErrQuote is about a row that never ends.
var ErrQuote = errors.New("a quoted cell has no closing quote (a cell may span at most 100 lines)")

// Split cuts a row into trimmed cells by RFC 4180: a quote counts only at the
// start of a cell, and within one it is doubled.
func Split(row string, separator byte) (cells []string) {
	parts := func(c rune) bool { return c == rune(separator) || separator == Blanks && unicode.IsSpace(c) }
	cells = make([]string, 0, 4)
	for {
		row = strings.TrimLeftFunc(row, func(c rune) bool { return blank(c) && (separator == Blanks || c != rune(separator)) })
		if row == "" && separator == Blanks {
			return cells
		}
		quoted := ""
		if end := closingQuote(row); end > 0 {
			quoted, row = strings.ReplaceAll(row[1:end], `""`, `"`), row[end+1:]
		}
		end := strings.IndexFunc(row, parts)
		if end < 0 {
			return append(cells, strings.TrimFunc(quoted+row, blank))
		}
		if cells, row = append(cells, strings.TrimFunc(quoted+row[:end], blank)), row[end:]; separator != Blanks {
			row = row[1:]
		}
	}
}

func blank(c rune) bool { return unicode.IsSpace(c) || c == '\ufeff' || c == '\u200b' || c == 0x1a }

// closingQuote returns where the quoted cell at the start of text ends, 0 if
// there is no such cell, or -1 if it does not end.
func closingQuote(text string) int {
	if !strings.HasPrefix(text, `"`) {
		return 0
	}
	for i := 1; i < len(text); i++ {
		if text[i] == '"' {
			if i++; i == len(text) || text[i] != '"' {
				return i - 1
			}
		}
	}
	return -1
}

// Continues reports whether a row ends inside a quoted cell. Any of the
// separators may stand before that cell.
func Continues(row, separators string) (bool, error) {
	atStart := true
	for i := 0; i < len(row); i++ {
		switch c := row[i]; {
		case c == '"' && atStart:
			end := closingQuote(row[i:])
			if end < 0 {
				return true, nil
			}
			// Otherwise a stray quote would swallow the rows up to the next one.
			if rest := strings.TrimLeft(row[i+end+1:], " "); rest != "" && !strings.Contains(separators, rest[:1]) && strings.Contains(row[i:i+end], "\n") {
				return false, ErrQuote
			}
			i, atStart = i+end, false
		case strings.IndexByte(separators, c) >= 0:
			atStart = true
		case c != ' ':
			atStart = false
		}
	}
	return false, nil
}

// Separator guesses the separator of a header: the commonest outside quotes.
func Separator(row string) byte {
	best, most := byte(Blanks), 1
	for _, c := range []byte("\t;,|") {
		if strings.IndexByte(row, c) < 0 {
			continue
		}
		n, quoted := 1, false
		for i := range len(row) {
			if quoted = quoted != (row[i] == '"'); row[i] == c && !quoted {
				n++
			}
		}
		if n > most {
			best, most = c, n
		}
	}
	return best
}

// Title reduces a column's title to its letters, in lower case and without a
// remark in brackets such as a unit.
func Title(cell string) string {
	if at := strings.IndexAny(cell, "(["); at > 0 {
		cell = cell[:at]
	}
	return strings.Map(func(c rune) rune {
		if unicode.IsLetter(c) {
			return unicode.ToLower(c)
		}
		return -1
	}, cell)
}

// Row is the text of a row, and the line on which it starts.
type Row struct {
	Line int
	Text string
}

// Rows yields the rows of a text, without empty ones, comments and a
// spreadsheet's sep= hint. It ends at an error.
func Rows(text string) iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		for line, rest := 1, text; rest != ""; line++ {
			if rest[0] == '\n' {
				rest = rest[1:]
				continue
			}
			row, from := Row{Line: line}, rest
			row.Text, rest, _ = strings.Cut(rest, "\n")
			trimmed := strings.TrimFunc(row.Text, blank)
			if strings.Trim(trimmed, ",;\t \"") == "" || trimmed[0] == '#' || strings.HasPrefix(trimmed, "sep=") {
				continue
			}
			open, err := Continues(row.Text, "\t;,|")
			for ; open; line++ {
				if rest == "" || line-row.Line+1 == MaxLines {
					err = ErrQuote
					break
				}
				var next string
				next, rest, _ = strings.Cut(rest, "\n")
				row.Text = from[:len(row.Text)+1+len(next)]
				open, err = Continues(row.Text, "\t;,|")
			}
			if !yield(row, err) || err != nil {
				return
			}
		}
	}
}
