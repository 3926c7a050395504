package sim

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"carom/internal/text/textfile"
)

// leg is straight motion from a time, in seconds, until the next leg begins.
type leg struct{ start, x, y, vx, vy float64 }

func (l leg) at(t float64) (x, y float64) { return l.x + l.vx*(t-l.start), l.y + l.vy*(t-l.start) }

// track is one node's legs, in order. The first starts at 0.
type track []leg

// cut forgets what was planned after a time, and returns the position then.
func (k *track) cut(t float64) (x, y float64) {
	for (*k)[len(*k)-1].start > t {
		*k = (*k)[:len(*k)-1]
	}
	return (*k)[len(*k)-1].at(t)
}

// head is ns-2's setdest. It returns the time of arrival.
func (k *track) head(t, toX, toY, speed float64) float64 {
	x, y := k.cut(t)
	takes := math.Hypot(toX-x, toY-y) / speed
	if speed == 0 || takes == 0 {
		*k = append(*k, leg{start: t, x: x, y: y})
		return t
	}
	*k = append(*k, leg{t, x, y, (toX - x) / takes, (toY - y) / takes}, leg{start: t + takes, x: toX, y: toY})
	return t + takes
}

func randomWaypoint(s Scenario, random *rand.Rand) track {
	k := track{{x: random.Float64() * s.Side, y: random.Float64() * s.Side}}
	for t := s.Pause.Seconds(); t < s.Duration.Seconds() && s.MaxSpeed > 0; t += s.Pause.Seconds() {
		t = k.head(t, random.Float64()*s.Side, random.Float64()*s.Side, s.MinSpeed+random.Float64()*(s.MaxSpeed-s.MinSpeed))
	}
	return k
}

// Movement is the motion of every node, from a file.
type Movement struct{ tracks []track }

// Nodes returns how many nodes move.
func (m *Movement) Nodes() int { return len(m.tracks) }

// area is that of the rectangle around all the motion.
func (m *Movement) area() float64 {
	var xs, ys []float64
	for _, k := range m.tracks {
		for _, l := range k {
			xs, ys = append(xs, l.x), append(ys, l.y)
		}
	}
	return max((slices.Max(xs)-slices.Min(xs))*(slices.Max(ys)-slices.Min(ys)), 1)
}

const maxMovementFile = 64 << 20

var statement = regexp.MustCompile(`^(?:\$ns_? at (\S+) ["{] ?)?\$node_\((\d+)\) (?:set ([XYZ])_ ([^\s"};]+)|setdest (\S+) (\S+) ([^\s"};]+)) ?["}]? ?;? ?(?:#.*)?$`)

// order is a timed statement: a setdest, or a jump along one axis.
type order struct {
	at, x, y, speed float64
	axis            string
}

// ReadMovement reads an ns-2 movement file, as setdest and BonnMotion write them.
func ReadMovement(path string) (*Movement, error) {
	text, err := textfile.ReadFile(path, maxMovementFile)
	if err != nil {
		return nil, err
	}
	return parseMovement(path, string(text))
}

func parseMovement(path, text string) (*Movement, error) {
	orders, number := map[int][]order{}, 0
	for line := range strings.Lines(text) {
		number++
		if strings.Contains(line, "god_") {
			continue // hop counts for ns-2's own statistics
		}
		if line = strings.Join(strings.Fields(line), " "); line == "" || line[0] == '#' {
			continue
		}
		node, o, err := parseStatement(line)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, number, err)
		}
		orders[node] = append(orders[node], o)
	}
	if len(orders) < 2 {
		return nil, fmt.Errorf("%s: it moves %d nodes, and a network needs 2", path, len(orders))
	}
	m := &Movement{}
	for node := range MaxNodes + 1 {
		list := orders[node]
		if list == nil {
			continue
		}
		for _, axis := range []string{"X", "Y"} {
			if !slices.ContainsFunc(list, func(o order) bool { return o.axis == axis && o.at <= 0 }) {
				return nil, fmt.Errorf("%s: node %d has no starting position: add a line like $node_(%d) set %s_ 100", path, node, node, axis)
			}
		}
		m.tracks = append(m.tracks, follow(list))
	}
	return m, nil
}

func parseStatement(line string) (node int, o order, err error) {
	parts := statement.FindStringSubmatch(line)
	if parts == nil {
		return 0, o, fmt.Errorf(`%.60q is not like $node_(0) set X_ 10 or $ns_ at 1 "$node_(0) setdest 20 30 5"`, line)
	}
	if node, err = strconv.Atoi(parts[2]); err != nil || node > MaxNodes {
		return 0, o, fmt.Errorf("node %.20s is over the limit of %d", parts[2], MaxNodes)
	}
	value := func(text string, least float64) float64 {
		v, bad := strconv.ParseFloat(cmp.Or(text, "0"), 64)
		if bad != nil || !(v >= least && v <= 1e7) {
			err = fmt.Errorf("%.30q is not a number from %.0f to 10000000, with a point for decimals", text, least)
		}
		return v
	}
	o = order{value(parts[1], 0), value(parts[4]+parts[5], -1e7), value(parts[6], -1e7), value(parts[7], 0), parts[3]}
	if parts[1] == "" && o.axis != "" {
		o.at = -1 // a starting position, wherever in the file it stands
	}
	return node, o, err
}

func follow(orders []order) track {
	slices.SortStableFunc(orders, func(a, b order) int { return cmp.Compare(a.at, b.at) })
	var start leg
	for ; len(orders) > 0 && orders[0].at <= 0 && orders[0].axis != ""; orders = orders[1:] {
		start.jump(orders[0])
	}
	k := track{start}
	for _, o := range orders {
		if o.axis == "" {
			k.head(o.at, o.x, o.y, o.speed)
		} else if o.axis != "Z" {
			l := leg{start: o.at}
			l.x, l.y = k.cut(o.at)
			l.jump(o)
			k = append(k, l)
		}
	}
	return k
}

func (l *leg) jump(o order) {
	switch o.axis {
	case "X":
		l.x = o.x
	case "Y":
		l.y = o.x
	}
}
