// Package suggest finds the known word nearest to a mistyped one.
package suggest

import (
	"fmt"
	"slices"
	"strings"
)

// Nearest returns the word of known with the least edit distance to word,
// ignoring case, or "" if known is empty.
func Nearest(word string, known []string) string {
	const longest = 64 // bounds the work on hostile input
	word = strings.ToLower(word[:min(len(word), longest)])
	best, least := "", 0
	for _, candidate := range known {
		if d := distance(word, strings.ToLower(candidate)); best == "" || d < least {
			best, least = candidate, d
		}
	}
	return best
}

// Hint returns `; did you mean "cost"?`, to end a message with, or "" if no known
// word is so near that word could be a slip for it.
func Hint(word string, known []string) string {
	near := Nearest(word, known)
	a, b := strings.ToLower(word), strings.ToLower(near)
	if near == "" || len(a) > 2*len(b)+8 {
		return ""
	}
	shorter := min(len(a), len(b))
	jumbled := len(a) == len(b) && slices.Equal(slices.Sorted(slices.Values([]byte(a))), slices.Sorted(slices.Values([]byte(b))))
	if d := distance(a, b); d <= max(1, shorter/4) || d == 2 && jumbled || shorter >= 3 && (strings.HasPrefix(a, b) && d <= 3 || strings.HasPrefix(b, a)) {
		return fmt.Sprintf("; did you mean %q?", near)
	}
	return ""
}

func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
