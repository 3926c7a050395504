package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"carom/balancer/service"
	"carom/control/internal/units"
)

const (
	maxServices = 1024
	maxBackends = 4096 // of all services together
)

// Service is one [[service]].
type Service struct {
	Address  Endpoint   `toml:"address"`
	Protocol string     `toml:"protocol"`
	Method   string     `toml:"method"`
	Backends []Endpoint `toml:"backends"`
	// Announce is never nil after Load.
	Announce *bool `toml:"announce"`
	Check    Check `toml:"check"`
}

// Check is a service's TCP health check.
type Check struct {
	// Enabled is never nil after Load.
	Enabled *bool `toml:"enabled"`
	// Port of 0 is each backend's own.
	Port     int            `toml:"port"`
	Interval units.Duration `toml:"interval"`
	Timeout  units.Duration `toml:"timeout"`
	// Rise and Fall are how many results in a row change a backend's state.
	Rise int `toml:"rise"`
	Fall int `toml:"fall"`
}

// Flows is [flows].
type Flows struct {
	Capacity    int            `toml:"capacity"`
	IdleTimeout units.Duration `toml:"idle_timeout"`
	Sweep       units.Duration `toml:"sweep"`
	HighWater   float64        `toml:"high_water"`
}

// Endpoint is a unicast address with a port, which is 0 if none was written.
type Endpoint struct{ netip.AddrPort }

// UnmarshalText implements encoding.TextUnmarshaler.
func (e *Endpoint) UnmarshalText(text []byte) error {
	word := strings.TrimSpace(string(text))
	parsed, err := netip.ParseAddrPort(word)
	if err != nil || parsed.Port() == 0 {
		addr, err := netip.ParseAddr(strings.Trim(word, "[]"))
		if err != nil {
			return fmt.Errorf(`%q is not an address and a port from 1 to 65535, such as "198.18.100.1:80" or "[2001:db8::1]:80"`, text)
		}
		parsed = netip.AddrPortFrom(addr, 0)
	}
	addr := parsed.Addr().Unmap()
	if !addr.IsGlobalUnicast() || addr.Zone() != "" {
		return fmt.Errorf("%q cannot be routed: use a unicast address that is neither loopback nor link-local", text)
	}
	e.AddrPort = netip.AddrPortFrom(addr, parsed.Port())
	return nil
}

// isSet reports whether the file has a key, which tells a written 0 from none.
func (c *Config) isSet(key string) bool { return c.lines[key] != 0 }

func (c *Config) validateServices() error {
	if len(c.Services) > maxServices {
		return c.Errorf("service", "there are %d, and the limit is %d", len(c.Services), maxServices)
	}
	addrs, backends := map[netip.Addr]bool{}, 0
	for _, s := range c.Services {
		addrs[s.Address.Addr()], backends = true, backends+len(s.Backends)
	}
	if backends > maxBackends {
		return c.Errorf("service", "there are %d backends in all, and the limit is %d", backends, maxBackends)
	}
	for i := range c.Services {
		s, key := &c.Services[i], fmt.Sprintf("service[%d]", i)
		if err := c.validateService(key, s, addrs); err != nil {
			return err
		}
		if slices.ContainsFunc(c.Services[:i], func(o Service) bool { return o.Address == s.Address && o.Protocol == s.Protocol }) {
			return c.Errorf(key+".address", "%s %s is listed twice: merge the two tables", s.Protocol, s.Address)
		}
	}
	return c.validateFlows()
}

func (c *Config) validateService(key string, s *Service, serviceAddrs map[netip.Addr]bool) error {
	s.Protocol, s.Method, s.Announce = cmp.Or(s.Protocol, "tcp"), cmp.Or(s.Method, "round-robin"), cmp.Or(s.Announce, new(true))
	if s.Address.Port() == 0 {
		return c.Errorf(key+".address", `a service needs an address with a port, such as "198.18.100.1:80" or "[2001:db8::1]:80"`)
	}
	if len(s.Backends) == 0 && !c.isSet(key+".backends") {
		return c.Errorf(key, `%s has no backends: add a list such as backends = ["198.18.2.10:80"]`, s.Address)
	}
	for i := range s.Backends {
		b := &s.Backends[i]
		b.AddrPort = netip.AddrPortFrom(b.Addr(), cmp.Or(b.Port(), s.Address.Port()))
		switch {
		case !b.IsValid() || b.Addr().Is4() != s.Address.Addr().Is4():
			return c.Errorf(key+".backends", "%s is not of the same family as %s: give each family its own service", b, s.Address)
		case serviceAddrs[b.Addr()]:
			return c.Errorf(key+".backends", "%s is a service's address: give the server's own", b.Addr())
		case slices.Contains(s.Backends[:i], *b):
			return c.Errorf(key+".backends", "%s is listed twice: remove one", b)
		}
	}
	return firstError(
		oneOf(c, key+".protocol", &s.Protocol, "tcp", "udp"),
		oneOf(c, key+".method", &s.Method, "round-robin", "maglev"),
		c.validateCheck(key+".check", &s.Check, s.Protocol))
}

func (c *Config) validateCheck(key string, k *Check, protocol string) error {
	const maxRun = 100
	k.Enabled = cmp.Or(k.Enabled, new(protocol == "tcp" || k.Port != 0))
	k.Rise, k.Fall = cmp.Or(k.Rise, 2), cmp.Or(k.Fall, 2)
	switch {
	case k.Port < 0 || k.Port > 65535:
		return c.Errorf(key+".port", "%d is outside 1 to 65535", k.Port)
	case k.Rise < 1 || k.Rise > maxRun || k.Fall < 1 || k.Fall > maxRun:
		return c.Errorf(key, "rise %d and fall %d must both be from 1 to %d", k.Rise, k.Fall, maxRun)
	}
	return firstError(
		c.duration(key+".interval", &k.Interval, time.Second, time.Hour),
		c.duration(key+".timeout", &k.Timeout, time.Second, 10*time.Second))
}

// duration fills in a default, and checks the range.
func (c *Config) duration(key string, d *units.Duration, fallback, longest time.Duration) error {
	const shortest = 10 * time.Millisecond
	if d.Duration == 0 && !c.isSet(key) {
		d.Duration = fallback
	}
	if d.Duration < shortest || d.Duration > longest {
		return c.Errorf(key, "%v is outside %v to %v", d.Duration, shortest, longest)
	}
	return nil
}

func (c *Config) validateFlows() error {
	f := &c.Flows
	if !c.isSet("flows.capacity") {
		f.Capacity = cmp.Or(f.Capacity, 1_000_000)
	}
	if !c.isSet("flows.high_water") {
		f.HighWater = cmp.Or(f.HighWater, 0.8)
	}
	switch {
	case f.Capacity < 1 || f.Capacity > service.MaxCapacity:
		return c.Errorf("flows.capacity", "%d is outside 1 to %d", f.Capacity, service.MaxCapacity)
	case !(f.HighWater > 0 && f.HighWater <= 1):
		return c.Errorf("flows.high_water", "%v is not a share of the capacity above 0 and up to 1, such as 0.8", f.HighWater)
	}
	if err := c.duration("flows.idle_timeout", &f.IdleTimeout, time.Minute, 30*24*time.Hour); err != nil {
		return err
	}
	return c.duration("flows.sweep", &f.Sweep, min(5*time.Second, f.IdleTimeout.Duration), 24*time.Hour)
}
