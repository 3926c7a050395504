package energy

import (
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"carom/control/internal/config"
	"carom/control/internal/fabric/advertise"
	"carom/dataplane"
)

// portPower turns ports off and on. It lists those that are off in a file, one
// name a line, so that the next run turns them on if this one is killed.
type portPower struct {
	path string
	log  *slog.Logger
	off  []string
}

func (p *portPower) recover() {
	text, _ := os.ReadFile(p.path) // there is usually none
	p.off = strings.Fields(string(text))
	for _, name := range slices.Clone(p.off) {
		p.set(name, true)
	}
}

func (p *portPower) set(name string, on bool) {
	if slices.Contains(p.off, name) != on {
		return
	}
	// Linux drops IPv6 addresses with the link unless it is told not to.
	keep := "/proc/sys/net/ipv6/conf/" + name + "/keep_addr_on_down"
	link, err := netlink.LinkByName(name)
	switch {
	case on:
		if err == nil {
			err = netlink.LinkSetUp(link)
		}
		p.off = slices.DeleteFunc(p.off, func(off string) bool { return off == name })
		_ = p.save()
	case err == nil:
		p.off = append(p.off, name)
		if err = p.save(); err != nil {
			p.off = p.off[:len(p.off)-1]
			break
		}
		if old, readErr := os.ReadFile(keep); readErr == nil && os.WriteFile(keep, []byte("1"), 0) == nil {
			defer os.WriteFile(keep, old, 0) //nolint:errcheck // it was writable a moment ago
		}
		err = netlink.LinkSetDown(link)
	}
	if err != nil {
		p.log.Error("cannot switch a port", "interface", name, "on", on, "error", err)
	}
}

func (p *portPower) save() error {
	if len(p.off) == 0 {
		return os.Remove(p.path)
	}
	if err := os.WriteFile(p.path+".new", []byte(strings.Join(p.off, "\n")+"\n"), 0o600); err != nil {
		return err
	}
	return os.Rename(p.path+".new", p.path)
}

// loadMeter measures how full the fabric ports are, once a second.
type loadMeter struct {
	at          time.Time
	bytes       map[string]uint64
	utilisation map[string]float64
	overloaded  bool
	// lastBusy is when a port was last above sleep_below.
	lastBusy time.Time
}

func (m *loadMeter) sample(ports func() map[string]dataplane.PortStatus, c *config.Config, now time.Time) {
	const framing = 24 // the check sequence, the preamble and the gap
	elapsed := now.Sub(m.at)
	if elapsed < time.Second {
		return
	}
	statuses, bytes, highest := ports(), map[string]uint64{}, 0.0
	m.utilisation = map[string]float64{}
	for _, port := range c.Interfaces {
		status := statuses[port.Name]
		bytes[port.Name] = status.TxBytes + framing*status.TxPackets
		if before, known := m.bytes[port.Name]; known && advertise.IsFabricPort(port) && bytes[port.Name] >= before {
			m.utilisation[port.Name] = 8 * float64(bytes[port.Name]-before) / elapsed.Seconds() / float64(advertise.CapacityOf(port))
			highest = max(highest, m.utilisation[port.Name])
		}
	}
	if m.at, m.bytes = now, bytes; highest > c.Energy.SleepBelow {
		m.lastBusy = now
	}
	m.overloaded = highest > c.Energy.WakeAbove || m.overloaded && now.Sub(m.lastBusy) < c.Energy.Hold.Duration
}
