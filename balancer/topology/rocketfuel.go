package topology

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// readRocketfuel reads one directed link a line: FROM TO WEIGHT.
func (d *draft) readRocketfuel(text []byte) error {
	var weights []float64
	line := 0
	for content := range strings.Lines(string(text)) {
		if line++; content[0] == '\n' || content[0] == '#' {
			continue
		}
		fields := strings.Fields(content)
		for i, field := range fields {
			if field[0] == '#' {
				fields = fields[:i]
				break
			}
		}
		if len(fields) == 0 {
			continue
		}
		if len(fields) != 3 {
			return atLine(line, fmt.Errorf("%.60q is not FROM TO WEIGHT, and the file is not CSV, GraphML, GML or TOML", strings.TrimSpace(content)))
		}
		weight, err := parseWeight(fields[2])
		if err != nil {
			return atLine(line, err)
		}
		var ends [2]int
		for i := range ends {
			if ends[i], err = d.router(d.names.Same(fields[i])); err != nil {
				return atLine(line, err)
			}
		}
		link := Link{From: ends[0], To: ends[1], Cost: 1, Capacity: 1}
		if err := d.validateLink(link); err != nil {
			return atLine(line, err)
		}
		d.Links, weights = append(d.Links, link), append(weights, weight)
		if err := checkSize(0, len(d.Links)); err != nil {
			return atLine(line, err)
		}
	}
	d.setCosts(weights)
	d.warnOfOneWay("list both directions, or put the header \"from to cost\" above a list of cables")
	return nil
}

func parseWeight(text string) (float64, error) {
	weight, err := strconv.ParseFloat(text, 64)
	if err != nil || !(weight >= 1e-6 && weight <= MaxCost) {
		return 0, fmt.Errorf("weight %.40q must be a number above 0 and at most %d, such as 2.5", text, MaxCost)
	}
	return weight, nil
}

// setCosts turns weights into whole costs in the same proportions, so that
// paths of equal weight tie exactly.
func (d *draft) setCosts(weights []float64) {
	largest := 0.0
	for _, w := range weights {
		largest = max(largest, w)
	}
	scale := 1.0
	for scale < 1e9 && largest*scale*10 <= MaxCost {
		scale *= 10
	}
	common, rounded := uint32(scale), false
	for i, w := range weights {
		scaled := float64(w * scale)
		cost := max(1, math.Round(scaled))
		rounded = rounded || math.Abs(cost-scaled) > 1e-6
		d.Links[i].Cost = uint32(cost)
		for b := uint32(cost); b != 0; {
			common, b = b, common%b
		}
	}
	for i := range d.Links {
		d.Links[i].Cost /= common
	}
	if rounded {
		d.warnf("weights are rounded to multiples of %g", 1/scale)
	}
}
