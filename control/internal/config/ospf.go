package config

import (
	"errors"
	"fmt"

	"carom/control/internal/ospf"
	"carom/control/internal/ospf/wire"
)

// OSPFConfig gathers what the file says about OSPF. It is in use if it has interfaces.
func (c *Config) OSPFConfig() ospf.Config {
	all := ospf.Config{Global: c.OSPF, Interfaces: map[string]ospf.InterfaceConfig{}}
	if c.RouterID.IsValid() {
		all.RouterID = wire.IDOf(c.RouterID)
	}
	for _, port := range c.Interfaces {
		if port.OSPF != nil {
			all.Interfaces[port.Name] = *port.OSPF
		}
	}
	return all
}

func (c *Config) validateOSPF() error {
	located := func(under string, err error) error {
		if problem, ok := errors.AsType[*ospf.KeyError](err); ok {
			return c.Errorf(under+problem.Key, "%s", problem.Problem)
		} else if err != nil {
			return c.Errorf(under+"ospf", "%w", err)
		}
		return nil
	}
	for i, port := range c.Interfaces {
		if port.OSPF == nil {
			continue
		}
		under := fmt.Sprintf("interface[%d].", i)
		if err := located(under, port.OSPF.Validate()); err != nil {
			return err
		}
		if !c.RouterID.IsValid() {
			return c.Errorf(under+"ospf", "OSPF needs a router_id: add one at the top of the file")
		}
	}
	if all := c.OSPFConfig(); len(all.Interfaces) > 0 {
		return located("", all.Validate())
	}
	return located("", c.OSPF.Validate())
}
