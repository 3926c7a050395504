package rfc2544

import (
	_ "embed"
	"html/template"
	"io"
	"math"
	"slices"
	"strings"

	"carom/bench/gen"
	"carom/internal/text/chart"
)

//go:embed page.html
var pageText string

// WriteHTML writes the report as one page that needs no other file.
func (r Report) WriteHTML(w io.Writer) error {
	page, err := template.New("").Parse(pageText)
	if err != nil {
		return err
	}
	var charts []template.HTML
	for _, bars := range r.charts() {
		var svg strings.Builder
		if err := bars.WriteSVG(&svg); err != nil {
			return err
		}
		charts = append(charts, template.HTML(svg.String())) // the chart has escaped its texts
	}
	return page.Execute(w, struct {
		Report
		Charts []template.HTML
	}{r, charts})
}

func (r Report) charts() []chart.Bars {
	if len(r.Rows) == 0 {
		return nil
	}
	var groups []string
	for _, row := range r.Rows {
		if row.GeneratorLimited {
			row.Size += "*"
		}
		groups = append(groups, row.Size)
	}
	rates := chart.Bars{Title: "No-loss rate by frame size", Groups: groups, Y: chart.Axis{Label: "packets a second"}}
	rates.Series = []chart.Series{r.series("measured", func(row Row) float64 { return row.Rate })}
	if r.Rows[0].LineRate > 0 {
		rates.Series = append(rates.Series, r.series("line rate", func(row Row) float64 { return row.LineRate }))
	}
	if slices.ContainsFunc(r.Rows, func(row Row) bool { return row.GeneratorLimited }) {
		rates.Title += " (* the generator was the limit)"
	}
	delays := chart.Bars{Title: "Latency by frame size", Groups: groups, Y: chart.Axis{Label: "microseconds"}}
	delays.Series = []chart.Series{
		r.series("p50", func(row Row) float64 { return orGap(row.Latency).P50 }),
		r.series("p99", func(row Row) float64 { return orGap(row.Latency).P99 }),
		r.series("p50 at half the rate", func(row Row) float64 { return orGap(row.HalfLatency).P50 }),
		r.series("p99 at half the rate", func(row Row) float64 { return orGap(row.HalfLatency).P99 }),
	}
	return []chart.Bars{rates, delays}
}

func (r Report) series(name string, value func(Row) float64) chart.Series {
	s := chart.Series{Name: name}
	for _, row := range r.Rows {
		s.Points = append(s.Points, chart.Point{Y: value(row)})
	}
	return s
}

// orGap gives a latency that was not measured the values that a chart leaves out.
func orGap(l *gen.Latency) gen.Latency {
	if l == nil {
		return gen.Latency{P50: math.NaN(), P99: math.NaN()}
	}
	return *l
}
