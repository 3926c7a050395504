package ports

import (
	"fmt"
	"net/http"
	"slices"
	"time"

	"carom/control/internal/kernel"
	"carom/control/internal/mgmt"
	"carom/control/internal/problem"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/api"
)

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

// Interfaces describes the configured ports.
func (p *Subsystem) Interfaces() []api.Interface {
	host, statuses := p.env.Host(), p.Plane.Ports()
	p.mu.Lock()
	audited := p.view.Ports
	p.mu.Unlock()
	list := []api.Interface{}
	for _, port := range p.env.Config().Interfaces {
		link := host.Link(port.Name)
		if why := audited[link.Name].Left; why != "" {
			statuses[link.Name] = dataplane.PortStatus{Mode: "linux", Notes: []string{"left to Linux: " + why}}
		} else if status := statuses[link.Name]; audited[link.Name].Tracked {
			status.Notes = append(status.Notes, "the host's rules decide on its traffic, and Carom forwards the connections that they accept")
			statuses[link.Name] = status
		}
		list = append(list, api.Interface{
			Name: link.Name, Index: link.Index, State: linkState(link), MAC: link.MAC.String(), MTU: link.MTU,
			Addresses: link.Prefixes(), PortStatus: statuses[link.Name],
		})
	}
	return list
}

func (p *Subsystem) Problems() (problems []problem.Problem) {
	for _, port := range p.Interfaces() {
		for _, trouble := range port.Problems {
			problems = append(problems, problem.PortTrouble.Of(port.Name, "interface %s: %s", port.Name, trouble))
		}
		if port.Error != "" {
			problems = append(problems, problem.PortFailed.Of(port.Name,
				"interface %s: %s; Carom tries again by itself, "+
					"so mend that, or take the port out of the configuration",
				port.Name, port.Error))
		} else if port.State != "up" {
			problems = append(problems, problem.PortDown.Of(port.Name, "%s", StateProblem(p.env.Host().Link(port.Name))))
		}
	}
	const remembered = time.Minute
	drops := p.Plane.Counters().Drops["egress_not_a_port"]
	p.mu.Lock()
	defer p.mu.Unlock()
	if drops != p.drops {
		p.drops, p.droppedAt = drops, time.Now()
	}
	return slices.Concat(problems, p.view.Problems, p.view.Detours(p.RIB.Detours(), time.Since(p.droppedAt) < remembered), p.view.Notices)
}

// StateProblem says why a link carries no traffic, or is "".
func StateProblem(link kernel.Link) string {
	cure := map[string]string{
		"absent": "make it, or take it out of the configuration", "down": "run `ip link set " + link.Name + " up`", "no-carrier": "check its cable and its peer",
	}[linkState(link)]
	if cure == "" {
		return ""
	}
	return fmt.Sprintf("interface %s: %s; %s", link.Name, linkState(link), cure)
}

func (p *Subsystem) Serve(mux *mgmt.Mux) {
	mgmt.Handle(mux, "GET /interfaces", func(*http.Request) ([]api.Interface, error) { return p.Interfaces(), nil })
	mgmt.Handle(mux, "GET /counters", func(*http.Request) (dataplane.Counters, error) { return p.Plane.Counters(), nil })
}

func (p *Subsystem) Collect(m *subsystem.Metrics) {
	for _, port := range p.Interfaces() {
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
