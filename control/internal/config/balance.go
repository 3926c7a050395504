package config

import (
	"cmp"
	"fmt"
	"math"

	"carom/balancer/topology"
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
}

// Balancing reports whether the router takes part in two-phase balancing.
func (c *Config) Balancing() bool { return c.Balance != nil && c.Balance.Scheme != "off" }

func (c *Config) validateBalance() error {
	for i, port := range c.Interfaces {
		if port.Edge != nil && port.OSPF != nil && !port.OSPF.Passive {
			return c.Errorf(fmt.Sprintf("interface[%d].edge", i), "an edge port cannot also lead to the fabric: set ospf.passive = true, or remove edge")
		}
	}
	b := c.Balance
	if b == nil {
		return nil
	}
	b.Scheme, b.Encap, b.Split = cmp.Or(b.Scheme, "lb-ecr"), cmp.Or(b.Encap, "gre-udp"), cmp.Or(b.Split, "flow")
	err := firstError(
		oneOf(c, "balance.scheme", &b.Scheme, "lb-ecr", "auto", "lb-spr", "valiant", "off"),
		oneOf(c, "balance.encap", &b.Encap, "gre-udp", "lsrr"),
		oneOf(c, "balance.split", &b.Split, "flow", "packet"))
	if err == nil && c.Balancing() && len(c.OSPFConfig().Interfaces) == 0 {
		return c.Errorf("balance", "balancing learns the fabric from OSPF: add an ospf key to the interfaces")
	}
	return err
}
