// Package ports keeps the dataplane's ports and the connected routes in step with the host.
package ports

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"reflect"
	"strings"

	"golang.org/x/sys/unix"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/mgmt"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/text/suggest"
)

// Subsystem runs the [[interface]] tables.
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	Needs
	// claims keep other routers in this namespace off our ports.
	claims    map[string]net.PacketConn
	running   map[string]bool
	connected map[netip.Prefix]*rib.Path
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
		Replace(rib.Source, rib.Changes) error
	}
	Publish subsystem.Publish
	// Overruns counts the times that the kernel's events were lost.
	Overruns func() uint64
}

// New returns the subsystem, with no port yet.
func New(env *subsystem.Env, needs Needs) *Subsystem {
	return &Subsystem{env: env, Needs: needs, claims: map[string]net.PacketConn{}}
}

func (p *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	added := map[string]net.PacketConn{}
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
	if p.env.Phase() == subsystem.Starting {
		// A port that cannot open should fail the start before a table is loaded.
		p.HostChanged(p.env.Host())
		if err := p.Plane.SyncPorts(); err != nil {
			prepared.Abort()
			return subsystem.Change{}, err
		}
		if chains := kernel.ForwardFilters(); len(chains) > 0 {
			prepared.Warnings = []string{"Carom's traffic bypasses the firewall's forward chain, so these do not filter it: " + strings.Join(chains, ", ")}
		}
	}
	prepared.Commit = func() {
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

// claimPort binds an abstract socket, which belongs to the network namespace
// and goes with the process.
func claimPort(host *kernel.Host, name string) (net.PacketConn, error) {
	switch link := host.Link(name); {
	case link.Index == 0:
		var names []string
		for _, l := range host.Links {
			names = append(names, l.Name)
		}
		return nil, fmt.Errorf("there is no interface %q; did you mean %q?", name, suggest.Nearest(name, names))
	case link.Loopback:
		return nil, fmt.Errorf("%s is the loopback interface, which needs no [[interface]] unless an ospf key is to announce its addresses", name)
	}
	claim, err := net.ListenPacket("unixgram", "@carom/port/"+name)
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, fmt.Errorf("another carom already runs on %s: stop it first", name)
	}
	return claim, err
}

func (p *Subsystem) HostChanged(host *kernel.Host) {
	c := p.env.Config()
	var list []dataplane.Port
	running := map[string]bool{}
	for _, port := range c.Interfaces {
		link := host.Link(port.Name)
		converted := dataplane.Port{
			Name: link.Name, Index: link.Index, Up: link.Up, MTU: link.MTU, Addrs: link.Prefixes(), NoLinkLayer: !link.Ethernet,
		}
		copy(converted.MAC[:], link.MAC)
		list, running[link.Name] = append(list, converted), link.Running
		if was, known := p.running[link.Name]; known && was != link.Running {
			p.env.Log.Info("link changed", "interface", link.Name, "state", linkState(link))
		}
	}
	p.running = running
	links, connected := map[int]rib.Link{}, map[netip.Prefix]*rib.Path{}
	var beyond []netip.Prefix
	for _, link := range host.Links {
		isPort := c.Interface(link.Name) != nil
		links[link.Index] = rib.Link{Name: link.Name, Running: link.Running, Port: isPort}
		for _, a := range link.Addrs {
			if !a.Subnet.IsValid() || link.Loopback || a.Addr().IsLinkLocalUnicast() {
				continue
			}
			// Of several links on one subnet, the first that runs carries it.
			if old := connected[a.Subnet]; link.Up && (old == nil || !links[old.NextHops[0].Ifindex].Running) {
				connected[a.Subnet] = &rib.Path{NextHops: []rib.NextHop{{Ifindex: link.Index}}}
			}
			if !isPort && link.Running {
				beyond = append(beyond, a.Subnet)
			}
		}
	}
	p.Publish(func(s *dataplane.State) {
		s.Ports, s.Local, s.Beyond = list, host.Local, beyond
		s.RouterID, s.ICMPRate, s.SourceRoutes = c.RouterID, c.Dataplane.ICMPRate, c.Dataplane.SourceRoutes
		s.Shortcut = c.Dataplane.Shortcut
	})
	p.RIB.SetLinks(links)
	if !reflect.DeepEqual(connected, p.connected) {
		if err := p.RIB.Replace(rib.Connected, maps.All(connected)); err != nil {
			p.env.Log.Error("cannot install the connected routes", "error", err)
		} else {
			p.connected = connected
		}
	}
}

func linkState(link kernel.Link) string {
	switch {
	case link.Index == 0:
		return "absent"
	case !link.Up:
		return "down"
	case !link.Running:
		return "no-carrier"
	}
	return "up"
}

func (p *Subsystem) interfaces() []api.Interface {
	host, statuses := p.env.Host(), p.Plane.Ports()
	list := []api.Interface{}
	for _, port := range p.env.Config().Interfaces {
		link := host.Link(port.Name)
		list = append(list, api.Interface{
			Name: link.Name, Index: link.Index, State: linkState(link), MAC: link.MAC.String(), MTU: link.MTU,
			Addresses: link.Prefixes(), PortStatus: statuses[link.Name],
		})
	}
	return list
}

func (p *Subsystem) Problems() (problems []string) {
	for _, port := range p.interfaces() {
		for _, problem := range port.Problems {
			problems = append(problems, fmt.Sprintf("interface %s: %s", port.Name, problem))
		}
		if port.Error != "" {
			problems = append(problems, fmt.Sprintf("interface %s: %s", port.Name, port.Error))
		} else if port.State != "up" {
			problems = append(problems, fmt.Sprintf("interface %s: %s", port.Name, port.State))
		}
	}
	return problems
}

func (p *Subsystem) Serve(mux *mgmt.Mux) {
	mgmt.Handle(mux, "GET /interfaces", func(*http.Request) ([]api.Interface, error) { return p.interfaces(), nil })
	mgmt.Handle(mux, "GET /counters", func(*http.Request) (dataplane.Counters, error) { return p.Plane.Counters(), nil })
}

func (p *Subsystem) Collect(m *subsystem.Metrics) {
	for _, port := range p.interfaces() {
		m.Gauge("port_up", "Whether the port has carrier and is served by workers.", subsystem.Boolean(port.State == "up" && port.Open), "interface", port.Name)
		m.Counter("port_received_packets", "Packets received for forwarding.", port.RxPackets, "interface", port.Name)
		m.Counter("port_received_bytes", "Bytes received for forwarding.", port.RxBytes, "interface", port.Name)
		m.Counter("port_sent_packets", "Packets that Carom sent.", port.TxPackets, "interface", port.Name)
		m.Counter("port_sent_bytes", "Bytes that Carom sent.", port.TxBytes, "interface", port.Name)
		m.Gauge("port_shortcut", "Whether XDP forwards the port's ordinary packets itself.", subsystem.Boolean(port.Shortcut), "interface", port.Name)
		for i, q := range port.Queues {
			labels := []string{"interface", port.Name, "queue", fmt.Sprint(i)}
			m.Counter("queue_received_packets", "Packets received from a queue.", q.RxPackets, labels...)
			m.Counter("queue_overruns", "Packets lost before a worker could take them.", q.Overruns, labels...)
		}
	}
	c := p.Plane.Counters()
	m.Counter("forwarded_packets", "Packets forwarded.", c.Forwarded)
	m.Gauge("held_packets", "Packets that wait for a neighbour.", float64(c.Held))
	for reason, n := range c.Drops {
		m.Counter("dropped_packets", "Packets dropped.", n, "reason", reason)
	}
	for name, n := range c.Events {
		m.Counter("dataplane_events", "What the pipeline did besides forwarding and dropping.", n, "event", name)
	}
	for i, w := range c.Workers {
		m.Counter("worker_received_packets", "Packets that a worker received.", w.Received, "worker", fmt.Sprint(i))
		m.Counter("worker_sleeps", "Times that a worker went to sleep.", w.Sleeps, "worker", fmt.Sprint(i))
	}
	m.Counter("netlink_overruns", "Times that the kernel's events were lost and its state read again.", p.Overruns())
}

// Close gives up the claims, once the dataplane has closed.
func (p *Subsystem) Close() {
	for _, claim := range p.claims {
		_ = claim.Close()
	}
}
