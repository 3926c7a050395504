package ospf

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"carom/control/internal/ospf/wire"
	"carom/control/internal/units"
)

// ID is a router, area or link state ID.
type ID = wire.ID

// Config is all that the configuration file says about one version of OSPF.
type Config struct {
	Version  Version
	RouterID ID
	Global   GlobalConfig
	// Interfaces holds the interfaces that have the version's key, by name.
	Interfaces map[string]InterfaceConfig
}

// GlobalConfig is the [ospf] or [ospf3] table. Zero values stand for the defaults.
type GlobalConfig struct {
	Areas        []AreaConfig       `toml:"area"`
	Redistribute RedistributeConfig `toml:"redistribute"`
	SPF          SPFConfig          `toml:"spf"`
	StubRouter   StubRouterConfig   `toml:"stub_router"`
	// LSAInterval is the least time between two instances of one of our LSAs.
	LSAInterval units.Duration `toml:"lsa_interval"`
	MaxLSAs     int            `toml:"max_lsas"`
	VirtualLink Unsupported    `toml:"virtual_link"`
	// Helper says whether to help neighbours through a graceful restart.
	Helper *bool `toml:"graceful_restart_helper"`
}

// Unsupported takes a value of any shape, so that Validate can refuse the
// feature by name where the decoder would only see an unknown key.
type Unsupported any

// RedistributeConfig is [ospf.redistribute]. A source that is nil is not
// announced, except for service addresses, which always are.
type RedistributeConfig struct {
	Static    *ExternalConfig `toml:"static"`
	Connected *ExternalConfig `toml:"connected"`
	Default   *ExternalConfig `toml:"default"`
	Service   *ExternalConfig `toml:"service"`
}

// ExternalConfig says how the routes of one source are announced.
type ExternalConfig struct {
	Metric *int  `toml:"metric"`
	Type   int   `toml:"type"`
	Tag    int64 `toml:"tag"`
	// Always announces the default route even when the router has none.
	Always bool `toml:"always"`
	// Propagate set to false keeps the routes inside the NSSAs that they are announced in.
	Propagate *bool `toml:"propagate"`
}

// SPFConfig throttles the route calculation. It runs Delay after a change, and
// at least a hold time after the last run. While changes keep coming, that
// time doubles from Hold to MaxHold.
type SPFConfig struct {
	Delay   units.Duration `toml:"delay"`
	Hold    units.Duration `toml:"hold"`
	MaxHold units.Duration `toml:"max_hold"`
}

// StubRouterConfig says for how long others are told to route around us
// (RFC 6987). Nil is the default, and zero is off.
type StubRouterConfig struct {
	// OnStartup counts from the first full adjacency.
	OnStartup  *units.Duration `toml:"on_startup"`
	OnShutdown *units.Duration `toml:"on_shutdown"`
}

func (g GlobalConfig) helps() bool { return valueOr(g.Helper, false) }

func (g GlobalConfig) maxLSAs() int { return cmp.Or(g.MaxLSAs, 100_000) }

func (g GlobalConfig) lsaInterval() time.Duration { return g.LSAInterval.Or(safeArrival) }

func (s SPFConfig) hold() time.Duration    { return s.Hold.Or(50 * time.Millisecond) }
func (s SPFConfig) maxHold() time.Duration { return s.MaxHold.Or(max(s.hold(), 2*time.Second)) }

// Longest returns how long the calculation may lag a change.
func (s SPFConfig) Longest() time.Duration { return max(s.Delay.Duration, s.maxHold()) }

func (s StubRouterConfig) startup() time.Duration {
	return valueOr(s.OnStartup, units.Of(5*time.Second)).Duration
}

func (s StubRouterConfig) shutdown() time.Duration {
	return valueOr(s.OnShutdown, units.Of(time.Second)).Duration
}

func (g GlobalConfig) area(id ID) AreaConfig {
	if i := slices.IndexFunc(g.Areas, func(a AreaConfig) bool { return a.ID == id }); i >= 0 {
		return g.Areas[i]
	}
	return AreaConfig{ID: id}
}

func valueOr[T any](p *T, fallback T) T {
	if p == nil {
		return fallback
	}
	return *p
}

// KeyError is a fault in the configuration.
type KeyError struct {
	// Key is the dotted path, from "ospf" or "ospf3" on.
	Key     string
	Problem string
}

func (e *KeyError) Error() string { return e.Key + ": " + e.Problem }

func keyErrorf(key, format string, args ...any) error {
	return &KeyError{key, fmt.Sprintf(format, args...)}
}

// rekey puts the version's own key at the head of a fault's path.
func (v Version) rekey(err error) error {
	if fault, ok := errors.AsType[*KeyError](err); ok {
		return &KeyError{v.Key() + strings.TrimPrefix(fault.Key, V2.Key()), fault.Problem}
	}
	return err
}

func inRange[T int | int64](key string, value, least, most T) error {
	if value < least || value > most {
		return keyErrorf(key, "%d is out of range: use %d to %d", value, least, most)
	}
	return nil
}

func atMost(key string, value, most time.Duration) error {
	if value > most {
		return keyErrorf(key, "%v is too long: use at most %v", value, most)
	}
	return nil
}

const noVirtualLinks = "virtual links are not supported: remove the key, and connect the area to the backbone by a real link or a tunnel"

// Validate returns the first fault of the whole configuration.
func (c Config) Validate() error {
	if c.RouterID == 0 {
		return errors.New(`OSPF needs a router ID: set router_id to one of this router's IPv4 addresses, such as "198.18.255.1"`)
	}
	for _, name := range slices.Sorted(maps.Keys(c.Interfaces)) {
		if err := c.Interfaces[name].Validate(c.Version); err != nil {
			return fmt.Errorf("interface %q: %w", name, err)
		}
	}
	return c.Global.Validate(c.Version)
}

// Validate returns the first fault as a *KeyError.
func (g GlobalConfig) Validate(v Version) error { return v.rekey(g.validate(v)) }

func (g GlobalConfig) validate(v Version) error {
	if g.VirtualLink != nil {
		return keyErrorf("ospf.virtual_link", noVirtualLinks)
	}
	seen := map[ID]bool{}
	for _, a := range g.Areas {
		if seen[a.ID] {
			return keyErrorf("ospf.area.id", "area %v appears twice: merge the two entries", a.ID)
		}
		seen[a.ID] = true
		if err := a.validate(v); err != nil {
			return err
		}
	}
	if g.SPF.maxHold() < g.SPF.hold() {
		return keyErrorf("ospf.spf.max_hold", "%v is less than hold: use at least %v", g.SPF.maxHold(), g.SPF.hold())
	}
	if g.lsaInterval() < time.Second {
		return keyErrorf("ospf.lsa_interval", `%v is too short, since neighbours discard an instance that follows another within a second: use at least "1s"`, g.lsaInterval())
	}
	r := g.Redistribute
	return cmp.Or(
		r.Static.validate("static"), r.Connected.validate("connected"), r.Default.validate("default"), r.Service.validate("service"),
		inRange("ospf.max_lsas", g.maxLSAs(), 1, 10_000_000),
		atMost("ospf.lsa_interval", g.lsaInterval(), time.Minute),
		atMost("ospf.spf.delay", g.SPF.Delay.Duration, time.Minute),
		atMost("ospf.spf.hold", g.SPF.hold(), time.Minute),
		atMost("ospf.spf.max_hold", g.SPF.maxHold(), time.Minute),
		atMost("ospf.stub_router.on_startup", g.StubRouter.startup(), 24*time.Hour),
		atMost("ospf.stub_router.on_shutdown", g.StubRouter.shutdown(), time.Minute),
	)
}

func (e *ExternalConfig) validate(source string) error {
	if e == nil {
		return nil
	}
	key := "ospf.redistribute." + source
	if e.Always && source != "default" {
		return keyErrorf(key+".always", "only the default route can be announced always: remove the key")
	}
	return cmp.Or(
		inRange(key+".metric", valueOr(e.Metric, 0), 0, wire.Infinity-1),
		inRange(key+".type", cmp.Or(e.Type, 2), 1, 2),
		inRange(key+".tag", e.Tag, 0, 1<<32-1),
	)
}
