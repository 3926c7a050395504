package config

import "net/netip"

// AODV is [aodv].
type AODV struct {
	Interfaces []string     `toml:"interfaces"`
	Prefix     netip.Prefix `toml:"prefix"`
	Variant    string       `toml:"variant"`
}

func (c *Config) validateAODV() error {
	if c.AODV == nil || c.AODV.Variant == "" {
		return nil
	}
	return oneOf(c, "aodv.variant", &c.AODV.Variant, "rfc3561", "ext", "r-ext", "rd", "ba")
}
