package energy

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"carom/control/internal/fabric"
	"carom/control/internal/fabric/advertise"
	"carom/control/internal/kernel"
	"carom/control/internal/mgmt"
	"carom/control/internal/subsystem"
	"carom/internal/api"
)

var errNoEnergy = errors.New("energy saving is off: add an [energy] table")

func (e *Subsystem) Serve(mux *mgmt.Mux) {
	mgmt.Handle(mux, "GET /energy", func(*http.Request) (api.Energy, error) { return e.status() })
	mgmt.HandleJSON(mux, "POST /energy", func(command api.EnergyCommand) (api.Result, error) {
		if e.env.Config().Energy == nil {
			return api.Result{}, errNoEnergy
		}
		if !slices.Contains([]string{"auto", "sleep", "wake"}, command.Mode) {
			return api.Result{}, fmt.Errorf("mode %q is not known: use sleep, wake or auto", command.Mode)
		}
		e.mu.Lock()
		e.mode = command.Mode
		e.mu.Unlock()
		kernel.Signal(e.wake)
		return api.Result{}, nil
	})
}

func (e *Subsystem) status() (api.Energy, error) {
	c := e.env.Config()
	if c.Energy == nil {
		return api.Energy{}, errNoEnergy
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	status := api.Energy{Mode: e.mode, Willing: e.willing(c.Energy), Overloaded: e.meter.overloaded, Areas: []api.EnergyArea{}, Links: []api.EnergyLink{}}
	for _, id := range slices.Sorted(maps.Keys(e.areas)) {
		choice := e.areas[id].choice
		area := api.EnergyArea{Area: id.String(), Digest: fmt.Sprintf("%016x", choice.Digest), Chosen: [][2]string{}}
		for _, ends := range choice.Cables {
			area.Chosen = append(area.Chosen, [2]string{ends[0].String(), ends[1].String()})
		}
		status.Areas = append(status.Areas, area)
	}
	for _, port := range c.Interfaces {
		if !advertise.IsFabricPort(port) {
			continue
		}
		item := api.EnergyLink{
			Interface: port.Name, State: fabric.Awake.String(), Cost: int(awakeCost(port)), Utilisation: e.meter.utilisation[port.Name],
			PoweredDown: slices.Contains(e.power.off, port.Name), Reason: "only point-to-point links sleep",
		}
		if link := e.links[port.Name]; link != nil {
			item.State, item.Cost, item.Reason = link.State.String(), int(max(link.cost, link.Cost)), link.reason
			if link.Neighbor != 0 {
				item.Neighbor = link.Neighbor.String()
			}
		}
		status.Links = append(status.Links, item)
	}
	return status, nil
}

func (e *Subsystem) Collect(m *subsystem.Metrics) {
	status, err := e.status()
	if err != nil {
		return
	}
	m.Gauge("energy_overloaded", "Whether this router's load keeps the area awake.", subsystem.Boolean(status.Overloaded))
	for _, l := range status.Links {
		m.Gauge("energy_link_asleep", "Whether a link sleeps.", subsystem.Boolean(l.State == fabric.Asleep.String()), "interface", l.Interface)
		m.Gauge("energy_link_info", "A link's state, and the reason for it.", 1, "interface", l.Interface, "state", l.State, "reason", l.Reason)
		m.Gauge("energy_link_utilisation_ratio", "What a link sends, over its capacity.", l.Utilisation, "interface", l.Interface)
	}
}
