package front

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/osrg/gobgp/v3/pkg/config/oc"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/monitor"
	"carom/control/internal/bgp/policy"
	"carom/control/internal/bgp/rpki"
	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
	"carom/control/internal/problem"
)

// own is Carom's own speaker, with all that serves it.
type own struct {
	*speaker.Speaker
	caches   *rpki.Caches
	monitors *monitor.Monitors
	// alive ends before the speaker does.
	alive context.Context
	end   context.CancelFunc

	// compiled is what the speaker was last given. Server.mu guards it.
	compiled compiled

	mu sync.Mutex
	// uuids has the paths that were added one by one, without their attributes.
	uuids map[uuid]speaker.LocalPath
}

type compiled struct {
	speaker.Config
	library *policy.Library
	filters *policy.Filters
}

func startOwn(settings Settings, options speaker.Options) (*own, error) {
	o := &own{Speaker: speaker.New(options), uuids: map[uuid]speaker.LocalPath{}}
	o.alive, o.end = context.WithCancel(context.Background())
	o.caches, o.monitors = rpki.New(options.Log, o.Revalidate), monitor.New(o.Speaker, options.Log)
	if err := o.apply(settings, false); err != nil {
		o.close()
		return nil, err
	}
	return o, nil
}

func (o *own) close() {
	o.end()
	o.monitors.Configure(speaker.Global{}, nil, nil)
	o.Close()
	o.caches.Configure(nil)
}

func (o *own) preview(settings Settings) (speaker.Changes, error) {
	next, err := o.compile(settings)
	if err != nil {
		return speaker.Changes{}, err
	}
	return o.Preview(next.Config)
}

// apply gives the speaker a configuration. A reload also undoes what clients have done beside it.
func (o *own) apply(settings Settings, reload bool) error {
	next, err := o.compile(settings)
	if err != nil {
		return err
	}
	// A dump of UPDATEs must not miss those of a new session.
	file := settings.File
	if o.compiled.AS == 0 {
		o.monitors.Configure(next.Global, file.BmpServers, file.MrtDump)
	}
	if _, err := o.Configure(next.Config); err != nil {
		return err
	}
	o.compiled = next
	o.monitors.Configure(next.Global, file.BmpServers, file.MrtDump)
	var servers []rpki.Server
	for _, s := range file.RpkiServers {
		lifetime := time.Duration(s.Config.RecordLifetime) * time.Second
		servers = append(servers, rpki.Server{Address: conf.HostPort(s.Config.Address, s.Config.Port), Lifetime: lifetime})
	}
	o.caches.Configure(servers)
	if reload || next.AS == 0 {
		for f := range wire.Families {
			o.deleteAll(f)
		}
	}
	if reload {
		o.caches.Control(rpki.Enable, func(rpki.Server) bool { return true })
		o.Release()
		// These fail only for a dynamic neighbour that has left.
		for _, n := range o.Neighbors() {
			if disabled := n.Admin == speaker.Disabled; disabled && !n.Config.Disabled {
				_ = o.Enable(n.Name)
			} else if !disabled && n.Config.Disabled {
				_ = o.Disable(n.Name, "")
			}
		}
	}
	return nil
}

func (o *own) problems() []problem.Problem {
	return append(o.monitors.Problems(), rpki.Problems(o.caches.Status())...)
}

// compile translates a file that has been checked.
func (o *own) compile(settings Settings) (c compiled, err error) {
	file := settings.File
	if c.library, err = policy.Compile(&file.DefinedSets, file.PolicyDefinitions, o.compiled.library); err != nil {
		return c, err
	}
	c.filters = c.library.Filters(o.caches, o.compiled.filters)
	if c.Global, err = global(&file.Global); err != nil {
		return c, err
	}
	c.Local = c.filters.For(policy.Rules{Global: conf.Applied(&file.Global.ApplyPolicy, conf.Import)})
	all, err := file.Sessions()
	for i := range all {
		n := neighbor(&all[i])
		n.Role = cmp.Or(settings.Roles[conf.Name(&all[i])], settings.Roles[n.Group])
		n.Import = c.filters.For(file.Rules(&all[i], conf.Import, settings.RequirePolicy))
		n.Export = c.filters.For(file.Rules(&all[i], conf.Export, settings.RequirePolicy))
		if prefix, err := netip.ParsePrefix(all[i].State.NeighborAddress); err == nil {
			c.Dynamic = append(c.Dynamic, speaker.Dynamic{Prefix: prefix, Template: n})
		} else {
			c.Neighbors = append(c.Neighbors, n)
		}
	}
	return c, err
}

// specific returns an address, or none for "0.0.0.0" and "::".
func specific(text string) netip.Addr {
	if addr, err := netip.ParseAddr(text); err == nil && !addr.IsUnspecified() {
		return addr.Unmap()
	}
	return netip.Addr{}
}

func global(g *oc.Global) (speaker.Global, error) {
	selection := g.RouteSelectionOptions.Config
	out := speaker.Global{
		AS: g.Config.As, Port: uint16(max(g.Config.Port, 0)),
		Selection: speaker.Selection{
			Multipath: g.UseMultiplePaths.Config.Enabled, AlwaysCompareMED: selection.AlwaysCompareMed,
			IgnoreASPathLength: selection.IgnoreAsPathLength, CompareRouterID: selection.ExternalCompareRouterId,
		},
	}
	out.RouterID, _ = netip.ParseAddr(g.Config.RouterId)
	if c := g.Confederation.Config; c.Enabled {
		out.Confederation, out.Members = c.Identifier, c.MemberAsList
	}
	for _, text := range g.Config.LocalAddressList {
		addr, err := netip.ParseAddr(text)
		if err != nil {
			return out, fmt.Errorf("local-address-list: %q is not an address", text)
		}
		out.Listen = append(out.Listen, addr)
	}
	if slices.Equal(out.Listen, []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}) {
		out.Listen = nil
	}
	return out, nil
}

func seconds[N float64 | uint16 | uint32](n N) time.Duration {
	return time.Duration(float64(n) * float64(time.Second))
}

// neighbor translates all but the policies of a neighbour that has its group's settings and its defaults.
func neighbor(n *oc.Neighbor) speaker.Neighbor {
	timers, transport, paths, restart := n.Timers.Config, n.Transport.Config, n.AsPathOptions.Config, n.GracefulRestart.Config
	out := speaker.Neighbor{
		Interface: n.Config.NeighborInterface, Group: n.Config.PeerGroup, Description: n.Config.Description,
		Disabled: n.Config.AdminDown, ConnectRetry: seconds(timers.ConnectRetry), IdleAfterReset: seconds(timers.IdleHoldTimeAfterReset),
		Session: speaker.Session{
			PeerAS: n.Config.PeerAs, LocalAS: n.Config.LocalAs, Password: n.Config.AuthPassword,
			Hold: seconds(timers.HoldTime), Keepalive: seconds(timers.KeepaliveInterval),
			Passive: transport.PassiveMode, LocalAddress: specific(transport.LocalAddress), BindInterface: transport.BindInterface,
			LocalPort: transport.LocalPort, RemotePort: transport.RemotePort, TTL: transport.Ttl, MSS: transport.TcpMss,
			Client:     n.RouteReflector.Config.RouteReflectorClient,
			ClusterID:  specific(string(n.RouteReflector.State.RouteReflectorClusterId)),
			AllowOwnAS: paths.AllowOwnAs, ReplacePeerAS: paths.ReplacePeerAs, AllowLocalLoop: paths.AllowAsPathLoopLocal,
			StrictAttributes: !n.ErrorHandling.Config.TreatAsWithdraw,
		},
	}
	if out.Interface == "" {
		out.Address = specific(n.State.NeighborAddress)
	}
	if n.TtlSecurity.Config.Enabled {
		out.TTL, out.MinTTL = 0, n.TtlSecurity.Config.TtlMin
	} else if n.EbgpMultihop.Config.Enabled && out.PeerAS != out.LocalAS {
		out.TTL = n.EbgpMultihop.Config.MultihopTtl
	}
	switch n.Config.RemovePrivateAs {
	case oc.REMOVE_PRIVATE_AS_OPTION_ALL:
		out.PrivateAS = speaker.RemovePrivate
	case oc.REMOVE_PRIVATE_AS_OPTION_REPLACE:
		out.PrivateAS = speaker.ReplacePrivate
	}
	if restart.Enabled {
		out.Restart = speaker.Restart{
			Enabled: true, HelperOnly: restart.HelperOnly, Notification: restart.NotificationEnabled, LongLived: restart.LongLivedEnabled,
			Time: seconds(restart.RestartTime), Deferral: seconds(restart.DeferralTime),
		}
	}
	for _, a := range n.AfiSafis {
		f := slices.Index(conf.Families[:], a.Config.AfiSafiName)
		limit, longLived := a.PrefixLimit.Config, a.LongLivedGracefulRestart.Config
		out.Limits[f] = speaker.Limit{Max: limit.MaxPrefixes, WarnPercent: uint8(limit.ShutdownThresholdPct), Restart: seconds(limit.RestartTimer)}
		if f < len(out.SendDefault) {
			out.SendDefault[f] = a.Ipv4Unicast.Config.SendDefaultRoute || a.Ipv6Unicast.Config.SendDefaultRoute
		}
		out.Families[f] = speaker.FamilyConfig{
			Enabled: true, ReceivePaths: a.AddPaths.Config.Receive, SendMax: a.AddPaths.Config.SendMax,
			Graceful: a.MpGracefulRestart.Config.Enabled, LongLived: longLived.Enabled, LongLivedTime: seconds(longLived.RestartTime),
		}
	}
	return out
}
