package chart

import (
	"encoding/xml"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
)

func TestTicksAreRoundAndCoverTheData(t *testing.T) {
	for _, c := range []struct {
		axis         Axis
		values, want []float64
	}{
		{Axis{}, []float64{3, 47}, []float64{0, 10, 20, 30, 40, 50}},
		{Axis{Tight: true}, []float64{101, 106}, []float64{101, 102, 103, 104, 105, 106}},
		{Axis{Log: true}, []float64{0, 3, 470, math.NaN()}, []float64{1, 10, 100, 1000}},
		{Axis{Log: true}, nil, []float64{1, 10}},
	} {
		if got := c.axis.scale(c.values, 0, 1).ticks; !slices.Equal(got, c.want) {
			t.Errorf("%v: ticks %v, want %v", c.values, got, c.want)
		}
	}
	if got := (Axis{Log: true}).scale([]float64{1, 100}, 0, 50).at(10); math.Abs(got-25) > 1e-9 {
		t.Errorf("10 lies at %v of 50 between 1 and 100", got)
	}
}

func TestTextStaysTextAndOddValuesAreLeftOut(t *testing.T) {
	const name = `<b a="1">&`
	series := []Series{{name, []Point{{1, 2, 3}, {2, math.NaN(), 0}, {0, 0, 0}, {3, math.Inf(1), 0}}}}
	for _, picture := range []interface{ WriteSVG(io.Writer) error }{
		Lines{name, Axis{Label: name, Log: true}, Axis{Label: name}, series},
		Lines{Title: name},
		Bars{name, []string{name, "b", "c", "d"}, Axis{Log: true}, series},
		Network{name, name, []Node{{Name: name}, {}}, []Arc{{0, 1, Stroke{Colour: name}, name}}, []Key{{Label: name}}},
	} {
		var out strings.Builder
		if err := picture.WriteSVG(&out); err != nil {
			t.Fatal(err)
		}
		var parsed struct {
			Title string `xml:"title"`
		}
		svg := out.String()
		if err := xml.Unmarshal([]byte(svg), &parsed); err != nil || parsed.Title != name ||
			strings.Contains(svg, "<b ") || strings.Contains(svg, "NaN") || strings.Contains(svg, "Inf") {
			t.Errorf("%T: %v in\n%s", picture, err, svg)
		}
	}
}
