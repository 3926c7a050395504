package front

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"google.golang.org/protobuf/types/known/emptypb"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/convert"
)

// The calls that say which policies apply, globally or to one neighbour.

const globalTable = "global"

// assignment is one direction of an apply-policy table.
type assignment struct {
	list    *[]string
	verdict *oc.DefaultPolicyType
}

func assignmentIn(file *conf.File, name string, direction gobgp.PolicyDirection) (assignment, error) {
	c := &file.Global.ApplyPolicy.Config
	if i := neighborIndex(file, name); i >= 0 && name != globalTable {
		c = &file.Neighbors[i].ApplyPolicy.Config
	} else if name != globalTable {
		return assignment{}, fmt.Errorf("not found peer %s", name)
	}
	switch direction {
	case gobgp.PolicyDirection_IMPORT:
		return assignment{&c.ImportPolicyList, &c.DefaultImportPolicy}, nil
	case gobgp.PolicyDirection_EXPORT:
		return assignment{&c.ExportPolicyList, &c.DefaultExportPolicy}, nil
	}
	return assignment{}, errors.New("invalid policy type")
}

func isApplied(file *conf.File, name string) bool {
	lists := func(a oc.ApplyPolicy) bool {
		return slices.Contains(a.Config.ImportPolicyList, name) || slices.Contains(a.Config.ExportPolicyList, name)
	}
	return lists(file.Global.ApplyPolicy) ||
		slices.ContainsFunc(file.Neighbors, func(n oc.Neighbor) bool { return lists(n.ApplyPolicy) }) ||
		slices.ContainsFunc(file.PeerGroups, func(g oc.PeerGroup) bool { return lists(g.ApplyPolicy) })
}

func checkList(file *conf.File, names []string) error {
	for i, name := range names {
		if !slices.ContainsFunc(file.PolicyDefinitions, func(p oc.PolicyDefinition) bool { return p.Name == name }) {
			return fmt.Errorf("not found policy %s", name)
		} else if slices.Contains(names[:i], name) {
			return fmt.Errorf("duplicated policy %s", name)
		}
	}
	return nil
}

// assign gives change the present list, and the names and the default in a request.
func (s *Server) assign(ctx context.Context, m *gobgp.PolicyAssignment,
	change func(*conf.File, assignment, []string, oc.DefaultPolicyType) error,
) (*emptypb.Empty, error) {
	err := s.edit(func(next *state) error {
		a, unknown := assignmentIn(next.File, m.GetName(), m.GetDirection())
		names, verdict, invalid := convert.AssignmentOf(m)
		if err := cmp.Or(unknown, invalid); err != nil {
			return err
		}
		return change(next.File, a, names, verdict)
	})
	return done(cmp.Or(err, s.settle(ctx)))
}

func (s *Server) SetPolicyAssignment(ctx context.Context, r *gobgp.SetPolicyAssignmentRequest) (*emptypb.Empty, error) {
	return s.assign(ctx, r.Assignment, func(file *conf.File, a assignment, names []string, verdict oc.DefaultPolicyType) error {
		*a.list, *a.verdict = names, cmp.Or(verdict, *a.verdict)
		return checkList(file, *a.list)
	})
}

func (s *Server) AddPolicyAssignment(ctx context.Context, r *gobgp.AddPolicyAssignmentRequest) (*emptypb.Empty, error) {
	return s.assign(ctx, r.Assignment, func(file *conf.File, a assignment, names []string, verdict oc.DefaultPolicyType) error {
		*a.list, *a.verdict = slices.Concat(*a.list, names), cmp.Or(verdict, *a.verdict)
		return checkList(file, *a.list)
	})
}

func (s *Server) DeletePolicyAssignment(ctx context.Context, r *gobgp.DeletePolicyAssignmentRequest) (*emptypb.Empty, error) {
	return s.assign(ctx, r.Assignment, func(file *conf.File, a assignment, names []string, _ oc.DefaultPolicyType) error {
		old := *a.list
		*a.list = slices.DeleteFunc(slices.Clone(old), func(name string) bool { return r.All || slices.Contains(names, name) })
		// GoBGP is then left with no global default, and accepts nothing.
		if r.All && r.Assignment.Name == globalTable {
			*a.verdict = oc.DEFAULT_POLICY_TYPE_REJECT_ROUTE
		} else if r.All {
			*a.verdict = ""
		}
		return checkList(file, slices.DeleteFunc(names, func(name string) bool { return slices.Contains(old, name) }))
	})
}

func (s *Server) ListPolicyAssignment(r *gobgp.ListPolicyAssignmentRequest, stream gobgp.GobgpApi_ListPolicyAssignmentServer) error {
	now := s.now.Load()
	names, policies := []string{cmp.Or(r.Name, globalTable)}, now.definitions().policies
	for _, n := range now.File.Neighbors {
		if r.Name == "" && n.RouteServer.Config.RouteServerClient {
			names = append(names, conf.Name(&n))
		}
	}
	directions := []gobgp.PolicyDirection{r.Direction}
	if r.Direction == gobgp.PolicyDirection_UNKNOWN {
		directions = []gobgp.PolicyDirection{gobgp.PolicyDirection_EXPORT, gobgp.PolicyDirection_IMPORT}
	}
	for _, name := range names {
		for _, direction := range directions {
			a, err := assignmentIn(now.File, name, direction)
			if err != nil {
				return err
			}
			m := &gobgp.PolicyAssignment{Name: name, Direction: direction}
			if *a.verdict == oc.DEFAULT_POLICY_TYPE_REJECT_ROUTE {
				m.DefaultAction = gobgp.RouteAction_REJECT
			} else if *a.verdict != "" || name == globalTable {
				m.DefaultAction = gobgp.RouteAction_ACCEPT
			}
			for _, policy := range *a.list {
				m.Policies = append(m.Policies, cmp.Or(find(policies, policy), &gobgp.Policy{Name: policy}))
			}
			if err := stream.Send(&gobgp.ListPolicyAssignmentResponse{Assignment: m}); err != nil {
				return err
			}
		}
	}
	return nil
}
