package config

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"carom/balancer/energy"
	"carom/control/internal/units"
)

// Energy is [energy].
type Energy struct {
	Method energy.Method `toml:"method"`
	// Window is when links sleep. Without one they sleep only on command.
	Window         Window  `toml:"window"`
	Load           float64 `toml:"load"`
	KeepRedundancy bool    `toml:"keep_redundancy"`
	PowerDown      bool    `toml:"power_down"`
	// Links wake when a link's utilisation passes WakeAbove, and may sleep again
	// once all have stayed under SleepBelow for Hold.
	WakeAbove  float64        `toml:"wake_above"`
	SleepBelow float64        `toml:"sleep_below"`
	Hold       units.Duration `toml:"hold"`
	// Drain is the quiet time before each step of a link towards sleep or back.
	Drain units.Duration `toml:"drain"`
}

// Window is a daily span of local time, such as "01:00-06:00".
type Window struct{ from, to time.Duration }

// UnmarshalText implements encoding.TextUnmarshaler.
func (w *Window) UnmarshalText(text []byte) error {
	from, to, _ := strings.Cut(strings.NewReplacer(" ", "", "–", "-", "24:00", "00:00").Replace(string(text)), "-")
	start, err1 := time.Parse("15:04", from)
	end, err2 := time.Parse("15:04", to)
	if err1 != nil || err2 != nil {
		return fmt.Errorf("%q is not a window such as \"01:00-06:00\"", text)
	}
	if w.from, w.to = sinceMidnight(start), sinceMidnight(end); w.to <= w.from {
		w.to += 24 * time.Hour
	}
	return nil
}

func sinceMidnight(t time.Time) time.Duration {
	return time.Duration(t.Hour())*time.Hour + time.Duration(t.Minute())*time.Minute
}

// Contains reports whether a moment, in its own time zone, is in the window.
func (w Window) Contains(t time.Time) bool {
	at := sinceMidnight(t)
	return at >= w.from && at < w.to || at+24*time.Hour < w.to
}

func (c *Config) validateEnergy() error {
	e := c.Energy
	if e == nil {
		return nil
	}
	e.Method, e.WakeAbove = cmp.Or(e.Method, energy.MaxCompatibility), cmp.Or(e.WakeAbove, 0.7)
	e.SleepBelow = cmp.Or(e.SleepBelow, e.WakeAbove/2)
	e.Hold, e.Drain = units.Of(e.Hold.Or(5*time.Minute)), units.Of(e.Drain.Or(2*time.Second))
	switch {
	case len(c.OSPFConfig().Interfaces) == 0:
		return c.Errorf("energy", "energy saving learns the network from OSPF: add an ospf key to the interfaces")
	case !(e.Load >= 0 && e.Load <= 1):
		return c.Errorf("energy.load", "%v is outside 0 to 1", e.Load)
	case !(e.WakeAbove > 0 && e.WakeAbove <= 1):
		return c.Errorf("energy.wake_above", "%v is outside 0 to 1", e.WakeAbove)
	case !(e.SleepBelow > 0 && e.SleepBelow < e.WakeAbove):
		return c.Errorf("energy.sleep_below", "%v must be above 0 and below wake_above, which is %v", e.SleepBelow, e.WakeAbove)
	}
	return oneOf(c, "energy.method", &e.Method, energy.Standard, energy.MaxCompatibility, energy.MinUsedLinks)
}
