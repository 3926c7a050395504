// Package config reads and checks the router's configuration file.
package config

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"carom/control/internal/bfd"
	"carom/control/internal/ospf"
	"carom/control/internal/units"
	"carom/dataplane"
	"carom/fib"
	"carom/internal/api"
	"carom/internal/linux/pinned"
	"carom/internal/tables/algorithms"
)

// Config is a configuration file, with its defaults filled in and its paths
// made absolute. It is never changed after Load.
type Config struct {
	RouterID    netip.Addr        `toml:"router_id"`
	Socket      string            `toml:"socket"`
	SocketGroup string            `toml:"socket_group"`
	Dataplane   Dataplane         `toml:"dataplane"`
	Kernel      Kernel            `toml:"kernel"`
	Metrics     Metrics           `toml:"metrics"`
	Sampling    Sampling          `toml:"sampling"`
	Web         Web               `toml:"web"`
	Status      Status            `toml:"status"`
	Log         Log               `toml:"log"`
	Interfaces  []Interface       `toml:"interface"`
	Routes      []api.NewRoute    `toml:"route"`
	RouteFiles  []RouteFile       `toml:"route_file"`
	OSPF        ospf.GlobalConfig `toml:"ospf"`
	OSPF3       ospf.GlobalConfig `toml:"ospf3"`
	BGP         *BGP              `toml:"bgp"`
	Balance     *Balance          `toml:"balance"`
	Energy      *Energy           `toml:"energy"`
	Services    []Service         `toml:"service"`
	Flows       Flows             `toml:"flows"`
	AODV        *AODV             `toml:"aodv"`
	Filters     []Filter          `toml:"filter"`

	filtersUseLinux bool

	// loopback is the ospf key of the [[interface]] for lo, which is no port.
	loopback    Interface
	bfdGateways []bfd.Peer

	path  string
	texts Texts
	lines map[string]int // by key, as in "interface[1].ospf.cost"
}

// Dataplane is [dataplane].
type Dataplane struct {
	Mode         dataplane.Mode `toml:"mode"`
	FIB          string         `toml:"fib"`
	CPUs         []int          `toml:"cpus"`
	MaxPrefixes  int            `toml:"max_prefixes"`
	ICMPRate     int            `toml:"icmp_rate"`
	SourceRoutes bool           `toml:"source_routes"`
	Shortcut     bool           `toml:"shortcut"`
	// Nonstop is how long forwarding outlasts the process, by what is pinned in PinDir.
	Nonstop units.Duration `toml:"nonstop"`
	PinDir  string         `toml:"pin_dir"`
}

// Kernel is [kernel].
type Kernel struct {
	Import bool   `toml:"import"`
	Export string `toml:"export"`
	// Conflicts says what becomes of traffic that the host's own rules could touch.
	Conflicts string `toml:"conflicts"`
	// StaleTime bounds how long the routes of an earlier run are kept.
	StaleTime units.Duration `toml:"stale_time"`
}

// Metrics is [metrics].
type Metrics struct {
	Listen string `toml:"listen"`
}

// Log is [log].
type Log struct {
	Level  string `toml:"level"`
	Format string `toml:"format"`
}

// Interface is one [[interface]].
type Interface struct {
	Name       string                `toml:"name"`
	Capacity   Rate                  `toml:"capacity"`
	FilterIn   string                `toml:"filter_in"`
	FilterOut  string                `toml:"filter_out"`
	URPF       string                `toml:"urpf"`
	SampleRate *int                  `toml:"sample_rate"`
	Edge       *Edge                 `toml:"edge"`
	Behind     *Edge                 `toml:"behind"`
	OSPF       *ospf.InterfaceConfig `toml:"ospf"`
	OSPF3      *ospf.InterfaceConfig `toml:"ospf3"`
	BFD        *BFD                  `toml:"bfd"`
}

const (
	maxPorts   = 2048
	maxWorkers = 256
)

// Default returns the configuration before a file has been read into it.
func Default() *Config {
	return &Config{
		Dataplane: Dataplane{Mode: dataplane.XDP, FIB: algorithms.Default, MaxPrefixes: fib.DefaultMaxPrefixes, ICMPRate: 1000, Shortcut: true, PinDir: pinned.DefaultDir},
		Kernel:    Kernel{Import: true, Export: "igp", Conflicts: "warn", StaleTime: units.Of(defaultStaleTime)},
		Log:       Log{Level: "info", Format: "text"},
	}
}

// Errorf returns an error about a key, with the file and the line.
func (c *Config) Errorf(key, format string, args ...any) error {
	place := c.path
	for at := key; at != ""; at = at[:max(strings.LastIndexAny(at, ".["), 0)] {
		if line, ok := c.lines[at]; ok {
			place = fmt.Sprintf("%s:%d", c.path, line)
			break
		}
	}
	return fmt.Errorf("%s: %s: %w", place, indices.ReplaceAllString(key, ""), fmt.Errorf(format, args...))
}

// Resolve makes a path of the file absolute. "" stays as it is.
func (c *Config) Resolve(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	abs, _ := filepath.Abs(filepath.Join(filepath.Dir(c.path), path))
	return abs
}

// oneOf normalises a value that must be one of a few words.
func oneOf[T ~string](c *Config, key string, value *T, allowed ...T) error {
	word := T(strings.ToLower(strings.TrimSpace(string(*value))))
	if !slices.Contains(allowed, word) {
		return c.Errorf(key, "%q is not known: use one of %q", *value, allowed)
	}
	*value = word
	return nil
}

// firstError returns the first error that is not nil.
func firstError(errs ...error) error {
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *Config) validate() error {
	for _, check := range []func() error{
		c.validateGlobals, c.validateDataplane, c.validateInterfaces, c.validateRoutes,
		c.validateStatus, c.validateSampling, c.validateWeb,
		c.validateOSPF, c.validateBGP, c.validateBalance, c.validateEnergy, c.validateServices, c.validateAODV,
		c.validateBFD, c.validateNonstop, c.validateFilters, c.takeLoopback,
	} {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func (c *Config) validateGlobals() error {
	const maxSocketPath = 107
	if id := c.RouterID; id.IsValid() && (!id.Is4() || id.IsUnspecified()) {
		return c.Errorf("router_id", "%s is not a router ID: give an IPv4 address such as 198.18.255.1", id)
	}
	if c.Socket = c.Resolve(c.Socket); len(c.Socket) > maxSocketPath {
		return c.Errorf("socket", "%s is longer than the limit of %d bytes: choose a shorter path", c.Socket, maxSocketPath)
	}
	return firstError(
		c.checkListen("metrics.listen", c.Metrics.Listen, "127.0.0.1:9464"),
		oneOf(c, "kernel.export", &c.Kernel.Export, "igp", "all", "none"),
		oneOf(c, "kernel.conflicts", &c.Kernel.Conflicts, "warn", "yield", "accelerate"),
		oneOf(c, "log.level", &c.Log.Level, "debug", "info", "warn", "error"),
		oneOf(c, "log.format", &c.Log.Format, "text", "json"))
}

// checkListen checks where a server listens, which is "" if it is off.
func (c *Config) checkListen(key, listen, example string) error {
	_, err := netip.ParseAddrPort(strings.Replace(listen, "localhost:", "127.0.0.1:", 1))
	if err != nil && listen != "" && !onlyPort.MatchString(listen) {
		return c.Errorf(key, "%q is not an address and a port, such as %q", listen, example)
	}
	return nil
}

func (c *Config) validateDataplane() error {
	const maxCPU, maxICMPRate = 1023, 1_000_000
	d := &c.Dataplane
	for i, cpu := range d.CPUs {
		if cpu < 0 || cpu > maxCPU || slices.Contains(d.CPUs[:i], cpu) || i >= maxWorkers {
			return c.Errorf("dataplane.cpus", "CPU %d cannot have a worker: list up to %d different CPUs from 0 to %d", cpu, maxWorkers, maxCPU)
		}
	}
	if d.MaxPrefixes < 1 || d.MaxPrefixes > fib.DefaultMaxPrefixes {
		return c.Errorf("dataplane.max_prefixes", "%d is outside 1 to %d", d.MaxPrefixes, fib.DefaultMaxPrefixes)
	}
	if d.ICMPRate < 0 || d.ICMPRate > maxICMPRate {
		return c.Errorf("dataplane.icmp_rate", "%d is outside 0 to %d", d.ICMPRate, maxICMPRate)
	}
	return firstError(
		oneOf(c, "dataplane.mode", &d.Mode, dataplane.XDP, dataplane.NFQueue),
		oneOf(c, "dataplane.fib", &d.FIB, algorithms.Names()...))
}

func (c *Config) validateInterfaces() error {
	if len(c.Interfaces) == 0 || len(c.Interfaces) > maxPorts {
		return c.Errorf("interface", "there are %d: add from 1 to %d [[interface]] tables, each with a name", len(c.Interfaces), maxPorts)
	}
	for i := range c.Interfaces {
		port, key := &c.Interfaces[i], fmt.Sprintf("interface[%d].name", i)
		if port.Name = strings.TrimSpace(port.Name); !interfaceName.MatchString(port.Name) || len(port.Name) > 15 {
			return c.Errorf(key, "%q is not an interface name: give one that `ip link` shows", port.Name)
		}
		if c.Interface(port.Name) != port {
			return c.Errorf(key, "%q is listed twice: merge the two tables", port.Name)
		}
	}
	return nil
}

// Interface returns the port with a name, or nil.
func (c *Config) Interface(name string) *Interface {
	for i := range c.Interfaces {
		if c.Interfaces[i].Name == name {
			return &c.Interfaces[i]
		}
	}
	return nil
}

// PortNames returns a test for the names of the interfaces that is quick however many they are.
func (c *Config) PortNames() func(name string) bool {
	names := make(map[string]bool, len(c.Interfaces))
	for _, port := range c.Interfaces {
		names[port.Name] = true
	}
	return func(name string) bool { return names[name] }
}
