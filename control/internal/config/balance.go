package config

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/control/internal/units"
)

// Rate is a number of bits per second, written as "10Gbit". 0 means unset.
type Rate struct{ BitsPerSecond uint64 }

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Rate) UnmarshalText(text []byte) error {
	const maxRate = 1e15
	rate, err := topology.ParseRate(string(text))
	if err == nil && rate > maxRate {
		err = fmt.Errorf("rate %q is above the limit of 1000Tbit", text)
	}
	r.BitsPerSecond = uint64(math.Round(rate))
	return err
}

// Edge declares the most traffic that enters and leaves the fabric at a port.
// A rate that is nil is the port's capacity.
type Edge struct {
	Ingress *Rate `toml:"ingress"`
	Egress  *Rate `toml:"egress"`
}

// Balance is [balance].
type Balance struct {
	Scheme string `toml:"scheme"`
	Encap  string `toml:"encap"`
	Split  string `toml:"split"`
	// ForeignSourceRoutes vouches that the routers which cannot say so accept source routes.
	ForeignSourceRoutes bool `toml:"foreign_source_routes"`
	// Police holds each edge to its declared ingress.
	Police bool `toml:"police"`
	// Headroom is the multiple of the demands that lb-pair detours for. nil is the planner's default.
	Headroom *float64 `toml:"headroom"`
	// Demands is "declared", or "measured" for the edges' peaks within PeakWindow.
	Demands    string         `toml:"demands"`
	PeakWindow units.Duration `toml:"peak_window"`
	// Advise works everything out, and sends no packet on a detour.
	Advise bool `toml:"advise"`
	// Intermediate, if false, keeps the other routers from bouncing traffic off this one.
	Intermediate *bool `toml:"intermediate"`
	// SharedRoutes vouches that every router has each route that leads into the fabric.
	SharedRoutes bool `toml:"shared_routes"`
}

const (
	maxHeadroom                  = 1000
	defaultPeakWindow            = 10 * time.Minute
	minPeakWindow, maxPeakWindow = 10 * time.Second, 7 * 24 * time.Hour
)

// HeadroomOrDefault returns the headroom in effect.
func (b *Balance) HeadroomOrDefault() float64 { return *cmp.Or(b.Headroom, new(plan.DefaultHeadroom)) }

// IsIntermediate reports whether traffic may bounce off the router.
func (b *Balance) IsIntermediate() bool { return b.Intermediate == nil || *b.Intermediate }

// Measures reports whether the demands follow the traffic.
func (b *Balance) Measures() bool { return b.Demands == "measured" }

// Balancing reports whether the router takes part in two-phase balancing.
func (c *Config) Balancing() bool { return c.Balance != nil && c.Balance.Scheme != "off" }

func (c *Config) validateBalance() error {
	for i, port := range c.Interfaces {
		if port.Edge != nil && port.OSPF != nil && !port.OSPF.Passive {
			return c.Errorf(fmt.Sprintf("interface[%d].edge", i), "an edge port cannot also lead to the fabric: set ospf.passive = true, or remove edge")
		}
		if port.Behind != nil && (port.OSPF == nil || port.OSPF.Passive) {
			return c.Errorf(fmt.Sprintf("interface[%d].behind", i), "behind is for a port with an OSPF neighbour: use edge here")
		}
	}
	b := c.Balance
	if b == nil {
		return nil
	}
	b.Scheme, b.Encap, b.Split = cmp.Or(b.Scheme, "lb-ecr"), cmp.Or(b.Encap, "gre-udp"), cmp.Or(b.Split, "flow")
	b.Demands = cmp.Or(b.Demands, "declared")
	b.PeakWindow = units.Of(b.PeakWindow.Or(defaultPeakWindow))
	if h := b.HeadroomOrDefault(); !(h >= 1 && h <= maxHeadroom) {
		return c.Errorf("balance.headroom", "%v must be from 1 to %d: it is a multiple of the demands", h, maxHeadroom)
	}
	if w := b.PeakWindow.Duration; w < minPeakWindow || w > maxPeakWindow {
		return c.Errorf("balance.peak_window", "%s must be from 10s to 168h", w)
	}
	err := firstError(
		oneOf(c, "balance.demands", &b.Demands, "declared", "measured"),
		oneOf(c, "balance.scheme", &b.Scheme, "lb-ecr", "lb-pair", "auto", "lb-spr", "valiant", "off"),
		oneOf(c, "balance.encap", &b.Encap, "gre-udp", "lsrr"),
		oneOf(c, "balance.split", &b.Split, "flow", "packet"))
	if err == nil && c.Balancing() && len(c.OSPFConfig().Interfaces) == 0 {
		return c.Errorf("balance", "balancing learns the fabric from OSPF: add an ospf key to the interfaces")
	}
	return err
}
