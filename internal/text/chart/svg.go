// Package chart draws line charts, bar charts and networks as plain SVG.
package chart

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"math"
	"strings"
	"unicode/utf8"
)

// palette is Okabe and Ito's, which colour-blind readers can tell apart.
var palette = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999"}

func colour(i int) string { return palette[i%len(palette)] }

type canvas struct{ bytes.Buffer }

func newCanvas(width, height float64, title string) *canvas {
	c := &canvas{}
	c.printf(`<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" viewBox="0 0 %.0[1]f %.0[2]f" font-family="sans-serif" font-size="12">`, width, height)
	c.printf(`<title>%s</title><rect width="100%%" height="100%%" fill="white"/>`, escape(title))
	size := min(15, 1.6*width/float64(1+utf8.RuneCountInString(title)))
	c.printf(`<text x="%.1f" y="24" text-anchor="middle" font-size="%.1f" font-weight="bold">%s</text>`, width/2, size, escape(title))
	return c
}

func (c *canvas) printf(format string, args ...any) { fmt.Fprintf(c, format+"\n", args...) }

func (c *canvas) line(x1, y1, x2, y2 float64, stroke string) {
	c.printf(`<path d="M%.1f %.1fL%.1f %.1f" stroke="%s"/>`, x1, y1, x2, y2, stroke)
}

func (c *canvas) text(x, y float64, anchor, text string) {
	c.printf(`<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`, x, y, anchor, escape(text))
}

func (c *canvas) finish(w io.Writer) error {
	c.printf("</svg>")
	_, err := c.WriteTo(w)
	return err
}

func escape(text string) string {
	var b strings.Builder
	_ = xml.EscapeText(&b, []byte(text)) // a Builder never fails
	return b.String()
}

// textWidth estimates the width of a label in the default font.
func textWidth(text string) float64 { return 7 * float64(utf8.RuneCountInString(text)) }

func finite(v float64) bool { return !math.IsNaN(v) && !math.IsInf(v, 0) }
