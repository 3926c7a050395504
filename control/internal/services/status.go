package services

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strconv"

	"carom/control/internal/config"
	"carom/control/internal/mgmt"
	"carom/control/internal/problem"
	"carom/control/internal/subsystem"
	"carom/internal/api"
)

func (s *Subsystem) Serve(mux *mgmt.Mux) {
	mgmt.Handle(mux, "GET /flows", func(request *http.Request) (api.Flows, error) {
		text := cmp.Or(request.URL.Query().Get("limit"), "0")
		limit, err := strconv.Atoi(text)
		if err != nil || limit < 0 || limit > api.MaxFlows {
			return api.Flows{}, fmt.Errorf("limit %q is not a number from 0 to %d", text, api.MaxFlows)
		}
		return s.status(limit), nil
	})
}

// status lists at most limit flows, and counts them all.
func (s *Subsystem) status(limit int) api.Flows {
	s.mu.Lock()
	defer s.mu.Unlock()
	out := api.Flows{Removed: map[string]uint64{}, Services: []api.Service{}, Flows: []api.Flow{}}
	if s.balancer == nil {
		return out
	}
	stats := s.balancer.Stats()
	out.Capacity, out.Used, out.Peak, out.Bytes = stats.Capacity, stats.Used, stats.Peak, stats.Bytes
	out.Reinstalled = stats.Reinstalled
	out.Created, out.Refused, out.Removed, out.Sweeps = stats.Created, stats.Refused, stats.Removed, stats.Sweeps

	type name struct {
		address  netip.AddrPort
		protocol string
	}
	counts := map[name]map[netip.AddrPort]int{}
	for _, sv := range s.config.Services {
		counts[name{sv.Address.AddrPort, sv.Protocol}] = map[netip.AddrPort]int{}
	}
	for f := range s.balancer.Flows() {
		protocol := "tcp"
		if f.UDP {
			protocol = "udp"
		}
		if byBackend := counts[name{f.Service, protocol}]; byBackend != nil {
			byBackend[f.Backend]++
		}
		if len(out.Flows) < limit {
			out.Flows = append(out.Flows, api.Flow{
				Protocol: protocol, Client: f.Client, Service: f.Service, Backend: f.Backend, State: f.State,
				ClientPackets: f.ClientPackets, BackendPackets: f.BackendPackets, AgeSeconds: f.Age.Seconds(), IdleSeconds: f.Idle.Seconds(),
			})
		}
	}
	announced := s.announced()
	for _, sv := range s.config.Services {
		flows, backends := counts[name{sv.Address.AddrPort, sv.Protocol}], []api.Backend{}
		for _, b := range sv.Backends {
			backend := api.Backend{Address: b.AddrPort, State: "up", Flows: flows[b.AddrPort]}
			if err := s.fault(sv, b); err != nil {
				backend.State, backend.Error = "down", err.Error()
			}
			backends = append(backends, backend)
			delete(flows, b.AddrPort)
		}
		for _, addr := range slices.SortedFunc(maps.Keys(flows), netip.AddrPort.Compare) {
			backends = append(backends, api.Backend{Address: addr, State: "draining", Flows: flows[addr]})
		}
		out.Services = append(out.Services, api.Service{
			Address: sv.Address.AddrPort, Protocol: sv.Protocol, Method: sv.Method, Announced: slices.Contains(announced, sv.Address.Addr()), Backends: backends,
		})
	}
	return out
}

// Problems names what keeps new connections from the services.
func (s *Subsystem) Problems() (problems []problem.Problem) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.balancer == nil {
		return nil
	}
	s.refused.Update(s.balancer.Stats().Refused)
	if s.refused.Any() {
		problems = append(problems, problem.TableFull.Of("flows",
			"the services' flow table was full in the last minute, so new connections were dropped: "+
				"raise flows.capacity and restart"))
	}
	for _, sv := range s.config.Services {
		isUp := func(backend config.Endpoint) bool { return s.fault(sv, backend) == nil }
		if len(sv.Backends) > 0 && !slices.ContainsFunc(sv.Backends, isUp) {
			problems = append(problems, problem.ServiceDown.Of(sv.Address.String(),
				"every backend of the %s service at %s fails its check, so new connections are dropped: "+
					"start a backend, or take the service out of the configuration", sv.Protocol, sv.Address))
		}
	}
	return problems
}

func (s *Subsystem) Collect(m *subsystem.Metrics) {
	status := s.status(0)
	if len(status.Services) == 0 {
		return
	}
	m.Gauge("flows", "Entries of the flow table in use.", float64(status.Used))
	m.Gauge("flows_capacity", "The flow table's capacity.", float64(status.Capacity))
	m.Counter("flows_created", "Flows opened.", status.Created)
	m.Counter("flows_refused", "Packets that would have opened a flow in a full table.", status.Refused)
	m.Counter("flows_reinstalled", "Evicted TCP connections that got their entries again.", status.Reinstalled)
	m.Counter("flow_sweeps", "Sweeps of the flow table.", status.Sweeps)
	for reason, n := range status.Removed {
		m.Counter("flows_removed", "Flows removed, by reason.", n, "reason", reason)
	}
	for _, sv := range status.Services {
		for _, b := range sv.Backends {
			labels := []string{"service", sv.Address.String(), "protocol", sv.Protocol, "backend", b.Address.String()}
			m.Gauge("backend_up", "Whether a backend takes new connections.", subsystem.Boolean(b.State == "up"), labels...)
			m.Gauge("backend_flows", "A backend's flows.", float64(b.Flows), labels...)
		}
	}
}
