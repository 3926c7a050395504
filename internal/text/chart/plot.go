package chart

import (
	"fmt"
	"io"
	"strings"
)

// The plotting area, in pixels. The legend lies to its right.
const left, right, top, bottom, height = 72.0, 640.0, 44.0, 370.0, 424.0

// Point is a measurement. Err is the half-height of its error bar, or zero.
type Point struct{ X, Y, Err float64 }

// Series is one named line, or one colour of bars.
type Series struct {
	Name   string
	Points []Point
}

// Lines is a line chart.
type Lines struct {
	Title  string
	X, Y   Axis
	Series []Series
}

// Bars is a grouped bar chart. Point i of each series belongs to group i, and
// its X is ignored. A Y of NaN leaves a gap.
type Bars struct {
	Title  string
	Groups []string
	Y      Axis
	Series []Series
}

// WriteSVG draws the chart.
func (l Lines) WriteSVG(w io.Writer) error {
	c, y := frame(l.Title, l.Y, l.Series)
	var xs []float64
	for _, s := range l.Series {
		for _, p := range s.Points {
			xs = append(xs, p.X)
		}
	}
	x := l.X.scale(xs, left, right)
	for _, tick := range x.ticks {
		c.line(x.at(tick), top, x.at(tick), bottom, "#e4e4e4")
		c.text(x.at(tick), bottom+17, "middle", number(tick, 6))
	}
	c.text((left+right)/2, bottom+40, "middle", l.X.Label)
	for i, s := range l.Series {
		var path strings.Builder
		for _, p := range s.Points {
			if l.X.shows(p.X) && l.Y.shows(p.Y) {
				fmt.Fprintf(&path, "%.1f,%.1f ", x.at(p.X), y.at(p.Y))
				c.printf(`<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, x.at(p.X), y.at(p.Y), colour(i))
				c.errorBar(x.at(p.X), y, p, colour(i))
			}
		}
		// Dashes keep a line visible where a later one covers it.
		dashes := []string{"none", "9 3", "3 3"}[i%3]
		c.printf(`<polyline points="%s" fill="none" stroke="%s" stroke-width="2" stroke-dasharray="%s"/>`, path.String(), colour(i), dashes)
	}
	return c.finish(w)
}

// WriteSVG draws the chart.
func (b Bars) WriteSVG(w io.Writer) error {
	c, y := frame(b.Title, b.Y, b.Series)
	slot := (right - left) / float64(max(1, len(b.Groups)))
	width := 0.8 * slot / float64(max(1, len(b.Series)))
	stagger := 0.0
	for _, name := range b.Groups {
		if textWidth(name) > slot {
			stagger = 16
		}
	}
	for g, name := range b.Groups {
		c.text(left+slot*(float64(g)+0.5), bottom+17+stagger*float64(g%2), "middle", name)
	}
	labelled := true // every bar, or none
	for _, s := range b.Series {
		for _, p := range s.Points {
			labelled = labelled && (!b.Y.shows(p.Y) || textWidth(number(p.Y, 3)) <= width+6)
		}
	}
	for i, s := range b.Series {
		if len(s.Points) > len(b.Groups) {
			return fmt.Errorf("chart: series %q has %d points for %d groups", s.Name, len(s.Points), len(b.Groups))
		}
		for g, p := range s.Points {
			if !b.Y.shows(p.Y) {
				continue
			}
			x := left + slot*(float64(g)+0.1) + width*float64(i)
			upper, lower := min(y.at(p.Y), y.at(0)), max(y.at(p.Y), y.at(0))
			c.printf(`<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`, x, upper, 0.94*width, lower-upper, colour(i))
			c.errorBar(x+0.47*width, y, p, "#222")
			if label := number(p.Y, 3); labelled {
				if p.Err > 0 {
					upper = min(upper, y.at(p.Y+p.Err))
				}
				c.text(x+0.47*width, upper-4, "middle", label)
			}
		}
	}
	return c.finish(w)
}

// frame draws what both charts share: the title, the y axis and the legend.
func frame(title string, axis Axis, series []Series) (*canvas, scale) {
	var ys []float64
	legend := 0.0
	for _, s := range series {
		if s.Name != "" {
			legend = max(legend, 24+textWidth(s.Name))
		}
		for _, p := range s.Points {
			ys = append(ys, p.Y, p.Y-p.Err, p.Y+p.Err)
		}
	}
	c := newCanvas(right+24+legend, height, title)
	y := axis.scale(ys, bottom, top)
	for _, tick := range y.ticks {
		c.line(left, y.at(tick), right, y.at(tick), "#e4e4e4")
		c.text(left-7, y.at(tick)+4, "end", number(tick, 6))
	}
	c.printf(`<path d="M%.0f %.0fV%.0fH%.0f" fill="none" stroke="#444"/>`, left-0.5, top, bottom+1, right)
	c.printf(`<text transform="translate(18 %.0f) rotate(-90)" text-anchor="middle">%s</text>`, (top+bottom)/2, escape(axis.Label))
	for i, s := range series {
		if s.Name != "" {
			c.printf(`<rect x="%.0f" y="%.0f" width="12" height="12" fill="%s"/>`, right+16, top+20*float64(i), colour(i))
			c.text(right+34, top+20*float64(i)+10, "start", s.Name)
		}
	}
	return c, y
}

func (c *canvas) errorBar(x float64, y scale, p Point, stroke string) {
	if p.Err > 0 {
		c.printf(`<path d="M%.1f %.1fh8m-4 0V%.1fm-4 0h8" fill="none" stroke="%s"/>`, x-4, y.at(p.Y-p.Err), y.at(p.Y+p.Err), stroke)
	}
}
