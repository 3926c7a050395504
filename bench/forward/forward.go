// Package forward measures routers between a generator and a sink on veth.
package forward

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"carom/bench/gen"
	"carom/bench/internal/median"
	"carom/internal/tables/tablegen"
	"carom/internal/traffic/noloss"
)

// Options select what to measure. Every combination is.
type Options struct {
	Routers []Router
	// TableFile is the full table, or "" for a generated one.
	TableFile string
	// Tables holds "one" and "full", Families "ipv4" and "ipv6", and Sizes
	// frame sizes or "imix".
	Tables, Families, Sizes []string
	// Trial is the length of one trial, and Rounds the number under overload, and of searches.
	Trial  time.Duration
	Rounds int
	// Search adds the search for the no-loss rate, and the latency at half of it.
	Search bool
	// Peak adds trials at rates below overload, for routers that deliver more when offered less.
	Peak     bool
	Progress func(done, total int64)
}

// Result is one router on one kind of traffic. Rates are in packets a second.
type Result struct {
	Router string `json:"router"`
	Table  string `json:"table"`
	Family string `json:"family"`
	Size   string `json:"size"`
	// Rate is the median delivered under overload.
	Rate    float64 `json:"pps"`
	MinRate float64 `json:"pps_min"`
	MaxRate float64 `json:"pps_max"`
	Offered float64 `json:"offered_pps"`
	// OverLinux is the median, over the rounds, of the rate over Linux's in that round.
	OverLinux float64 `json:"over_linux,omitempty"`
	// GeneratorLimited means that the router kept up, so Rate is a lower bound.
	GeneratorLimited bool `json:"generator_limited"`
	// Cycles is the router's core for each packet, at its nominal clock.
	Cycles float64 `json:"cycles_per_packet,omitempty"`
	// NoLossRate is the highest rate at which a trial lost nothing (RFC 2544 26.1), as the median of the rounds.
	NoLossRate float64      `json:"no_loss_pps,omitempty"`
	Latency    *gen.Latency `json:"latency_us,omitempty"`
	// PeakRate is the most delivered at any offered rate.
	PeakRate float64 `json:"peak_pps,omitempty"`
}

// probes is the number of destinations that traffic cycles through.
const probes = 1 << 22

// oneRoute has a prefix of each family, away from the rig's own subnets.
var oneRoute = []netip.Prefix{netip.MustParsePrefix("198.19.0.0/16"), netip.MustParsePrefix("3fff::/20")}

// uncarried are the martians, and the rig's own subnets.
var uncarried = func() (list []netip.Prefix) {
	for text := range strings.FieldsSeq("0.0.0.0/8 127.0.0.0/8 169.254.0.0/16 224.0.0.0/3 ::/8 fe00::/7 198.18.1.0/24 198.18.2.0/24 2001:db8:1::/64 2001:db8:2::/64") {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}()

// ParseSize reads a frame size, a range of them such as "64-1518", or "imix".
func ParseSize(text string) ([]int, error) {
	if text == "imix" {
		return gen.IMIX, nil
	}
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		to = from
	}
	first, err1 := strconv.ParseUint(from, 10, 16)
	last, err2 := strconv.ParseUint(to, 10, 16)
	if err1 != nil || err2 != nil || first < 64 || last < first {
		return nil, fmt.Errorf("size %q is neither imix, a number from 64 on, nor a range such as 64-1518", text)
	}
	var sizes []int
	for size := first; size <= last; size++ {
		sizes = append(sizes, int(size))
	}
	return sizes, nil
}

// Table returns the prefixes of a route file, or of a generated table if path
// is "", without those that a rig cannot carry, and writes them to a file in dir.
func Table(path, dir string) (table []netip.Prefix, file string, err error) {
	if table, err = tablegen.Table(path); err != nil {
		return nil, "", err
	}
	if table = slices.DeleteFunc(table, func(p netip.Prefix) bool { return !p.IsValid() || slices.ContainsFunc(uncarried, p.Overlaps) }); len(table) == 0 {
		return nil, "", fmt.Errorf("%s has no prefix clear of %v, which no router forwards or the test itself uses", path, uncarried)
	}
	file = filepath.Join(dir, "table.txt")
	return table, file, tablegen.Write(file, table)
}

// Destinations draws addresses of a family from a table, if it has any.
func Destinations(table []netip.Prefix, family string) []netip.Addr {
	prefixes, ipv6 := tablegen.Split(table)
	if family == "ipv6" {
		prefixes = ipv6
	}
	return tablegen.Probes(1, prefixes, min(probes, 64*len(prefixes)))
}

// Run measures. All routers are set up first and take turns, so that a drift of
// the machine's speed touches them alike.
func Run(ctx context.Context, o Options) (results []Result, err error) {
	dir, err := os.MkdirTemp("", "carom-bench-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	rigs := map[string][]*Rig{}
	for _, name := range o.Tables {
		table, file := oneRoute, filepath.Join(dir, "one.txt")
		if name == "full" {
			table, file, err = Table(o.TableFile, dir)
		} else {
			err = tablegen.Write(file, table)
		}
		if err != nil {
			return nil, err
		}
		for _, router := range o.Routers {
			rig, err := NewRig(table, file)
			if err != nil {
				return nil, err
			}
			defer rig.Close()
			if err := router.Start(ctx, rig); err != nil {
				return nil, fmt.Errorf("start %s: %w", router.Name, err)
			}
			rigs[name] = append(rigs[name], rig)
		}
	}
	done, total := int64(0), int64(len(o.Tables)*len(o.Families)*len(o.Sizes))
	for _, table := range o.Tables {
		for _, family := range o.Families {
			load := gen.Load{Destinations: Destinations(rigs[table][0].Table, family), Duration: o.Trial}
			for _, size := range o.Sizes {
				if done++; len(load.Destinations) == 0 {
					continue
				}
				if load.Sizes, err = ParseSize(size); err != nil {
					return nil, err
				}
				more, err := o.compare(ctx, rigs[table], load, Result{Table: table, Family: family, Size: size})
				if err != nil {
					return nil, err
				}
				if results = append(results, more...); o.Progress != nil {
					o.Progress(done, total)
				}
			}
		}
	}
	return results, nil
}

func (o Options) compare(ctx context.Context, rigs []*Rig, load gen.Load, label Result) (results []Result, err error) {
	delivered, offered := make([][]float64, len(rigs)), make([][]float64, len(rigs))
	saturated := make([]int, len(rigs))          // trials in which the router lost packets or pushed back
	for round := -1; round < o.Rounds; round++ { // the first warms up
		for i, rig := range rigs {
			trial, err := rig.Send(ctx, load)
			if err != nil {
				return nil, err
			}
			if round >= 0 {
				delivered[i] = append(delivered[i], float64(trial.Received)/trial.Seconds)
				offered[i] = append(offered[i], float64(trial.Sent)/trial.Seconds)
				if trial.Lost > trial.Sent/50 || trial.Blocked > 0.05 {
					saturated[i]++
				}
			}
		}
	}
	linux := slices.IndexFunc(o.Routers, func(r Router) bool { return r.Name == Linux.Name })
	overLinux := make([]float64, len(rigs))
	for i := 0; i < len(rigs) && linux >= 0; i++ {
		overLinux[i] = median.Ratio(delivered[i], delivered[linux])
	}
	for i, rig := range rigs {
		slices.Sort(delivered[i])
		slices.Sort(offered[i])
		r := label
		r.OverLinux = overLinux[i]
		r.Router, r.Rate, r.Offered = o.Routers[i].Name, delivered[i][o.Rounds/2], offered[i][o.Rounds/2]
		r.MinRate, r.MaxRate, r.GeneratorLimited = delivered[i][0], delivered[i][o.Rounds-1], 2*saturated[i] <= o.Rounds
		if r.Rate == 0 {
			return nil, fmt.Errorf("%s delivered nothing (%s, %s table)", r.Router, r.Family, r.Table)
		}
		if !r.GeneratorLimited {
			r.Cycles = clockHz() / r.Rate
		}
		if o.Peak {
			if r.PeakRate, err = o.peak(ctx, rig, load, r); err != nil {
				return nil, err
			}
		}
		results = append(results, r)
	}
	if o.Search {
		err = o.search(ctx, rigs, load, results)
	}
	return results, err
}

// peak offers rising rates until the router falls well behind, and returns the best median.
func (o Options) peak(ctx context.Context, rig *Rig, load gen.Load, r Result) (float64, error) {
	const step, behind = 1.15, 0.75
	best := r.Rate
	for load.Rate = r.Rate; load.Rate < r.Offered && best > behind*load.Rate; load.Rate *= step {
		delivered := make([]float64, o.Rounds)
		for i := range delivered {
			trial, err := rig.Send(ctx, load)
			if err != nil {
				return 0, err
			}
			delivered[i] = float64(trial.Received) / trial.Seconds
		}
		best = max(best, median.Of(delivered))
	}
	return best, nil
}

// search finds each router's no-loss rate, and the latency at half of it. One stall
// of the machine spoils a bisection, so the routers take turns and the median counts.
func (o Options) search(ctx context.Context, rigs []*Rig, load gen.Load, results []Result) error {
	const examineEvery = 61
	rates := make([][]float64, len(rigs))
	for range o.Rounds {
		for i, rig := range rigs {
			rate, err := bisect(ctx, rig, load, 1.1*results[i].MaxRate)
			if rates[i] = append(rates[i], rate); err != nil {
				return err
			}
		}
	}
	for i, rig := range rigs {
		if results[i].NoLossRate = median.Of(rates[i]); results[i].NoLossRate > 0 {
			load.Rate, load.ExamineEvery = results[i].NoLossRate/2, examineEvery
			trial, err := rig.Send(ctx, load)
			if results[i].Latency = trial.Latency; err != nil {
				return err
			}
		}
	}
	return nil
}

func bisect(ctx context.Context, rig *Rig, load gen.Load, high float64) (float64, error) {
	found, err := noloss.Search{Steps: 6}.Below(high, func(rate float64) (noloss.Trial, error) {
		load.Rate = rate
		r, err := rig.Send(ctx, load)
		return noloss.Trial{Seconds: r.Seconds, Sent: r.Sent, Lost: r.Lost}, err
	})
	return found.Rate, err
}

var megahertz = regexp.MustCompile(`cpu MHz\s*: ([\d.]+)`)

// clockHz returns the processor's clock, or 0 where Linux does not tell.
func clockHz() float64 {
	info, err := os.ReadFile("/proc/cpuinfo")
	match := megahertz.FindSubmatch(info)
	if err != nil || match == nil {
		return 0
	}
	mhz, _ := strconv.ParseFloat(string(match[1]), 64)
	return mhz * 1e6
}

// Check returns the first option that is not valid.
func (o Options) Check() error {
	for _, size := range o.Sizes {
		if _, err := ParseSize(size); err != nil {
			return err
		}
	}
	switch {
	case len(o.Routers) == 0:
		return errors.New("name at least one router")
	case slices.ContainsFunc(o.Tables, func(s string) bool { return s != "one" && s != "full" }):
		return fmt.Errorf("tables %q: use one and full", o.Tables)
	case slices.ContainsFunc(o.Families, func(s string) bool { return s != "ipv4" && s != "ipv6" }):
		return fmt.Errorf("families %q: use ipv4 and ipv6", o.Families)
	case o.Rounds < 1 || o.Rounds > 100 || o.Trial <= 0 || o.Trial > gen.MaxDuration:
		return fmt.Errorf("rounds must be from 1 to 100, and a trial above 0 and at most %v", gen.MaxDuration)
	}
	return nil
}
