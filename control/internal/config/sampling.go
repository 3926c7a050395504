package config

import (
	"fmt"
	"net/netip"
	"slices"
)

// MaxSampleRate is the rarest sampling.
const MaxSampleRate = 1 << 24

const maxCollectors = 8

// Sampling is [sampling].
type Sampling struct {
	// Rate is one packet in so many, or 0 for none.
	Rate  int              `toml:"rate"`
	SFlow []netip.AddrPort `toml:"sflow"`
	IPFIX []netip.AddrPort `toml:"ipfix"`
}

// SampleRate returns a port's, or 0 if it is not sampled.
func (c *Config) SampleRate(port *Interface) uint32 {
	if port.SampleRate != nil {
		return uint32(*port.SampleRate)
	}
	return uint32(c.Sampling.Rate)
}

func (c *Config) validateSampling() error {
	checkRate := func(key string, rate int) error {
		if rate < 0 || rate > MaxSampleRate {
			return c.Errorf(key, "%d is outside 1 to %d, or 0 for no sampling", rate, MaxSampleRate)
		}
		return nil
	}
	if err := checkRate("sampling.rate", c.Sampling.Rate); err != nil {
		return err
	}
	sampled := false
	for i := range c.Interfaces {
		port := &c.Interfaces[i]
		if port.SampleRate != nil {
			if err := checkRate(fmt.Sprintf("interface[%d].sample_rate", i), *port.SampleRate); err != nil {
				return err
			}
		}
		sampled = sampled || c.SampleRate(port) != 0
	}
	return firstError(c.checkCollectors("sampling.sflow", c.Sampling.SFlow, sampled), c.checkCollectors("sampling.ipfix", c.Sampling.IPFIX, sampled))
}

func (c *Config) checkCollectors(key string, list []netip.AddrPort, sampled bool) error {
	for i, address := range list {
		addr := address.Addr().Unmap()
		list[i] = netip.AddrPortFrom(addr, address.Port())
		switch {
		case !sampled:
			return c.Errorf(key, "no port is sampled, so the collector would get nothing: set sampling.rate, such as to 1000")
		case i >= maxCollectors:
			return c.Errorf(key, "there are %d collectors, and the limit is %d", len(list), maxCollectors)
		case address.Port() == 0 || !addr.IsGlobalUnicast() && !addr.IsLoopback():
			return c.Errorf(key, "%q is not a collector's address and port, such as \"192.0.2.7:6343\"", address)
		case slices.Contains(list[:i], list[i]):
			return c.Errorf(key, "%s is listed twice, and would count each packet twice", address)
		}
	}
	return nil
}
