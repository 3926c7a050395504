package control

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
	"carom/control/internal/rib"
	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/text/suggest"
)

func init() {
	registerSubsystem(stageCore, func(r *router) subsystem { return &ports{router: r, claims: map[string]net.PacketConn{}} })
}

// ports keeps the dataplane's ports and the connected routes in step with the host.
type ports struct {
	baseSubsystem
	router *router
	// claims keep other routers in this namespace off our ports.
	claims    map[string]net.PacketConn
	running   map[string]bool
	connected map[netip.Prefix]*rib.Path
}

func (p *ports) prepare(c *config.Config) (change, error) {
	r, added := p.router, map[string]net.PacketConn{}
	prepared := change{abort: func() {
		for _, claim := range added {
			_ = claim.Close()
		}
	}}
	host, err := kernel.ReadHost()
	if err != nil {
		return change{}, err
	}
	for i, port := range c.Interfaces {
		if p.claims[port.Name] != nil {
			continue
		}
		claim, err := claimPort(host, port.Name)
		if err != nil {
			prepared.abort()
			return change{}, c.Errorf(fmt.Sprintf("interface[%d].name", i), "%w", err)
		}
		added[port.Name] = claim
	}
	if r.phase.Load() == starting {
		// A port that cannot open should fail the start before a table is loaded.
		p.hostChanged(r.host())
		if err := r.plane.SyncPorts(); err != nil {
			prepared.abort()
			return change{}, err
		}
		if chains := kernel.ForwardFilters(); len(chains) > 0 {
			prepared.warnings = []string{"Carom's traffic bypasses the firewall's forward chain, so these do not filter it: " + strings.Join(chains, ", ")}
		}
	}
	prepared.commit = func() {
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
		return nil, fmt.Errorf("%s is the loopback interface, which needs no [[interface]]: its addresses are the host's already", name)
	}
	claim, err := net.ListenPacket("unixgram", "@carom/port/"+name)
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, fmt.Errorf("another carom already runs on %s: stop it first", name)
	}
	return claim, err
}

func (p *ports) hostChanged(host *kernel.Host) {
	r, c := p.router, p.router.config()
	var list []dataplane.Port
	running := map[string]bool{}
	for _, port := range c.Interfaces {
		link := host.Link(port.Name)
		converted := dataplane.Port{
			Name: link.Name, Index: link.Index, Up: link.Up, MTU: link.MTU, Addrs: link.Prefixes(), NoLinkLayer: !link.Ethernet,
			Offloaded: c.Dataplane.Mode == dataplane.XDP && link.Kind != "device",
		}
		copy(converted.MAC[:], link.MAC)
		list, running[link.Name] = append(list, converted), link.Running
		if was, known := p.running[link.Name]; known && was != link.Running {
			r.log.Info("link changed", "interface", link.Name, "state", linkState(link))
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
	r.publish(func(s *dataplane.State) {
		s.Ports, s.Local, s.Beyond = list, host.Local, beyond
		s.RouterID, s.ICMPRate, s.SourceRoutes = c.RouterID, c.Dataplane.ICMPRate, c.Dataplane.SourceRoutes
		s.Shortcut = c.Dataplane.Shortcut
	})
	r.rib.SetLinks(links)
	if !reflect.DeepEqual(connected, p.connected) {
		if err := r.rib.Replace(rib.Connected, maps.All(connected)); err != nil {
			r.log.Error("cannot install the connected routes", "error", err)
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

func (r *router) interfaces() []api.Interface {
	host, statuses := r.host(), r.plane.Ports()
	list := []api.Interface{}
	for _, port := range r.config().Interfaces {
		link := host.Link(port.Name)
		list = append(list, api.Interface{
			Name: link.Name, Index: link.Index, State: linkState(link), MAC: link.MAC.String(), MTU: link.MTU,
			Addresses: link.Prefixes(), PortStatus: statuses[link.Name],
		})
	}
	return list
}

func (p *ports) serve(mux *apiMux) {
	r := p.router
	handle(mux, "GET /interfaces", func(*http.Request) ([]api.Interface, error) { return r.interfaces(), nil })
	handle(mux, "GET /counters", func(*http.Request) (dataplane.Counters, error) { return r.plane.Counters(), nil })
}

func (p *ports) collect(m *metrics) {
	for _, port := range p.router.interfaces() {
		m.gauge("port_up", "Whether the port has carrier and is served by workers.", boolean(port.State == "up" && port.Open), "interface", port.Name)
		m.counter("port_received_packets", "Packets received for forwarding.", port.RxPackets, "interface", port.Name)
		m.counter("port_received_bytes", "Bytes received for forwarding.", port.RxBytes, "interface", port.Name)
		m.counter("port_sent_packets", "Packets that Carom sent.", port.TxPackets, "interface", port.Name)
		m.counter("port_sent_bytes", "Bytes that Carom sent.", port.TxBytes, "interface", port.Name)
		m.gauge("port_shortcut", "Whether XDP forwards the port's ordinary packets itself.", boolean(port.Shortcut), "interface", port.Name)
		for i, q := range port.Queues {
			labels := []string{"interface", port.Name, "queue", fmt.Sprint(i)}
			m.counter("queue_received_packets", "Packets received from a queue.", q.RxPackets, labels...)
			m.counter("queue_overruns", "Packets lost before a worker could take them.", q.Overruns, labels...)
		}
	}
	c := p.router.plane.Counters()
	m.counter("forwarded_packets", "Packets forwarded.", c.Forwarded)
	m.gauge("held_packets", "Packets that wait for a neighbour.", float64(c.Held))
	for reason, n := range c.Drops {
		m.counter("dropped_packets", "Packets dropped.", n, "reason", reason)
	}
	for name, n := range c.Events {
		m.counter("dataplane_events", "What the pipeline did besides forwarding and dropping.", n, "event", name)
	}
	for i, w := range c.Workers {
		m.counter("worker_received_packets", "Packets that a worker received.", w.Received, "worker", fmt.Sprint(i))
		m.counter("worker_sleeps", "Times that a worker went to sleep.", w.Sleeps, "worker", fmt.Sprint(i))
	}
	m.counter("netlink_overruns", "Times that the kernel's events were lost and its state read again.", p.router.watcher.Overruns.Load())
}

// release gives up the claims, once the dataplane has closed.
func (p *ports) release() {
	for _, claim := range p.claims {
		_ = claim.Close()
	}
}
