package ospfrouting

import (
	"fmt"
	"net/http"
	"strings"

	"carom/control/internal/mgmt"
	"carom/control/internal/ospf"
	"carom/control/internal/ospf/speaker"
	"carom/control/internal/problem"
	"carom/control/internal/subsystem"
	"carom/internal/api/ospfview"
)

func serveOSPF[T any](o *Subsystem, mux *mgmt.Mux, name string, list func(*speaker.Speaker) []T) {
	mgmt.Handle(mux, "GET /"+o.version.Key()+"/"+name, func(*http.Request) ([]T, error) {
		s := o.speaker.Load()
		if s == nil {
			return nil, fmt.Errorf("%v is not configured: add an %s key to an [[interface]]", o.version,
				o.version.Key())
		}
		return append([]T{}, list(s)...), nil
	})
}

func (o *Subsystem) Serve(mux *mgmt.Mux) {
	serveOSPF(o, mux, "neighbors", (*speaker.Speaker).Neighbors)
	serveOSPF(o, mux, "interfaces", (*speaker.Speaker).Interfaces)
	serveOSPF(o, mux, "database", (*speaker.Speaker).Database)
	serveOSPF(o, mux, "routes", (*speaker.Speaker).Routes)
}

// Problems names what keeps routes from being learned or passed on.
func (o *Subsystem) Problems() (problems []problem.Problem) {
	s := o.speaker.Load()
	if s == nil {
		return nil
	}
	// These faults can also be a moment of an ordinary start.
	unsettled := o.unusable(s)
	for _, n := range s.Neighbors() {
		switch {
		case n.Problem == "":
		case n.State == "Down": // its packets are refused
			problems = append(problems, o.neighborProblem(n))
		default:
			unsettled = append(unsettled, o.neighborProblem(n))
		}
	}
	for _, area := range s.Stranded() {
		problems = append(problems, problem.OSPFStranded.Of(o.version.Key()+"-"+area.String(),
			"%v: redistributed routes cannot leave NSSA %v, because this router has no address in it: "+
				"give lo an address, and put lo in that area", o.version, area))
	}
	return append(problems, o.patience.Lasting(unsettled)...)
}

func (o *Subsystem) neighborProblem(n ospfview.Neighbor) problem.Problem {
	subject := n.Address
	if o.version == ospf.V3 { // other links may have the same link-local address
		subject += "%" + n.Interface
	}
	cure := "; make the settings of both ends agree, and check the link"
	if strings.HasPrefix(n.Problem, ospf.DatabaseFull) { // it has a cure of its own
		cure = ""
	}
	return problem.OSPFNeighbor.Of(subject, "%v: neighbour %s on %s: %s%s",
		o.version, n.Address, n.Interface, n.Problem, cure)
}

// unusable names the interfaces that lack a fit address. IPv6's takes a moment after the link has come up.
func (o *Subsystem) unusable(s *speaker.Speaker) (problems []problem.Problem) {
	for name, fault := range s.Unusable() {
		problems = append(problems, problem.OSPFInterface.Of(name,
			"%v cannot run on %s: %s; give it a suitable address, or take %s off the port",
			o.version, name, fault, o.version.Key()))
	}
	problem.Sort(problems)
	return problems
}

func (o *Subsystem) Collect(m *subsystem.Metrics) {
	s := o.speaker.Load()
	if s == nil {
		return
	}
	c, prefix := s.Counters(), o.version.Key()+"_"
	by := func(name, help, label string, counts map[string]uint64) {
		for key, n := range counts {
			m.Counter(prefix+name, help, n, label, key)
		}
	}
	by("received_packets", "OSPF packets received.", "type", c.Received)
	by("sent_packets", "OSPF packets sent.", "type", c.Sent)
	by("malformed", "OSPF packets and LSAs that did not decode.", "reason", c.Malformed)
	by("refused", "OSPF packets and LSAs that conflict with the configuration.", "reason", c.Refused)
	m.Counter(prefix+"spf_runs", "Route calculations.", c.SPFRuns)
	m.Counter(prefix+"neighbor_changes", "Changes of a neighbour's state.", c.NeighborChanges)
	m.Counter(prefix+"retransmissions", "OSPF retransmissions.", c.Retransmissions)
	m.Counter(prefix+"send_errors", "OSPF packets that could not be sent.", c.SendErrors)
	m.Gauge(prefix+"lsas", "LSAs in the database.", float64(c.LSAs))
	m.Gauge(prefix+"full_neighbors", "Neighbours in state Full.", float64(c.FullNeighbors))
}
