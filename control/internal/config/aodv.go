package config

import (
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"carom/control/internal/aodv"
)

// AODV is [aodv]. After validation no pointer in it is nil.
type AODV struct {
	Interfaces    []string     `toml:"interfaces"`
	Prefix        netip.Prefix `toml:"prefix"`
	Variant       aodv.Variant `toml:"variant"`
	LocalRepair   *bool        `toml:"local_repair"`
	RREPAck       bool         `toml:"rrep_ack"`
	Density       *float64     `toml:"density"`
	ControlFactor *float64     `toml:"control_factor"`
	Range         *float64     `toml:"range"`
	Position      []float64    `toml:"position"`
	GPSD          string       `toml:"gpsd"`
	WeakSignal    *float64     `toml:"weak_signal"`
}

// Protocol returns the state machine's settings.
func (a *AODV) Protocol() aodv.Config {
	return aodv.Config{
		Variant: a.Variant, LocalRepair: *a.LocalRepair, Acknowledge: a.RREPAck,
		Density: *a.Density, ControlFactor: *a.ControlFactor, Range: *a.Range, WeakSignal: *a.WeakSignal,
	}
}

func (c *Config) validateAODV() error {
	a := c.AODV
	if a == nil {
		return nil
	}
	if len(a.Interfaces) == 0 {
		return c.Errorf("aodv.interfaces", "it is empty: list the interfaces that reach other nodes, such as [\"wlan0\"]")
	}
	for i, name := range a.Interfaces {
		if a.Interfaces[i] = strings.TrimSpace(name); c.Interface(a.Interfaces[i]) == nil {
			return c.Errorf("aodv.interfaces", "%q is not a port: add an [[interface]] with that name", name)
		}
	}
	a.Interfaces = slices.Compact(slices.Sorted(slices.Values(a.Interfaces)))
	if a.Prefix = a.Prefix.Masked(); !a.Prefix.Addr().Is4() || a.Prefix.Bits() < 8 || a.Prefix.Bits() > 30 {
		return c.Errorf("aodv.prefix", "give the IPv4 prefix that holds the nodes' addresses, from /8 to /30, such as \"198.18.64.0/24\"")
	}
	if a.Variant == "" {
		a.Variant = aodv.RFC3561
	}
	if a.LocalRepair == nil {
		a.LocalRepair = new(true)
	}
	if at := a.Position; at != nil && (len(at) != 2 || !(at[0] >= -90 && at[0] <= 90 && at[1] >= -180 && at[1] <= 180)) {
		return c.Errorf("aodv.position", "%v is not a latitude and a longitude in degrees, such as [-7.28, 112.79]", at)
	}
	if a.GPSD = strings.TrimSpace(a.GPSD); a.GPSD != "" {
		_, port, _ := net.SplitHostPort(a.GPSD)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return c.Errorf("aodv.gpsd", "%q is not a host and a port, such as \"127.0.0.1:2947\"", a.GPSD)
		}
	}
	number := func(key string, value **float64, fallback, low, high float64) error {
		if *value == nil {
			*value = &fallback
		}
		if v := **value; !(v >= low && v <= high) {
			return c.Errorf(key, "%v is outside %v to %v", v, low, high)
		}
		return nil
	}
	return firstError(
		oneOf(c, "aodv.variant", &a.Variant, aodv.Variants...),
		number("aodv.density", &a.Density, 8, 1, 1000),
		number("aodv.control_factor", &a.ControlFactor, 1, 0.01, 1),
		number("aodv.range", &a.Range, 250, 1, 500000),
		number("aodv.weak_signal", &a.WeakSignal, -80, -150, -1))
}
