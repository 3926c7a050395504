package config

import (
	"fmt"
	"net/netip"
)

// Service is one [[service]].
type Service struct {
	Address  netip.AddrPort   `toml:"address"`
	Protocol string           `toml:"protocol"`
	Backends []netip.AddrPort `toml:"backends"`
}

// Flows is [flows].
type Flows struct {
	Capacity int `toml:"capacity"`
}

func (c *Config) validateServices() error {
	for i := range c.Services {
		if err := oneOf(c, fmt.Sprintf("service[%d].protocol", i), &c.Services[i].Protocol, "tcp", "udp"); err != nil {
			return err
		}
	}
	return nil
}
