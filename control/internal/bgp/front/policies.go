package front

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	gobgp "github.com/osrg/gobgp/v3/api"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/emptypb"

	"carom/control/internal/bgp/convert"
	"carom/control/internal/bgp/policy"
)

// definitions are the sets, policies and statements as the API has them. A
// statement that policies share is one pointer, so a change to it reaches all.
type definitions struct {
	sets       []*gobgp.DefinedSet
	policies   []*gobgp.Policy
	statements []*gobgp.Statement
}

// find returns the element that has a name, or nil.
func find[T interface{ GetName() string }](list []T, name string) (found T) {
	if i := slices.IndexFunc(list, func(item T) bool { return item.GetName() == name }); i >= 0 {
		return list[i]
	}
	return found
}

// definitions returns a copy that may be changed.
func (s *state) definitions() *definitions {
	d, named := &definitions{sets: convert.Sets(&s.File.DefinedSets)}, map[string]*gobgp.Statement{}
	share := func(statement *gobgp.Statement) *gobgp.Statement {
		if named[statement.Name] == nil {
			named[statement.Name] = proto.Clone(statement).(*gobgp.Statement)
			d.statements = append(d.statements, named[statement.Name])
		}
		return named[statement.Name]
	}
	for i := range s.File.PolicyDefinitions {
		p := convert.Policy(&s.File.PolicyDefinitions[i])
		for j := range p.Statements {
			p.Statements[j] = share(p.Statements[j])
		}
		d.policies = append(d.policies, p)
	}
	for _, statement := range s.statements {
		share(statement)
	}
	return d
}

// define changes the definitions. The routes are judged again before it returns.
func (s *Server) define(ctx context.Context, change func(*definitions, *state) error) (*emptypb.Empty, error) {
	err := s.edit(func(next *state) error {
		d := next.definitions()
		if err := change(d, next); err != nil {
			return err
		}
		return d.store(next)
	})
	return done(cmp.Or(err, s.settle(ctx)))
}

func (d *definitions) store(next *state) (err error) {
	loose := &gobgp.Policy{Name: "(statements)", Statements: d.statements}
	if proto.Size(&gobgp.RoutingPolicy{DefinedSets: d.sets, Policies: append(d.policies, loose)}) > maxPolicySize {
		return fmt.Errorf("the sets and policies would be over the limit of %d MiB", maxPolicySize>>20)
	}
	file := next.File
	if file.DefinedSets, err = convert.SetsOf(d.sets); err != nil {
		return err
	}
	file.PolicyDefinitions = nil
	for _, m := range append(d.policies, loose) {
		p, err := convert.PolicyOf(m)
		if err != nil {
			return err
		}
		file.PolicyDefinitions = append(file.PolicyDefinitions, p)
	}
	// The statements that are in no policy are checked as one.
	var earlier *policy.Library
	if next.own != nil {
		earlier = next.own.compiled.library
	}
	_, err = policy.Compile(&file.DefinedSets, file.PolicyDefinitions, earlier)
	file.PolicyDefinitions, next.statements = file.PolicyDefinitions[:len(d.policies)], d.statements
	return err
}

// nameStatements gives each statement of a policy a name.
func nameStatements(p *gobgp.Policy) error {
	if p.GetName() == "" {
		return errors.New("empty policy name")
	}
	for i, s := range p.Statements {
		s.Name = cmp.Or(s.Name, fmt.Sprintf("%s_stmt%d", p.Name, i))
	}
	return nil
}

func (d *definitions) addPolicy(p *gobgp.Policy, refer bool) error {
	if err := nameStatements(p); err != nil {
		return err
	}
	into := find(d.policies, p.Name)
	if into == nil {
		into = &gobgp.Policy{Name: p.Name}
		d.policies = append(d.policies, into)
	}
	for _, s := range p.Statements {
		switch old := find(d.statements, s.Name); {
		case refer && old == nil:
			return fmt.Errorf("not found statement %s", s.Name)
		case refer:
			s = old
		case old != nil:
			return fmt.Errorf("statement %s already defined", s.Name)
		default:
			d.statements = append(d.statements, s)
		}
		into.Statements = append(into.Statements, s)
	}
	return nil
}

func (s *Server) AddPolicy(ctx context.Context, r *gobgp.AddPolicyRequest) (*emptypb.Empty, error) {
	return s.define(ctx, func(d *definitions, _ *state) error { return d.addPolicy(r.Policy, r.ReferExistingStatements) })
}

// SetPolicies keeps the assignments, as GoBGP does. A list that names a lost policy lets nothing through.
func (s *Server) SetPolicies(ctx context.Context, r *gobgp.SetPoliciesRequest) (*emptypb.Empty, error) {
	return s.define(ctx, func(d *definitions, _ *state) error {
		*d = definitions{}
		for _, set := range r.DefinedSets {
			d.addSet(set, true)
		}
		for _, p := range r.Policies {
			if find(d.policies, p.GetName()) != nil {
				return fmt.Errorf("policy %q is given twice", p.Name)
			} else if err := d.addPolicy(p, false); err != nil {
				return err
			}
		}
		return nil
	})
}

func (d *definitions) inUse(s *gobgp.Statement) bool {
	return slices.ContainsFunc(d.policies, func(p *gobgp.Policy) bool { return slices.Contains(p.Statements, s) })
}

func (s *Server) DeletePolicy(ctx context.Context, r *gobgp.DeletePolicyRequest) (*emptypb.Empty, error) {
	return s.define(ctx, func(d *definitions, next *state) error {
		p := find(d.policies, r.Policy.GetName())
		if err := nameStatements(r.Policy); err != nil || p == nil {
			return cmp.Or(err, fmt.Errorf("not found policy: %s", r.Policy.GetName()))
		}
		before := slices.Clone(p.Statements)
		if !r.All {
			p.Statements = slices.DeleteFunc(p.Statements, func(s *gobgp.Statement) bool { return find(r.Policy.Statements, s.Name) != nil })
		} else if isApplied(next.File, p.Name) {
			return fmt.Errorf("can't delete. policy %s is in use", p.Name)
		} else {
			d.policies = slices.DeleteFunc(d.policies, func(other *gobgp.Policy) bool { return other == p })
		}
		if r.All && !r.PreserveStatements {
			d.statements = slices.DeleteFunc(d.statements, func(s *gobgp.Statement) bool { return slices.Contains(before, s) && !d.inUse(s) })
		}
		return nil
	})
}

// sendNamed sends, in the order of their names, all elements or the one with a name.
func sendNamed[T interface{ GetName() string }](list []T, name string, send func(T) error) error {
	slices.SortStableFunc(list, func(a, b T) int { return strings.Compare(a.GetName(), b.GetName()) })
	for _, item := range list {
		if name != "" && name != item.GetName() {
			continue
		} else if err := send(item); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) ListPolicy(r *gobgp.ListPolicyRequest, stream gobgp.GobgpApi_ListPolicyServer) error {
	return sendNamed(s.now.Load().definitions().policies, r.Name, func(p *gobgp.Policy) error {
		return stream.Send(&gobgp.ListPolicyResponse{Policy: p})
	})
}

func (d *definitions) setIndex(like *gobgp.DefinedSet) int {
	return slices.IndexFunc(d.sets, func(s *gobgp.DefinedSet) bool {
		return s.DefinedType == like.GetDefinedType() && s.Name == like.GetName()
	})
}

func (d *definitions) addSet(set *gobgp.DefinedSet, replace bool) {
	switch i := d.setIndex(set); {
	case i < 0:
		d.sets = append(d.sets, cmp.Or(set, &gobgp.DefinedSet{}))
	case replace:
		d.sets[i] = set
	default:
		d.sets[i].List, d.sets[i].Prefixes = append(d.sets[i].List, set.List...), append(d.sets[i].Prefixes, set.Prefixes...)
	}
}

func (s *Server) AddDefinedSet(ctx context.Context, r *gobgp.AddDefinedSetRequest) (*emptypb.Empty, error) {
	return s.define(ctx, func(d *definitions, _ *state) error {
		d.addSet(r.DefinedSet, r.Replace)
		return nil
	})
}

// DeleteDefinedSet fails for a whole set that a statement still names.
func (s *Server) DeleteDefinedSet(ctx context.Context, r *gobgp.DeleteDefinedSetRequest) (*emptypb.Empty, error) {
	return s.define(ctx, func(d *definitions, _ *state) error {
		i := d.setIndex(r.DefinedSet)
		if i < 0 {
			return fmt.Errorf("not found defined-set: %s", r.DefinedSet.GetName())
		} else if r.All {
			d.sets = slices.Delete(d.sets, i, i+1)
			return nil
		}
		set, gone := d.sets[i], map[string]bool{}
		key := func(p *gobgp.Prefix) string {
			prefix, _ := policy.ParseRange(p.GetIpPrefix())
			return fmt.Sprint(prefix, p.GetMaskLengthMin(), p.GetMaskLengthMax())
		}
		for _, line := range r.DefinedSet.List {
			gone[convert.Pattern(set.DefinedType, line)] = true
		}
		for _, p := range r.DefinedSet.Prefixes {
			gone[key(p)] = true
		}
		set.List = slices.DeleteFunc(set.List, func(line string) bool { return gone[convert.Pattern(set.DefinedType, line)] })
		set.Prefixes = slices.DeleteFunc(set.Prefixes, func(p *gobgp.Prefix) bool { return gone[key(p)] })
		return nil
	})
}

func (s *Server) ListDefinedSet(r *gobgp.ListDefinedSetRequest, stream gobgp.GobgpApi_ListDefinedSetServer) error {
	sets := convert.Sets(&s.now.Load().File.DefinedSets)
	sets = slices.DeleteFunc(sets, func(set *gobgp.DefinedSet) bool { return set.DefinedType != r.DefinedType })
	return sendNamed(sets, r.Name, func(set *gobgp.DefinedSet) error {
		for i, line := range set.List {
			set.List[i] = convert.Pattern(set.DefinedType, line)
		}
		return stream.Send(&gobgp.ListDefinedSetResponse{DefinedSet: set})
	})
}

// mergeStatement adds the conditions and actions of one statement to another, or removes them.
func mergeStatement(into, from *gobgp.Statement, add bool) (err error) {
	into.Conditions, into.Actions = cmp.Or(into.Conditions, &gobgp.Conditions{}), cmp.Or(into.Actions, &gobgp.Actions{})
	merge := func(into, from protoreflect.Message) {
		from.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
			switch has := into.Has(field); {
			case field.Name() == "rpki_result" && value.Int() < 0: // GoBGP's way to say none
			case has && add:
				err = fmt.Errorf("%s is already set", field.Name())
			case !has && !add:
				err = fmt.Errorf("%s is not set", field.Name())
			case add:
				into.Set(field, value)
			default:
				into.Clear(field)
			}
			return true
		})
	}
	merge(into.Conditions.ProtoReflect(), from.GetConditions().ProtoReflect())
	merge(into.Actions.ProtoReflect(), from.GetActions().ProtoReflect())
	return err
}

func (s *Server) AddStatement(ctx context.Context, r *gobgp.AddStatementRequest) (*emptypb.Empty, error) {
	return s.define(ctx, func(d *definitions, _ *state) error {
		into := find(d.statements, r.Statement.GetName())
		if r.Statement.GetName() == "" {
			return errors.New("empty statement name")
		} else if into == nil {
			into = &gobgp.Statement{Name: r.Statement.Name}
			d.statements = append(d.statements, into)
		}
		return mergeStatement(into, r.Statement, true)
	})
}

func (s *Server) DeleteStatement(ctx context.Context, r *gobgp.DeleteStatementRequest) (*emptypb.Empty, error) {
	return s.define(ctx, func(d *definitions, _ *state) error {
		switch old := find(d.statements, r.Statement.GetName()); {
		case old == nil:
			return fmt.Errorf("not found statement: %s", r.Statement.GetName())
		case !r.All:
			return mergeStatement(old, r.Statement, false)
		case d.inUse(old):
			return fmt.Errorf("can't delete. statement %s is in use", old.Name)
		default:
			d.statements = slices.DeleteFunc(d.statements, func(s *gobgp.Statement) bool { return s == old })
			return nil
		}
	})
}

func (s *Server) ListStatement(r *gobgp.ListStatementRequest, stream gobgp.GobgpApi_ListStatementServer) error {
	return sendNamed(s.now.Load().definitions().statements, r.Name, func(statement *gobgp.Statement) error {
		return stream.Send(&gobgp.ListStatementResponse{Statement: statement})
	})
}
