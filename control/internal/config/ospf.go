package config

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"carom/control/internal/ospf"
	"carom/control/internal/ospf/wire"
)

func (port Interface) ospfOf(v ospf.Version) *ospf.InterfaceConfig {
	return [...]*ospf.InterfaceConfig{ospf.V2: port.OSPF, ospf.V3: port.OSPF3}[v]
}

// OSPFConfig is OSPFConfigOf for OSPFv2.
func (c *Config) OSPFConfig() ospf.Config { return c.OSPFConfigOf(ospf.V2) }

// OSPFConfigOf gathers what the file says about a version of OSPF. That is in use if it has interfaces.
func (c *Config) OSPFConfigOf(v ospf.Version) ospf.Config {
	global := [...]ospf.GlobalConfig{ospf.V2: c.OSPF, ospf.V3: c.OSPF3}[v]
	all := ospf.Config{Version: v, Global: global, Interfaces: map[string]ospf.InterfaceConfig{}}
	if all.Global.Helper == nil {
		all.Global.Helper = new(c.Nonstop())
	}
	if c.RouterID.IsValid() {
		all.RouterID = wire.IDOf(c.RouterID)
	}
	for _, port := range c.Interfaces {
		if settings := port.ospfOf(v); settings != nil {
			all.Interfaces[port.Name] = *settings
		}
	}
	if settings := c.loopback.ospfOf(v); settings != nil {
		all.Interfaces[loopbackName] = *settings
	}
	return all
}

const loopbackName = "lo"

// takeLoopback moves lo out of the ports. It is listed only for OSPF to announce its addresses.
func (c *Config) takeLoopback() error {
	at := slices.IndexFunc(c.Interfaces, func(port Interface) bool { return port.Name == loopbackName })
	if at < 0 || c.Interfaces[at].OSPF == nil && c.Interfaces[at].OSPF3 == nil {
		return nil
	}
	lo, key := c.Interfaces[at], fmt.Sprintf("interface[%d]", at)
	if !reflect.DeepEqual(lo, Interface{Name: lo.Name, OSPF: lo.OSPF, OSPF3: lo.OSPF3}) || len(c.Interfaces) == 1 {
		return c.Errorf(key+".name", "lo is no port: give it only an ospf or ospf3 key, and list the ports besides it")
	}
	c.loopback, c.Interfaces = lo, slices.Delete(c.Interfaces, at, at+1)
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
	return cmp.Or(c.validateOSPFOf(ospf.V2), c.validateOSPFOf(ospf.V3))
}

func (c *Config) validateOSPFOf(v ospf.Version) error {
	located := func(under string, err error) error {
		if problem, ok := errors.AsType[*ospf.KeyError](err); ok {
			return c.Errorf(under+problem.Key, "%s", problem.Problem)
		} else if err != nil {
			return c.Errorf(under+v.Key(), "%w", err)
		}
		return nil
	}
	for i, port := range c.Interfaces {
		if port.ospfOf(v) == nil {
			continue
		}
		under := fmt.Sprintf("interface[%d].", i)
		if err := located(under, port.ospfOf(v).Validate(v)); err != nil {
			return err
		}
		if !c.RouterID.IsValid() {
			return c.Errorf(under+v.Key(), "OSPF needs a router_id: add one at the top of the file")
		}
	}
	all := c.OSPFConfigOf(v)
	if len(all.Interfaces) > 0 {
		return located("", all.Validate())
	}
	return located("", all.Global.Validate(v))
}
