package config

import (
	"time"

	"carom/dataplane"
)

const minNonstop, maxNonstop = time.Second, 24 * time.Hour

// Nonstop reports whether forwarding is to outlast the process.
func (c *Config) Nonstop() bool { return c.Dataplane.Nonstop.Duration > 0 }

func (c *Config) validateNonstop() error {
	d := &c.Dataplane
	switch d.PinDir = c.Resolve(d.PinDir); {
	case d.PinDir == "":
		return c.Errorf("dataplane.pin_dir", "it is empty: name a folder on a BPF file system, or remove the key")
	case !c.Nonstop():
	case d.Nonstop.Duration < minNonstop || d.Nonstop.Duration > maxNonstop:
		return c.Errorf("dataplane.nonstop", `%v is outside %v to %v; "0s" turns it off`, d.Nonstop, minNonstop, maxNonstop)
	case d.Mode != dataplane.XDP:
		return c.Errorf("dataplane.nonstop", `only an XDP program can forward without the process: set mode = "xdp"`)
	case d.FIB != "direct":
		return c.Errorf("dataplane.nonstop", `XDP cannot read a %s table: set fib = "direct"`, d.FIB)
	}
	return nil
}
