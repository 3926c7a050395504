package config

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"carom/control/internal/ospf"
	"carom/control/internal/ospf/wire"
)

// OSPFConfig gathers what the file says about OSPF. It is in use if it has interfaces.
func (c *Config) OSPFConfig() ospf.Config {
	all := ospf.Config{Global: c.OSPF, Interfaces: map[string]ospf.InterfaceConfig{}}
	if all.Global.Helper == nil {
		all.Global.Helper = new(c.Nonstop())
	}
	if c.RouterID.IsValid() {
		all.RouterID = wire.IDOf(c.RouterID)
	}
	for _, port := range c.Interfaces {
		if port.OSPF != nil {
			all.Interfaces[port.Name] = *port.OSPF
		}
	}
	if c.loopback != nil {
		all.Interfaces[loopbackName] = *c.loopback
	}
	return all
}

const loopbackName = "lo"

// takeLoopback moves lo out of the ports. It is listed only for OSPF to announce its addresses.
func (c *Config) takeLoopback() error {
	at := slices.IndexFunc(c.Interfaces, func(port Interface) bool { return port.Name == loopbackName })
	if at < 0 || c.Interfaces[at].OSPF == nil {
		return nil
	}
	lo, key := c.Interfaces[at], fmt.Sprintf("interface[%d]", at)
	if !reflect.DeepEqual(lo, Interface{Name: lo.Name, OSPF: lo.OSPF}) || len(c.Interfaces) == 1 {
		return c.Errorf(key+".name", "lo is no port: give it only an ospf key, and list the ports besides it")
	}
	c.loopback, c.Interfaces = lo.OSPF, slices.Delete(c.Interfaces, at, at+1)
	lines := map[string]int{}
	for key, line := range c.lines {
		var i int
		if _, err := fmt.Sscanf(key, "interface[%d]", &i); err != nil || i < at {
			lines[key] = line
		} else if _, rest, _ := strings.Cut(key, "]"); i > at {
			lines[fmt.Sprintf("interface[%d]%s", i-1, rest)] = line
		}
	}
	c.lines = lines
	return nil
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
