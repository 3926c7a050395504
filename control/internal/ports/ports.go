// Package ports keeps the dataplane's ports in step with the host, and leaves to Linux what is Linux's.
package ports

import (
	"fmt"
	"io"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	"carom/control/internal/audit"
	"carom/control/internal/config"
	"carom/control/internal/export"
	"carom/control/internal/kernel"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/text/suggest"
)

// Subsystem runs the [[interface]] tables.
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	Needs
	// claims keep other routers in this namespace off our ports.
	claims map[string]io.Closer
	// changed is signalled when an audit is due, and unsynced when the dataplane's ports may have to follow.
	changed, unsynced chan struct{}

	auditMu sync.Mutex
	auditor audit.Auditor

	mu     sync.Mutex // guards the rest, and is taken before the RIB's
	view   View
	beyond []netip.Prefix
	// drops counts the packets that Linux should have forwarded, as of droppedAt.
	drops     uint64
	droppedAt time.Time
}

// Needs is what the ports take from the rest of the router.
type Needs struct {
	Plane interface {
		SyncPorts() error
		Ports() map[string]dataplane.PortStatus
		Counters() dataplane.Counters
	}
	RIB interface {
		SetLinks(map[int]rib.Link)
		AllLinuxs(netip.Prefix) bool
		Detours() []rib.Detour
		Version() uint64
	}
	Publish subsystem.Publish
	SetNeed func(export.Need)
	// Overruns counts the times that the kernel's events were lost.
	Overruns func() uint64
}

// New returns the subsystem, with no port yet.
func New(env *subsystem.Env, needs Needs) *Subsystem {
	return &Subsystem{env: env, Needs: needs, claims: map[string]io.Closer{}, changed: make(chan struct{}, 1), unsynced: make(chan struct{}, 1)}
}

func (p *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	added := map[string]io.Closer{}
	prepared := subsystem.Change{Abort: func() {
		for _, claim := range added {
			_ = claim.Close()
		}
	}}
	host, err := kernel.ReadHost()
	if err != nil {
		return subsystem.Change{}, err
	}
	for i, port := range c.Interfaces {
		if p.claims[port.Name] != nil {
			continue
		}
		claim, err := claimPort(host, port.Name)
		if err != nil {
			prepared.Abort()
			return subsystem.Change{}, c.Errorf(fmt.Sprintf("interface[%d].name", i), "%w", err)
		}
		added[port.Name] = claim
	}
	report := p.audit(c, host)
	if p.env.Phase() == subsystem.Starting {
		// A port that cannot open should fail the start before a table is loaded.
		p.update(func(v *View) { v.Config, v.Host, v.Report = c, host, report })
		if err := p.Plane.SyncPorts(); err != nil {
			prepared.Abort()
			return subsystem.Change{}, err
		}
	}
	prepared.Commit = func() {
		p.update(func(v *View) { v.Config, v.Report = c, report })
		maps.Copy(p.claims, added)
		for name, claim := range p.claims {
			if c.Interface(name) == nil {
				_ = claim.Close()
				delete(p.claims, name)
			}
		}
	}
	return prepared, nil
}

func claimPort(host *kernel.Host, name string) (io.Closer, error) {
	if err := Check(host, name); err != nil {
		return nil, err
	}
	return kernel.Claim(name)
}

// Check returns why an interface cannot be a port, or nil.
func Check(host *kernel.Host, name string) error {
	switch link := host.Link(name); {
	case link.Index == 0:
		var names []string
		for _, l := range host.Links {
			names = append(names, l.Name)
		}
		return fmt.Errorf("there is no interface %q; did you mean %q?", name, suggest.Nearest(name, names))
	case link.Loopback:
		return fmt.Errorf("%s is the loopback interface, which needs no [[interface]]: its addresses are the host's already", name)
	}
	return nil
}

func (p *Subsystem) audit(c *config.Config, host *kernel.Host) audit.Report {
	p.auditMu.Lock()
	defer p.auditMu.Unlock()
	return p.auditor.Read(c, host)
}

// Start follows what changes beside the links. Opening ports can take seconds,
// so that has a task of its own and holds up no audit.
func (p *Subsystem) Start() {
	p.env.Go(func() { audit.Watch(p.env.Context, p.changed) })
	// Each port has a dozen sysctls to read, so a router with many looks less often.
	const portsPerSecond = 32
	seconds := 0
	p.env.Every(time.Second, nil, func() {
		if seconds++; seconds*portsPerSecond >= len(p.env.Config().Interfaces) {
			kernel.Signal(p.changed)
			seconds = 0
		} else {
			kernel.Signal(p.unsynced)
		}
	})
	p.env.Every(0, p.changed, func() {
		c := p.env.Config()
		report := p.audit(c, p.env.Host())
		p.update(func(v *View) {
			if v.Config == c {
				v.Report = report
			}
		})
		kernel.Signal(p.unsynced)
	})
	p.env.Every(0, p.unsynced, func() {
		var failed []string
		if p.Plane.SyncPorts() != nil { // it logs what fails
			for name, status := range p.Plane.Ports() {
				if status.Error != "" {
					failed = append(failed, name)
				}
			}
		}
		slices.Sort(failed)
		p.update(func(v *View) { v.Failed = failed })
	})
	var version uint64
	p.env.Every(100*time.Millisecond, nil, func() {
		if now := p.RIB.Version(); now != version {
			version = now
			p.update(func(*View) {})
		}
	})
}

func (p *Subsystem) HostChanged(host *kernel.Host) {
	p.update(func(v *View) {
		for _, port := range v.Config.Interfaces {
			if link := host.Link(port.Name); link.Running != v.Host.Link(port.Name).Running {
				p.env.Log.Info("link changed", "interface", link.Name, "state", linkState(link))
			}
		}
		v.Host = host
	})
	kernel.Signal(p.unsynced)
	kernel.Signal(p.changed)
}

// update edits the view, and brings the dataplane, the RIB and the export into line.
func (p *Subsystem) update(edit func(*View)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	old := p.view
	edit(&p.view)
	v, c := p.view, p.view.Config
	if v.Config != old.Config || v.Host != old.Host || !reflect.DeepEqual(v.Report, old.Report) || !slices.Equal(v.Failed, old.Failed) {
		served := v.Served()
		p.Publish(func(s *dataplane.State) {
			s.Ports, s.Local, s.Claims = served, v.Host.Local, v.Claims
			s.RouterID, s.ICMPRate, s.SourceRoutes = c.RouterID, c.Dataplane.ICMPRate, c.Dataplane.SourceRoutes
			s.Shortcut, s.Addresses = c.Dataplane.Shortcut, v.addresses()
		})
		p.RIB.SetLinks(v.Links(served))
		p.SetNeed(v.need())
	}
	if beyond := v.beyond(p.RIB.AllLinuxs); !slices.Equal(beyond, p.beyond) {
		p.beyond = beyond
		p.Publish(func(s *dataplane.State) { s.Beyond = beyond })
		kernel.Signal(p.unsynced)
	}
}

// Close gives up the claims, once the dataplane has closed.
func (p *Subsystem) Close() {
	for _, claim := range p.claims {
		_ = claim.Close()
	}
}
