package sheet

import (
	"encoding/csv"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestRowsAreThoseThatACSVWriterWrote(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		separator := ",;\t"[random.IntN(3)]
		var want [][]string
		for range 1 + random.IntN(3) {
			var cells []string
			for range 2 + random.IntN(3) {
				cell := "a"
				for range random.IntN(4) {
					cell += []string{string(separator), `"`, "\n", "#", " ", "é"}[random.IntN(6)]
				}
				cells = append(cells, cell+"z")
			}
			want = append(want, cells)
		}
		var text strings.Builder
		writer := csv.NewWriter(&text)
		writer.Comma = rune(separator)
		if err := writer.WriteAll(want); err != nil {
			t.Fatal(err)
		}
		var got [][]string
		for row, err := range Rows(text.String()) {
			if err != nil {
				t.Fatalf("%q: %v", text.String(), err)
			}
			got = append(got, Split(row.Text, separator))
		}
		if !slices.EqualFunc(got, want, slices.Equal) {
			t.Fatalf("%q gives %q", text.String(), got)
		}
	}
}
