package bgp

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	gobgp "github.com/osrg/gobgp/v3/api"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/packet/rtr"

	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/internal/api"
	"carom/internal/lab/labtest"
)

// verdicts defines the policies acceptN and rejectN, about prefix N.
var verdicts = func() (text string) {
	for i := 1; i <= 3; i++ {
		text += fmt.Sprintf("[[defined-sets.prefix-sets]]\nprefix-set-name = \"s%d\"\nprefix-list = [{ ip-prefix = \"%s\" }]\n", i, nth(i))
		for _, verdict := range []string{"accept", "reject"} {
			text += fmt.Sprintf("[[policy-definitions]]\nname = \"%s%d\"\nstatements = [{ conditions.match-prefix-set.prefix-set = \"s%[2]d\", actions.route-disposition = \"%[1]s-route\" }]\n", verdict, i)
		}
	}
	return text + `[[defined-sets.neighbor-sets]]
neighbor-set-name = "both"
neighbor-info-list = ["127.0.0.2/31"]
[[policy-definitions]]
name = "named"
statements = [{ conditions = { match-neighbor-set.neighbor-set = "both", match-prefix-set.prefix-set = "s3" }, actions.route-disposition = "reject-route" }]
`
}()

// apply writes an apply-policy table from words such as "accept1 reject-route".
func apply(direction, words string) (keys string) {
	var list []string
	for _, word := range strings.Fields(words) {
		if strings.HasSuffix(word, "-route") {
			keys = fmt.Sprintf("apply-policy.config.default-%s-policy = %q\n", direction, word)
		} else {
			list = append(list, fmt.Sprintf("%q", word))
		}
	}
	return keys + fmt.Sprintf("apply-policy.config.%s-policy-list = [%s]\n", direction, strings.Join(list, ", "))
}

// Each case is reached by a reload from the last, and must hold in both directions.
func TestGlobalAndNeighborPolicies(t *testing.T) {
	s := start(t, peerConfig(2, 2)+peerConfig(3, 3), false)
	from, to := s.connect(2, 2), s.connect(3, 3)
	from.announce(1, 2, 3)
	for _, c := range []struct {
		global, own string
		required    bool
		want        string
	}{
		{"", "reject1", false, "2:2 3:2"},
		{"", "accept1 reject-route", false, "1:2"},
		{"", "", false, "1:2 2:2 3:2"},
		{"reject1", "accept1 accept2 reject-route", false, "2:2"},
		{"accept1 accept2", "reject2", false, "1:2 3:2"},
		{"accept1 reject-route", "accept2 accept-route", false, "1:2"},
		{"reject1 reject-route", "accept1 accept2", false, "2:2"},
		{"accept-route", "", true, ""},
		{"", "reject2", true, "1:2 3:2"},
		{"reject1", "", true, ""},
		{"named", "", true, "1:2 2:2"},
		{"accept3", "", true, "3:2"},
	} {
		for _, direction := range []string{"import", "export"} {
			t.Logf("%s %+v", direction, c)
			policies := map[string]string{"import": apply("import", "accept-route"), "export": apply("export", "accept-route"), direction: apply(direction, c.own)}
			global := "[global.apply-policy.config]\n" + strings.ReplaceAll(apply(direction, c.global), "apply-policy.config.", "")
			s.reload(global+peerConfig(2, 2, policies["import"])+peerConfig(3, 3, policies["export"])+verdicts, c.required)
			to.has(c.want)
			filtered := 0
			labtest.Check(t, s.Follower.Routes(t.Context(), from.address(), false, func(r api.BGPRoute) bool {
				if r.Filtered {
					filtered++
				}
				return true
			}))
			if status := from.status(); status.Received != 3 || int(status.Accepted) != 3-filtered || (filtered == 3-len(strings.Fields(c.want))) != (direction == "import" || len(c.want) == 11) {
				t.Errorf("%d routes are shown as filtered: %+v", filtered, status)
			}
		}
	}
	if _, closed := to.counts(); closed {
		t.Error("a change of policy ended the session")
	}
}

func TestNothingLeaksBetweenTwoPolicies(t *testing.T) {
	// One filters on the way in and the other on the way out.
	files := []string{
		peerConfig(2, 2, apply("import", "reject-route")) + peerConfig(4, 4, apply("import", "reject-route")) + peerConfig(3, 3),
		peerConfig(2, 2) + peerConfig(4, 4) + peerConfig(3, 3, apply("export", "reject-route")),
	}
	s := start(t, files[0], false)
	first, second, to := s.connect(2, 2), s.connect(4, 4), s.connect(3, 3)
	for round := range 40 {
		for i := range 50 {
			first.send(first.update(i, nil, wire.NewPathAttributeMultiExitDisc(uint32(round))))
			second.announce(i)
		}
		s.reload(files[round%2], false)
	}
	s.Announce([]netip.Prefix{nth(99)})
	s.reload(files[0], false)
	to.has("99:64500")
	if n, _ := to.counts(); n != 1 {
		t.Errorf("%d routes were sent", n)
	}
}

func TestPrefixSetsMatchByEveryLine(t *testing.T) {
	s := start(t, peerConfig(2, 2, apply("import", "p"))+`[[defined-sets.prefix-sets]]
prefix-set-name = "s"
prefix-list = [{ ip-prefix = "10.0.0.0/22", masklength-range = "22..32" }, { ip-prefix = "10.0.2.0/23" }]
[[policy-definitions]]
name = "p"
statements = [{ conditions.match-prefix-set.prefix-set = "s", actions.route-disposition = "reject-route" }]`, false)
	s.connect(2, 2).announce(1, 2, 3, 4)
	s.forwards("4>2")
}

func TestNextHopsDecide(t *testing.T) {
	s := start(t, peerConfig(2, 64500)+peerConfig(3, 64500)+peerConfig(4, 4), false)
	a, b, outside := s.connect(2, 64500), s.connect(3, 64500), s.connect(4, 4)
	s.igp.set(map[string]rib.Reach{"198.18.0.2": {Reachable: true, Metric: 9}})
	a.send(a.update(1, []uint32{12}), a.update(2, []uint32{12}), a.update(3, []uint32{12}))
	b.send(b.update(1, []uint32{13}), b.update(2, []uint32{7, 13}))
	s.forwards("1>3|2 2>2|3 3>2")
	outside.has("1:13 2:12 3:12")

	// GoBGP prefers the lower router ID, and the neighbour must never hear of that.
	before, _ := outside.counts()
	a.send(a.update(1, []uint32{22}), a.update(4, []uint32{12}))
	outside.has("1:13 2:12 3:12 4:12")
	if after, _ := outside.counts(); after != before+1 {
		t.Errorf("%d announcements for one new prefix", after-before)
	}
	a.withdraw(4)

	s.igp.set(map[string]rib.Reach{"198.18.0.3": {Reachable: true, Metric: 9}})
	s.forwards("1>2|3 2>2|3 3>2")
	outside.has("1:22 2:12 3:12")
	s.igp.set(map[string]rib.Reach{"198.18.0.2": {}})
	s.forwards("1>3 2>3 3>2")
	outside.has("1:13 2:13")
	b.withdraw(1)
	outside.has("2:13")
	s.igp.set(nil)
	outside.has("1:22 2:12 3:12")
	b.withdraw(2) // which is not the best
	s.forwards("1>2 2>2 3>2")
}

func TestWhatMayNoLongerBeSentIsWithdrawn(t *testing.T) {
	s := start(t, peerConfig(2, 2)+peerConfig(3, 3)+peerConfig(4, 64500), false)
	from, outside, inside := s.connect(2, 2), s.connect(3, 3), s.connect(4, 64500)
	from.announce(1, 2, 3, 4, 5)
	outside.has("1:2 2:2 3:2 4:2 5:2")
	community := func(c wire.WellKnownCommunity) wire.PathAttributeInterface {
		return wire.NewPathAttributeCommunities([]uint32{uint32(c)})
	}
	from.send(from.update(1, []uint32{3}), from.update(2, []uint32{64500, 9}),
		from.update(3, nil, community(wire.COMMUNITY_NO_EXPORT)), from.update(4, nil, community(wire.COMMUNITY_NO_ADVERTISE)))
	outside.has("5:2")
	inside.has("1:3 3:2 5:2")
	s.forwards("1>2 3>2 4>2 5>2")

	before, _ := inside.counts()
	inside.send(wire.NewBGPRouteRefreshMessage(wire.AFI_IP, 0, wire.SAFI_UNICAST))
	await(t, "after a refresh, announcements:", fmt.Sprint(before+3), func() string { n, _ := inside.counts(); return fmt.Sprint(n) })
	labtest.Check(t, from.conn.Close())
	inside.has("")
	s.forwards("")
}

func TestAddPathKeepsToItsLimit(t *testing.T) {
	s := start(t, peerConfig(2, 2)+peerConfig(3, 3)+peerConfig(4, 4)+peerConfig(5, 64500, "add-paths.config.send-max = 2"), false)
	var from []*peer
	for n := 2; n <= 4; n++ {
		from = append(from, s.connect(n, uint32(n)))
		from[n-2].send(from[n-2].update(1, slices.Repeat([]uint32{uint32(n)}, n)))
	}
	s.forwards("1>2|3")
	await(t, "accepted:", "1", func() string { return fmt.Sprint(from[2].status().Accepted) })
	to := s.connect(5, 64500, wire.NewCapAddPath([]*wire.CapAddPathTuple{wire.NewCapAddPathTuple(wire.RF_IPv4_UC, wire.BGP_ADD_PATH_RECEIVE)}))
	to.has("1:2 1:3")
	from[1].withdraw(1)
	to.has("1:2 1:4")
	s.igp.set(map[string]rib.Reach{"198.18.0.2": {}})
	to.has("1:4")
}

func TestRouteServerClientsFollowTheirPolicies(t *testing.T) {
	const client = "route-server.config.route-server-client = true"
	s := start(t, peerConfig(2, 2, client)+peerConfig(3, 3, client), false)
	from, to := s.connect(2, 2), s.connect(3, 3)
	from.announce(1, 2, 3)
	from.withdraw(3)
	to.has("1:2 2:2")
	s.reload(peerConfig(2, 2, client)+peerConfig(3, 3, client, apply("export", "reject1"))+verdicts, false)
	s.connect(3, 3).has("2:2")
	s.reload(peerConfig(2, 2, client)+peerConfig(3, 3, client), true)
	s.connect(2, 2).announce(1)
	s.connect(3, 3).has("")
	s.forwards("")
}

// A cache that connects late invalidates a route that was taken before.
func TestOriginValidationFollowsTheCache(t *testing.T) {
	cache, err := net.Listen("tcp", "127.0.0.1:0")
	labtest.Check(t, err)
	defer cache.Close()
	s := start(t, peerConfig(2, 2, apply("import", "p"))+fmt.Sprintf(`[[rpki-servers]]
config = { address = "127.0.0.1", port = %d }
[[policy-definitions]]
name = "p"
statements = [{ conditions.bgp-conditions.rpki-validation-result = "invalid", actions.route-disposition = "reject-route" }]`, cache.Addr().(*net.TCPAddr).Port), false)
	conn, err := cache.Accept()
	labtest.Check(t, err)
	defer conn.Close()
	s.connect(2, 2).announce(1, 2)
	s.forwards("1>2 2>2")
	for _, m := range []rtr.RTRMessage{rtr.NewRTRCacheResponse(1), rtr.NewRTRIPPrefix(nth(1).Addr().AsSlice(), 24, 24, 7, rtr.ANNOUNCEMENT), rtr.NewRTREndOfData(1, 1)} {
		b, _ := m.Serialize()
		_, err := conn.Write(b)
		labtest.Check(t, err)
	}
	s.forwards("2>2")
}

func TestStrayNextHopIsIgnored(t *testing.T) {
	s := start(t, peerConfig(2, 2), false)
	p := s.connect(2, 2)
	// Prefix 1 is in the message's own list, and goes by NEXT_HOP.
	p.send(p.update(1, nil, wire.NewPathAttributeMpReachNLRI("2001:db8::7", []wire.AddrPrefixInterface{nlriOf(2)[0]})))
	s.forwards("1>2 2>7")
}

func TestLongLivedStalePathsAreALastResort(t *testing.T) {
	s := start(t, "[global.use-multiple-paths.config]\nenabled = true\n"+peerConfig(2, 2)+peerConfig(3, 2), false)
	a, b := s.connect(2, 2), s.connect(3, 2)
	a.announce(1)
	b.announce(1)
	s.forwards("1>2>3")
	a.send(a.update(1, nil, wire.NewPathAttributeCommunities([]uint32{uint32(wire.COMMUNITY_LLGR_STALE)})))
	s.forwards("1>3|2")
	b.withdraw(1)
	s.forwards("1>2")
}

func TestPrefixLimits(t *testing.T) {
	file := func(limit int) string {
		return peerConfig(2, 2, fmt.Sprintf(`afi-safis = [{ config.afi-safi-name = "ipv4-unicast", prefix-limit.config = { max-prefixes = %d, shutdown-threshold-pct = 50 } }]`, limit))
	}
	s := start(t, file(2), false)
	p := s.connect(2, 2)
	p.announce(1, 2)
	s.forwards("1>2 2>2")
	s.reload(file(3), false)
	p.announce(3)
	s.forwards("1>2 2>2 3>2")
	p.announce(4)
	s.forwards("")
	await(t, "the problem is", "[127.0.0.2 passed its prefix limit", func() string {
		text, _, _ := strings.Cut(fmt.Sprint(problem.Texts(s.Problems())), " and")
		return text
	})
	s.reload(file(3), false)
	s.connect(2, 2).announce(1, 2)
	s.forwards("1>2 2>2")
	s.reload(file(1), false)
	s.forwards("")
}

func TestOwnPrefixesAreReportedAsSent(t *testing.T) {
	s := start(t, "[global.apply-policy.config]\ndefault-import-policy = \"reject-route\"\n"+peerConfig(2, 2, apply("export", "reject2"))+verdicts, false)
	s.Announce([]netip.Prefix{nth(1), nth(2)})
	report := func() string {
		status := s.Status(t.Context())
		return fmt.Sprint(status.Announced, status.Withheld, len(s.Problems()))
	}
	await(t, "with no session:", "[] [10.0.1.0/24 10.0.2.0/24] 0", report)
	p := s.connect(2, 2)
	p.has("1:64500")
	await(t, "with one filtered:", "[10.0.1.0/24] [10.0.2.0/24] 1", report)
}

func TestReloadUndoesWhatTheAPIDid(t *testing.T) {
	file := "[global.apply-policy.config]\nexport-policy-list = [\"reject1\"]\n" + peerConfig(2, 2) + peerConfig(3, 3, apply("export", "reject2")) + peerConfig(4, 4) + verdicts
	s := start(t, file, false)
	from, to, c, ctx := s.connect(2, 2), s.connect(3, 3), s.client(), t.Context()
	check := func(_ any, err error) { t.Helper(); labtest.Check(t, err) }
	from.announce(1, 2, 3)
	to.has("3:2")
	// Whatever becomes of the global list, the neighbour's own policy holds.
	check(c.DeletePolicyAssignment(ctx, &gobgp.DeletePolicyAssignmentRequest{Assignment: &gobgp.PolicyAssignment{Name: "global", Direction: gobgp.PolicyDirection_EXPORT}, All: true}))
	check(c.SetPolicyAssignment(ctx, &gobgp.SetPolicyAssignmentRequest{Assignment: &gobgp.PolicyAssignment{
		Name: "global", Direction: gobgp.PolicyDirection_EXPORT, Policies: []*gobgp.Policy{{Name: "reject3"}}, DefaultAction: gobgp.RouteAction_ACCEPT,
	}}))
	stream, err := c.ListPolicyAssignment(ctx, &gobgp.ListPolicyAssignmentRequest{})
	labtest.Check(t, drain(stream, err, func(*gobgp.ListPolicyAssignmentResponse) {}))
	check(c.ResetPeer(ctx, &gobgp.ResetPeerRequest{Address: "all", Soft: true, Direction: gobgp.ResetPeerRequest_BOTH}))
	check(c.AddPath(ctx, addRequest(path(t, nth(9), "198.18.0.9", ""))))
	check(c.DisablePeer(ctx, &gobgp.DisablePeerRequest{Address: "127.0.0.4"}))
	check(c.AddPeer(ctx, &gobgp.AddPeerRequest{Peer: &gobgp.Peer{Conf: &gobgp.PeerConf{NeighborAddress: "127.0.0.5", PeerAsn: 5}, Transport: &gobgp.Transport{PassiveMode: true}}}))
	to.has("1:2 9:64500")
	added := s.connect(5, 5)
	added.has("1:2 2:2 9:64500")

	// New definitions keep the lists, and a list that names a lost policy lets nothing through.
	check(c.SetPolicies(ctx, &gobgp.SetPoliciesRequest{Policies: []*gobgp.Policy{{Name: "reject3", Statements: []*gobgp.Statement{{Actions: &gobgp.Actions{RouteAction: gobgp.RouteAction_REJECT}}}}}}))
	check(c.ResetPeer(ctx, &gobgp.ResetPeerRequest{Address: "all", Soft: true, Direction: gobgp.ResetPeerRequest_OUT}))
	to.has("")
	added.has("")

	s.reload(file, false)
	to.has("3:2")
	s.connect(4, 4).has("2:2 3:2")
	if peers := s.Status(ctx).Peers; len(peers) != 3 {
		t.Errorf("%+v", peers)
	}
}

func TestListingPathsChangesNone(t *testing.T) {
	const prepend = "[[policy-definitions]]\nname = \"p\"\nstatements = [{ actions.bgp-actions.set-as-path-prepend = { as = 2, repeat-n = 3 } }]\n"
	s := start(t, peerConfig(2, 2, apply("import", "p"))+peerConfig(3, 3)+prepend, false)
	a, b := s.connect(2, 2), s.connect(3, 3)
	a.announce(1)
	b.send(b.update(1, []uint32{9}))
	s.forwards("1>3|2")
	stream, err := s.client().ListPath(t.Context(), &gobgp.ListPathRequest{TableType: gobgp.TableType_ADJ_IN, Name: a.address(), Family: messageFamilies[0], EnableFiltered: true})
	labtest.Check(t, drain(stream, err, func(*gobgp.ListPathResponse) {}))
	s.reload(peerConfig(2, 2)+peerConfig(3, 3), false)
	s.forwards("1>2|3")
}

func TestUpdateReachesEveryNeighbor(t *testing.T) {
	group := func(policy string) string {
		return "[[peer-groups]]\nconfig = { peer-group-name = \"g\", peer-as = 3 }\ntransport.config.passive-mode = true\n" + apply("import", policy) +
			"[[dynamic-neighbors]]\nconfig = { prefix = \"127.0.0.8/29\", peer-group = \"g\" }\n" +
			"[[neighbors]]\nconfig = { neighbor-address = \"127.0.0.3\", peer-group = \"g\" }\n" + verdicts
	}
	s := start(t, group("")+peerConfig(2, 2)+peerConfig(5, 1), false)
	if _, err := Start(Settings{File: s.last}, s.address, false, s.options); !strings.Contains(fmt.Sprint(err), "in use") {
		t.Errorf("a second speaker on one socket: %v", err)
	}
	s.connect(3, 3).announce(1, 2)
	s.connect(9, 3).announce(1, 3)
	s.forwards("1>3|9 2>3 3>9")
	s.reload(group("reject1")+peerConfig(2, 2)+peerConfig(5, 1), false)
	s.forwards("2>3 3>9")
	s.reload(peerConfig(2, 12)+peerConfig(4, 4)+peerConfig(5, 11), false)
	s.forwards("")
	var numbers []uint32
	for _, p := range s.Status(t.Context()).Peers {
		numbers = append(numbers, p.AS)
	}
	if !slices.Equal(numbers, []uint32{12, 4, 11}) {
		t.Errorf("peers %v", numbers)
	}
}
