package config

import (
	"fmt"
	"slices"
	"time"

	"carom/control/internal/bfd"
	"carom/control/internal/units"
)

// BFD is the bfd key of an [[interface]].
type BFD struct {
	Interval   *units.Duration `toml:"interval"`
	Multiplier *int            `toml:"multiplier"`
}

const minBFDInterval, maxBFDInterval = 10 * time.Millisecond, time.Minute

// Timers fills in the defaults, which are also those of a port without the key.
func (b *BFD) Timers() bfd.Config {
	timers := bfd.Config{Interval: 300 * time.Millisecond, Multiplier: 3}
	if b != nil && b.Interval != nil {
		timers.Interval = b.Interval.Truncate(time.Microsecond)
	}
	if b != nil && b.Multiplier != nil {
		timers.Multiplier = uint8(*b.Multiplier)
	}
	return timers
}

// UsesBFD reports whether any port or route asks for it.
func (c *Config) UsesBFD() bool {
	return len(c.bfdGateways) > 0 || slices.ContainsFunc(c.Interfaces, func(port Interface) bool { return port.BFD != nil })
}

// BFDGateways lists the next hops of the routes that have bfd, each once.
func (c *Config) BFDGateways() []bfd.Peer { return c.bfdGateways }

func (c *Config) validateBFD() error {
	for i, port := range c.Interfaces {
		switch b, key := port.BFD, fmt.Sprintf("interface[%d].bfd", i); {
		case b == nil:
		case b.Interval != nil && (b.Interval.Duration < minBFDInterval || b.Interval.Duration > maxBFDInterval):
			return c.Errorf(key+".interval", "%v is outside %v to %v", b.Interval, minBFDInterval, maxBFDInterval)
		case b.Multiplier != nil && (*b.Multiplier < 1 || *b.Multiplier > 255):
			return c.Errorf(key+".multiplier", "%d is outside 1 to 255", *b.Multiplier)
		}
	}
	listed := map[bfd.Peer]bool{}
	for i, route := range c.Routes {
		if !route.BFD {
			continue
		}
		key := fmt.Sprintf("route[%d].bfd", i)
		_, target, _, _ := ParseRoute(route) // validateRoutes has checked it
		if len(target.NextHops) == 0 {
			return c.Errorf(key, "a %s route has no gateway to watch: remove bfd", route.Type)
		}
		for _, n := range target.NextHops {
			if !n.Addr.IsValid() {
				return c.Errorf(key, "the next hop %s has no address to watch: give the gateway's address in via", n.Interface)
			}
			if peer := (bfd.Peer{Interface: n.Interface, Addr: n.Addr}); !listed[peer] {
				listed[peer], c.bfdGateways = true, append(c.bfdGateways, peer)
			}
		}
	}
	return nil
}
