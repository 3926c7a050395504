package main

import (
	"bytes"
	"fmt"
	"os"
	"slices"

	"carom/bench/forward"
	"carom/internal/text/chart"
)

// draw charts results of one frame size, which come router by router for each case.
func draw(path string, results []forward.Result) error {
	bars := chart.Bars{Title: "Forwarding on veth, one core", Y: chart.Axis{Label: "million packets a second"}}
	for _, r := range results {
		if group := fmt.Sprintf("%s, %s", r.Family, map[string]string{"full": "full table", "one": "one route"}[r.Table]); !slices.Contains(bars.Groups, group) {
			bars.Groups = append(bars.Groups, group)
		}
		at := slices.IndexFunc(bars.Series, func(s chart.Series) bool { return s.Name == r.Router })
		if at < 0 {
			at, bars.Series = len(bars.Series), append(bars.Series, chart.Series{Name: r.Router})
		}
		bars.Series[at].Points = append(bars.Series[at].Points, chart.Point{Y: r.Rate / 1e6, Err: (r.MaxRate - r.MinRate) / 2e6})
	}
	var svg bytes.Buffer
	if err := bars.WriteSVG(&svg); err != nil {
		return err
	}
	return os.WriteFile(path, svg.Bytes(), 0o644)
}
