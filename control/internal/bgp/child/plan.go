package child

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	codec "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"google.golang.org/protobuf/types/known/anypb"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/policy"
)

// plan is a file in the terms of GoBGP's API.
type plan struct {
	file  *conf.File
	steps []step
	// policies is nil if BGP has been stopped.
	policies *gobgp.SetPoliciesRequest
	// neighbors include a member for each range of dynamic ones, as conf.File.Sessions does.
	neighbors []neighbor
	// hasLinks means that some neighbour depends on an interface, which may come late.
	hasLinks bool
	library  *policy.Library
	filters  *policy.Filters
}

type neighbor struct {
	oc.Neighbor
	// filters are only compared, to tell whose policies have changed.
	filters [2]*policy.Filter
}

func (n *neighbor) dynamic() bool { return strings.Contains(n.State.NeighborAddress, "/") }

// step is a setting other than a neighbour or a policy. Without undo, only a new process is rid of it.
type step struct {
	key      string
	do, undo func(context.Context, gobgp.GobgpApiClient) error
}

func failure[T any](_ T, err error) error { return err }

// Check reports whether a file's policies can be given to GoBGP.
func Check(file *conf.File, required bool) error { return failure(newPlan(file, required, nil)) }

func newPlan(file *conf.File, required bool, earlier *plan) (p *plan, err error) {
	p, earlier = &plan{file: file}, cmp.Or(earlier, &plan{})
	if file.Global.Config.As == 0 {
		return p, nil
	}
	if p.library, err = policy.Compile(&file.DefinedSets, file.PolicyDefinitions, earlier.library); err != nil {
		return nil, err
	}
	p.filters = p.library.Filters(nil, earlier.filters)
	all, err := file.Sessions()
	if err != nil {
		return nil, err
	}
	for _, n := range all {
		it := neighbor{Neighbor: n}
		for d := range conf.Directions {
			it.filters[d] = p.filters.For(file.Rules(&n, d, required))
		}
		it.ApplyPolicy = ownPolicies(&n, required)
		p.neighbors = append(p.neighbors, it)
		p.hasLinks = p.hasLinks || n.Config.NeighborInterface != "" || strings.Contains(n.State.NeighborAddress, "%")
	}
	if p.policies, err = translate(file, all, required); err != nil {
		return nil, err
	}
	p.addSteps(file)
	return p, nil
}

// ownPolicies returns what GoBGP applies to a neighbour by itself, which it does only for a route server's client.
func ownPolicies(n *oc.Neighbor, required bool) (a oc.ApplyPolicy) {
	if !n.RouteServer.Config.RouteServerClient {
		return a
	}
	a = n.ApplyPolicy
	for d, verdict := range [2]*oc.DefaultPolicyType{&a.Config.DefaultImportPolicy, &a.Config.DefaultExportPolicy} {
		if required && len(conf.Applied(&a, d).Policies) == 0 {
			*verdict = cmp.Or(*verdict, oc.DEFAULT_POLICY_TYPE_REJECT_ROUTE)
		}
		*verdict = cmp.Or(*verdict, oc.DEFAULT_POLICY_TYPE_ACCEPT_ROUTE)
	}
	return a
}

func (p *plan) addSteps(file *conf.File) {
	type client = gobgp.GobgpApiClient
	add := func(setting any, do, undo func(context.Context, client) error) {
		p.steps = append(p.steps, step{fmt.Sprintf("%#v", setting), do, undo})
	}
	global := file.Global
	global.ApplyPolicy, global.AfiSafis = oc.ApplyPolicy{}, nil // GoBGP then has a table for every family
	add(global, func(ctx context.Context, c client) error {
		return failure(c.StartBgp(ctx, &gobgp.StartBgpRequest{Global: oc.NewGlobalFromConfigStruct(&global)}))
	}, nil)
	if z := file.Zebra.Config; z.Enabled {
		add(z, func(ctx context.Context, c client) error {
			return failure(c.EnableZebra(ctx, &gobgp.EnableZebraRequest{
				Url: z.Url, RouteTypes: z.RedistributeRouteTypeList, Version: uint32(z.Version), SoftwareName: z.SoftwareName,
				NexthopTriggerEnable: z.NexthopTriggerEnable, NexthopTriggerDelay: uint32(z.NexthopTriggerDelay),
				MplsLabelRangeSize: z.MplsLabelRangeSize,
			}))
		}, nil)
	}
	for _, server := range file.RpkiServers {
		s := server.Config
		add(s, func(ctx context.Context, c client) error {
			return failure(c.AddRpki(ctx, &gobgp.AddRpkiRequest{Address: s.Address, Port: s.Port, Lifetime: s.RecordLifetime}))
		}, func(ctx context.Context, c client) error {
			return failure(c.DeleteRpki(ctx, &gobgp.DeleteRpkiRequest{Address: conf.HostPort(s.Address, s.Port)}))
		})
	}
	for _, server := range file.BmpServers {
		s := server.Config
		add(s, func(ctx context.Context, c client) error {
			return failure(c.AddBmp(ctx, &gobgp.AddBmpRequest{
				Address: s.Address, Port: s.Port, SysName: s.SysName, SysDescr: s.SysDescr, StatisticsTimeout: int32(s.StatisticsTimeout),
				Policy: gobgp.AddBmpRequest_MonitoringPolicy(s.RouteMonitoringPolicy.ToInt()),
			}))
		}, func(ctx context.Context, c client) error {
			return failure(c.DeleteBmp(ctx, &gobgp.DeleteBmpRequest{Address: s.Address, Port: s.Port}))
		})
	}
	for _, v := range file.Vrfs {
		add(v.Config, func(ctx context.Context, c client) error {
			return failure(c.AddVrf(ctx, &gobgp.AddVrfRequest{Vrf: vrfMessage(v.Config)}))
		}, nil)
	}
	for _, dump := range file.MrtDump {
		if d := dump.Config; d.FileName != "" {
			add(d, func(ctx context.Context, c client) error {
				return failure(c.EnableMrt(ctx, &gobgp.EnableMrtRequest{
					Type: gobgp.EnableMrtRequest_DumpType(max(d.DumpType.ToInt(), 0)), Filename: d.FileName,
					DumpInterval: d.DumpInterval, RotationInterval: d.RotationInterval,
				}))
			}, nil)
		}
	}
}

// vrfMessage takes settings that GoBGP's reader has checked.
func vrfMessage(c oc.VrfConfig) *gobgp.Vrf {
	targets := func(texts []string) (list []*anypb.Any) {
		for _, text := range texts {
			target, _ := codec.ParseRouteTarget(text)
			packed, _ := apiutil.MarshalRT(target)
			list = append(list, packed)
		}
		return list
	}
	distinguisher, _ := codec.ParseRouteDistinguisher(c.Rd)
	rd, _ := apiutil.MarshalRD(distinguisher)
	return &gobgp.Vrf{Name: c.Name, Id: c.Id, Rd: rd, ImportRt: targets(c.ImportRtList), ExportRt: targets(c.ExportRtList)}
}
