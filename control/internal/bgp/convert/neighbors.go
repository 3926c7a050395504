package convert

import (
	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
)

// session is what the messages for a neighbour and for a group have in common.
type session interface {
	GetApplyPolicy() *gobgp.ApplyPolicy
	GetEbgpMultihop() *gobgp.EbgpMultihop
	GetRouteReflector() *gobgp.RouteReflector
	GetTimers() *gobgp.Timers
	GetTransport() *gobgp.Transport
	GetRouteServer() *gobgp.RouteServer
	GetGracefulRestart() *gobgp.GracefulRestart
	GetAfiSafis() []*gobgp.AfiSafi
	GetTtlSecurity() *gobgp.TtlSecurity
}

var privateWords = []string{"", "all", "replace"}

// NeighborOf returns a neighbour's settings, without its group's or the defaults.
func NeighborOf(m *gobgp.Peer) (oc.Neighbor, error) {
	c, own := &checker{}, m.GetConf()
	n := c.session(m)
	n.Config = oc.NeighborConfig{
		NeighborAddress: own.GetNeighborAddress(), NeighborInterface: own.GetNeighborInterface(),
		PeerAs: own.GetPeerAsn(), LocalAs: own.GetLocalAsn(), AuthPassword: own.GetAuthPassword(),
		Description: own.GetDescription(), PeerGroup: own.GetPeerGroup(), AdminDown: own.GetAdminDown(), Vrf: own.GetVrf(),
		RemovePrivateAs: word[oc.RemovePrivateAsOption](c, "removal", privateWords, own.GetRemovePrivate()),
	}
	n.AsPathOptions.Config = oc.AsPathOptionsConfig{
		AllowOwnAs:    narrow[uint8](c, "allow_own_asn", own.GetAllowOwnAsn()),
		ReplacePeerAs: own.GetReplacePeerAsn(), AllowAsPathLoopLocal: own.GetAllowAspathLoopLocal(),
	}
	if n.Config.NeighborAddress == "" { // the gobgp command gives it here
		n.Config.NeighborAddress = m.GetState().GetNeighborAddress()
	}
	return n, c.err
}

// GroupOf returns a group's settings.
func GroupOf(m *gobgp.PeerGroup) (oc.PeerGroup, error) {
	c, own := &checker{}, m.GetConf()
	n := c.session(m)
	g := oc.PeerGroup{
		Timers: n.Timers, Transport: n.Transport, EbgpMultihop: n.EbgpMultihop, RouteReflector: n.RouteReflector,
		AfiSafis: n.AfiSafis, GracefulRestart: n.GracefulRestart, ApplyPolicy: n.ApplyPolicy,
		RouteServer: n.RouteServer, TtlSecurity: n.TtlSecurity,
	}
	g.Config = oc.PeerGroupConfig{
		PeerGroupName: own.GetPeerGroupName(), PeerAs: own.GetPeerAsn(), LocalAs: own.GetLocalAsn(),
		AuthPassword: own.GetAuthPassword(), Description: own.GetDescription(),
		RemovePrivateAs: word[oc.RemovePrivateAsOption](c, "removal", privateWords, own.GetRemovePrivate()),
	}
	return g, c.err
}

func (c *checker) session(m session) (n oc.Neighbor) {
	timers, transport, restart := m.GetTimers().GetConfig(), m.GetTransport(), m.GetGracefulRestart()
	seconds := func(what string, n uint64) float64 { return float64(narrow[uint16](c, what, n)) }
	n.Timers.Config = oc.TimersConfig{
		ConnectRetry:           seconds("connect_retry", timers.GetConnectRetry()),
		HoldTime:               seconds("hold_time", timers.GetHoldTime()),
		KeepaliveInterval:      seconds("keepalive_interval", timers.GetKeepaliveInterval()),
		IdleHoldTimeAfterReset: seconds("idle_hold_time_after_reset", timers.GetIdleHoldTimeAfterReset()),
	}
	n.Transport.Config = oc.TransportConfig{
		LocalAddress: transport.GetLocalAddress(), PassiveMode: transport.GetPassiveMode(),
		BindInterface: transport.GetBindInterface(),
		RemotePort:    narrow[uint16](c, "remote_port", transport.GetRemotePort()),
		LocalPort:     narrow[uint16](c, "local_port", transport.GetLocalPort()),
		TcpMss:        narrow[uint16](c, "tcp_mss", transport.GetTcpMss()),
	}
	n.GracefulRestart.Config = oc.GracefulRestartConfig{
		Enabled: restart.GetEnabled(), HelperOnly: restart.GetHelperOnly(),
		NotificationEnabled: restart.GetNotificationEnabled(), LongLivedEnabled: restart.GetLonglivedEnabled(),
		RestartTime:  narrow[uint16](c, "restart_time", restart.GetRestartTime()),
		DeferralTime: narrow[uint16](c, "deferral_time", restart.GetDeferralTime()),
	}
	n.EbgpMultihop.Config.Enabled = m.GetEbgpMultihop().GetEnabled()
	n.EbgpMultihop.Config.MultihopTtl = narrow[uint8](c, "multihop_ttl", m.GetEbgpMultihop().GetMultihopTtl())
	n.TtlSecurity.Config.Enabled = m.GetTtlSecurity().GetEnabled()
	n.TtlSecurity.Config.TtlMin = narrow[uint8](c, "ttl_min", m.GetTtlSecurity().GetTtlMin())
	n.RouteReflector.Config.RouteReflectorClient = m.GetRouteReflector().GetRouteReflectorClient()
	n.RouteReflector.Config.RouteReflectorClusterId = oc.RrClusterIdType(m.GetRouteReflector().GetRouteReflectorClusterId())
	n.RouteServer.Config.RouteServerClient = m.GetRouteServer().GetRouteServerClient()
	n.RouteServer.Config.SecondaryRoute = m.GetRouteServer().GetSecondaryRoute()
	n.ApplyPolicy = c.applyPolicy(m.GetApplyPolicy())
	for _, family := range m.GetAfiSafis() {
		n.AfiSafis = append(n.AfiSafis, c.family(family))
	}
	return n
}

func (c *checker) family(m *gobgp.AfiSafi) (a oc.AfiSafi) {
	limit, paths, longLived := m.GetPrefixLimits(), m.GetAddPaths().GetConfig(), m.GetLongLivedGracefulRestart().GetConfig()
	a.Config = oc.AfiSafiConfig{AfiSafiName: oc.AfiSafiType(FamilyName(m.GetConfig().GetFamily())), Enabled: true}
	a.MpGracefulRestart.Config.Enabled = m.GetMpGracefulRestart().GetConfig().GetEnabled()
	a.PrefixLimit.Config.MaxPrefixes = limit.GetMaxPrefixes()
	a.PrefixLimit.Config.ShutdownThresholdPct = oc.Percentage(min(limit.GetShutdownThresholdPct(), 100))
	a.AddPaths.Config = oc.AddPathsConfig{Receive: paths.GetReceive(), SendMax: narrow[uint8](c, "send_max", paths.GetSendMax())}
	a.LongLivedGracefulRestart.Config.Enabled = longLived.GetEnabled()
	a.LongLivedGracefulRestart.Config.RestartTime = longLived.GetRestartTime()
	deferral := m.GetRouteTargetMembership().GetConfig().GetDeferralTime()
	a.RouteTargetMembership.Config.DeferralTime = narrow[uint16](c, "deferral_time", deferral)
	return a
}

func (c *checker) applyPolicy(m *gobgp.ApplyPolicy) (a oc.ApplyPolicy) {
	a.Config.ImportPolicyList, a.Config.DefaultImportPolicy = c.assignment(m.GetImportPolicy())
	a.Config.ExportPolicyList, a.Config.DefaultExportPolicy = c.assignment(m.GetExportPolicy())
	return a
}

func (c *checker) assignment(m *gobgp.PolicyAssignment) (names []string, _ oc.DefaultPolicyType) {
	for _, p := range m.GetPolicies() {
		names = append(names, p.GetName())
	}
	return names, word[oc.DefaultPolicyType](c, "route action", dispositionWords, m.GetDefaultAction())
}

// AssignmentOf returns a list of policies and its default, which may be absent.
func AssignmentOf(m *gobgp.PolicyAssignment) ([]string, oc.DefaultPolicyType, error) {
	var c checker
	names, verdict := c.assignment(m)
	return names, verdict, c.err
}

// GlobalOf returns the global settings, without the defaults.
func GlobalOf(m *gobgp.Global) (g oc.Global, _ error) {
	c, selection := &checker{}, m.GetRouteSelectionOptions()
	g.Config = oc.GlobalConfig{
		As: m.GetAsn(), RouterId: m.GetRouterId(), Port: m.GetListenPort(), LocalAddressList: m.GetListenAddresses(),
	}
	g.UseMultiplePaths.Config.Enabled = m.GetUseMultiplePaths()
	g.RouteSelectionOptions.Config = oc.RouteSelectionOptionsConfig{
		AlwaysCompareMed: selection.GetAlwaysCompareMed(), IgnoreAsPathLength: selection.GetIgnoreAsPathLength(),
		ExternalCompareRouterId: selection.GetExternalCompareRouterId(),
	}
	g.Confederation.Config = oc.ConfederationConfig{
		Enabled: m.GetConfederation().GetEnabled(), Identifier: m.GetConfederation().GetIdentifier(),
		MemberAsList: m.GetConfederation().GetMemberAsList(),
	}
	if g.Config.Port > 65535 {
		c.fail("listen_port is %d, which is above the limit of 65535", g.Config.Port)
	}
	return g, c.err
}
