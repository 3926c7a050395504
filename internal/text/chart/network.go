package chart

import (
	"io"
	"math"
)

// Network is a picture of nodes and directed arcs. Each arc is drawn over the
// half of its edge nearest to From, so the two directions can differ.
type Network struct {
	Title, Caption string
	Nodes          []Node
	Arcs           []Arc // later arcs cover earlier ones
	Legend         []Key
}

// Node is a circle. Nodes that are not Placed are laid out automatically.
type Node struct {
	Name   string
	X, Y   float64 // Y grows upwards
	Placed bool
	Size   float64 // 0 for a hollow dot, up to 1 for the largest disc
}

// Stroke is the look of an arc.
type Stroke struct {
	Colour string
	Width  float64
	Dashed bool
}

// Arc joins two nodes, given by index. Note is its tooltip.
type Arc struct {
	From, To int
	Stroke   Stroke
	Note     string
}

// Key explains one stroke.
type Key struct {
	Stroke Stroke
	Label  string
}

// WriteSVG draws the network.
func (n Network) WriteSVG(w io.Writer) error {
	const width, tall, margin, mostLabels = 960.0, 680.0, 64.0, 64
	c := newCanvas(width, tall, n.Title)
	at := layout(n.Nodes, n.Arcs)
	fit(at, point{margin, tall - 84}, point{width - margin, margin})
	part(at)
	thin := min(1, max(0.4, math.Sqrt(400/float64(1+len(n.Arcs)))))
	for _, a := range n.Arcs {
		from, to := at[a.From], at[a.To]
		mid := point{(from.x + to.x) / 2, (from.y + to.y) / 2}
		// A slight bow, the same from either end, parts edges that lie on one line.
		bow := 0.04
		if a.From > a.To {
			bow = -bow
		}
		side := point{bow * (from.y - to.y), bow * (to.x - from.x)}
		c.printf(`<path d="M%.1f %.1fQ%.1f %.1f %.1f %.1f" %s><title>%s</title></path>`, from.x, from.y,
			(from.x+mid.x)/2+side.x, (from.y+mid.y)/2+side.y, mid.x+side.x, mid.y+side.y, a.Stroke.attributes(thin), escape(a.Note))
	}
	for i, node := range n.Nodes {
		fill := "white"
		if node.Size > 0 {
			fill = "#222"
		}
		c.printf(`<circle cx="%.1f" cy="%.1f" r="%.1f" fill="%s" stroke="#222" stroke-width="0.8"><title>%s</title></circle>`,
			at[i].x, at[i].y, thin*(3+6*math.Sqrt(node.Size)), fill, escape(node.Name))
	}
	if len(n.Nodes) <= mostLabels {
		for i, node := range n.Nodes {
			c.printf(`<text x="%.1f" y="%.1f" text-anchor="middle" font-size="10">%s</text>`, at[i].x, at[i].y-11, escape(node.Name))
		}
	}
	x := margin / 2
	for _, key := range n.Legend {
		c.printf(`<path d="M%.0f %.0fh24" %s/>`, x, tall-42, key.Stroke.attributes(1))
		c.text(x+30, tall-38, "start", key.Label)
		x += 48 + textWidth(key.Label)
	}
	c.text(margin/2, tall-14, "start", n.Caption)
	return c.finish(w)
}

func (s Stroke) attributes(thin float64) string {
	text := `fill="none" stroke="` + escape(s.Colour) + `" stroke-width="` + number(s.Width*thin, 2) + `"`
	if s.Dashed {
		text += ` stroke-dasharray="4 3"`
	}
	return text
}
