// Package typed compares names that people have typed.
package typed

import (
	"strings"
	"unicode"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// Seen returns a name as a reader sees it. Names that it makes equal cannot be told apart
// on a screen: they differ in blanks, in invisible characters, or in how an accent is encoded.
func Seen(name string) string {
	visible := strings.Map(func(c rune) rune {
		if unicode.Is(unicode.Cf, c) {
			return -1
		}
		return c
	}, name)
	return strings.Join(strings.Fields(norm.NFC.String(visible)), " ")
}

// Meant returns what is left of a name without its case, its accents, and its kinds of
// dashes, blanks and quotes. Names that it makes equal are probably meant as one.
func Meant(name string) string {
	plain := strings.Map(func(c rune) rune {
		switch {
		case unicode.Is(unicode.Mn, c) && c <= lastLatinAccent:
			return -1
		case unicode.Is(unicode.Dash, c) || c == '_':
			return ' '
		case unicode.Is(unicode.Quotation_Mark, c) || c == '`':
			return '\''
		}
		return c
	}, norm.NFKD.String(name))
	return cases.Fold().String(Seen(plain))
}

// lastLatinAccent ends the marks that people leave out when they type. Those of other scripts make other letters.
const lastLatinAccent = '\u036f'

// Index finds names however they were typed.
type Index struct {
	exact       map[string]bool
	seen, meant map[string][]string
}

// Add enters a name. It returns an earlier one that is probably meant as the same, or "".
func (x *Index) Add(name string) (earlier string) {
	if x.exact == nil {
		x.exact, x.seen, x.meant = map[string]bool{}, map[string][]string{}, map[string][]string{}
	}
	if x.exact[name] {
		return ""
	}
	seen, meant := Seen(name), Meant(name)
	if len(x.meant[meant]) > 0 {
		earlier = x.meant[meant][0]
	}
	x.exact[name] = true
	x.seen[seen] = append(x.seen[seen], name)
	x.meant[meant] = append(x.meant[meant], name)
	return earlier
}

// Same returns the one entered name that looks the same as a name, or else that name.
func (x *Index) Same(name string) string {
	if x.exact[name] {
		return name
	}
	return only(x.seen[Seen(name)], name)
}

// Like is Same, but takes the one entered name that is probably meant.
func (x *Index) Like(name string) string {
	same := x.Same(name)
	if x.exact[same] {
		return same
	}
	return only(x.meant[Meant(name)], name)
}

func only(names []string, otherwise string) string {
	if len(names) == 1 {
		return names[0]
	}
	return otherwise
}
