package bgp

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

// TestBGPSpeakersAgree gives the same random file, UPDATEs and gobgp commands to
// several routers, and compares what each accepts, installs and advertises. Carom's
// own speaker is compared with GoBGP in a child process and, if $CAROM_RELEASE names
// the binary of an earlier release, with that.
func TestBGPSpeakersAgree(t *testing.T) {
	t.Parallel()
	cases, _ := strconv.Atoi(os.Getenv("CAROM_BGP_CASES"))
	release := os.Getenv("CAROM_RELEASE")
	for seed := range max(cases, 3) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			// GoBGP withdraws nothing after a command has changed a policy, so the child meets no commands.
			c := randomCase(rand.New(rand.NewPCG(uint64(seed), 32)), release != "" && seed%2 == 1)
			defer func() {
				if t.Failed() {
					t.Logf("the file:\n%s%s\nthe commands:\n%s", c.file, c.settings, strings.Join(c.commands, "\n"))
				}
			}()
			own, others := c.play(t, Binary, ""), map[string]*played{}
			if release != "" {
				others["the release"] = c.play(t, release, "")
			}
			if c.commands == nil {
				others["the child"] = c.play(t, Binary, "\nbgp.speaker = \"gobgp\"")
			}
			for name, other := range others {
				calm := 0
				labtest.Eventually(t, 10*time.Second, func() error {
					ours, theirs := own.observe(), other.observe()
					if calm++; !slices.Equal(ours, theirs) {
						calm = 0
					}
					time.Sleep(100 * time.Millisecond)
					return Expect(calm >= 3, "only our own speaker:\n%s\nonly %s:\n%s", lacking(ours, theirs), name, lacking(theirs, ours))
				})
			}
		})
	}
}

func lacking(lines, other []string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(other, line) }), "\n")
}

// randomBGP is a case. Its hosts have the ASes in reloadAS.
type randomBGP struct {
	*rand.Rand
	file, settings string
	updates        [len(reloadAS)][]*bgp.BGPMessage
	commands       []string
	// numbers are the ASes that paths are made of.
	numbers []uint32
}

func (c *randomBGP) pick(choices ...string) string { return choices[c.IntN(len(choices))] }

// some returns up to so many of the choices, in their order.
func (c *randomBGP) some(most int, choices ...string) (chosen []string) {
	indices := c.Perm(len(choices))[:min(c.IntN(most+1), len(choices))]
	for _, i := range slices.Sorted(slices.Values(indices)) {
		chosen = append(chosen, choices[i])
	}
	return chosen
}

// list is a TOML list of one or two of the choices.
func (c *randomBGP) list(choices ...string) string {
	return fmt.Sprintf("[%q, %q]", c.pick(choices...), c.pick(choices...))
}

func randomCase(random *rand.Rand, withCommands bool) *randomBGP {
	c := &randomBGP{Rand: random, numbers: []uint32{7, 7, 8, 8, 65001, 4200000001, 100000}}
	if withCommands { // GoBGP also keeps a path that a looped one has replaced
		c.numbers = append(c.numbers, 64500, 64504)
	}
	c.settings = "bgp.require_policy = " + c.pick("false", "false", "false", "true")
	// With these two, the best path does not depend on the order of arrival.
	c.file = "[global.config]\nas = 64500\nrouter-id = \"198.18.255.9\"\n" +
		"[global.route-selection-options.config]\nalways-compare-med = true\nexternal-compare-router-id = true\n" +
		"[global.apply-policy.config]\n" + c.applied("", 5)
	// GoBGP judges our own prefix only once, and keeps the changes of an import policy that goes on to reject it.
	if !strings.Contains(c.file, "import-policy-list") {
		c.settings += "\nbgp.announce = [\"198.19.200.0/24\"]"
	}
	for n := 1; n < len(reloadAS); n++ {
		more := ""
		if reloadAS[n] != 64500 {
			more = c.pick("", "", `, remove-private-as = "all"`, `, remove-private-as = "replace"`)
		}
		c.file += GoBGPNeighbor(fmt.Sprintf("198.18.%d.2", n), reloadAS[n], more) + c.applied("apply-policy.config.", 2)
		c.file += c.pick("", "", "as-path-options.config.allow-own-as = 1\n")
		for range 12 {
			c.updates[n] = append(c.updates[n], c.update(n))
		}
	}
	c.addSets()
	for _, name := range []string{"a", "b", "c", "d"} {
		c.file += fmt.Sprintf("[[policy-definitions]]\nname = %q\n", name)
		for range 1 + c.IntN(3) {
			c.file += "[[policy-definitions.statements]]\n" + c.statement()
		}
	}
	if withCommands {
		c.addCommands()
	}
	return c
}

// applied gives each direction a list, one time in so many.
func (c *randomBGP) applied(table string, odds int) (text string) {
	for _, d := range []string{"import", "export"} {
		if c.IntN(odds) < 2 {
			text += fmt.Sprintf("%s%s-policy-list = [%s]\n", table, d, strings.Join(c.some(2, `"a"`, `"b"`, `"c"`, `"d"`), ", "))
		}
		if verdict := c.pick("", "", "", "", "", "accept-route", "accept-route", "accept-route", "reject-route"); verdict != "" {
			text += fmt.Sprintf("%sdefault-%s-policy = %q\n", table, d, verdict)
		}
	}
	return text
}

func (c *randomBGP) addSets() {
	line := func(prefixes ...string) string {
		prefix := netip.MustParsePrefix(c.pick(prefixes...))
		least := prefix.Bits() + c.IntN(3)
		return fmt.Sprintf(`{ ip-prefix = "%s", masklength-range = "%d..%d" }`, prefix, least, least+c.IntN(3))
	}
	four, six := []string{"198.19.0.0/22", "198.19.0.0/23", "198.19.2.0/23", "198.19.1.0/24"}, []string{"2001:db8:f0::/46", "2001:db8:f2::/47"}
	c.file += fmt.Sprintf(`[defined-sets]
prefix-sets = [{ prefix-set-name = "four", prefix-list = [%s, %s] }, { prefix-set-name = "six", prefix-list = [%s] }]
neighbor-sets = [{ neighbor-set-name = "s", neighbor-info-list = %s }]
[defined-sets.bgp-defined-sets]
as-path-sets = [{ as-path-set-name = "s", as-path-list = %s }]
community-sets = [{ community-set-name = "s", community-list = %s }]
ext-community-sets = [{ ext-community-set-name = "s", ext-community-list = %s }]
large-community-sets = [{ large-community-set-name = "s", large-community-list = %s }]
`, line(four...), line(four...), line(six...), c.list("198.18.1.2", "198.18.3.2", "198.18.2.0/23", "198.18.4.0/24"),
		c.list("^64503_", "_7$", "_8_", "^64504$", "^64500_6450[34]", "_(7|65001)_", "^$", "_9"),
		c.list("1:1", "1:2", "^2:", ".*:2", "65538", "no-export"), c.list("rt:1:1", "rt:.*:2", "soo:1:1", "rt:198.18.0.1:1", "rt:1.1:.*"),
		c.list("1:1:1", "1:2:2", "^1:.*", ":2$"))
}

func (c *randomBGP) statement() string {
	const condition, action = "conditions.bgp-conditions.", "actions.bgp-actions."
	match := func(kind string, options ...string) string {
		return fmt.Sprintf(`match-%s-set = { %[1]s-set = "s", match-set-options = %q }`, kind, c.pick(options...))
	}
	compare := func(what string) string {
		return fmt.Sprintf(`%s = { operator = %q, value = %d }`, what, c.pick("eq", "ge", "le"), c.IntN(4))
	}
	// GoBGP would leave an empty attribute after removing the last extended community, so none is removed.
	edit := func(kind string, options []string, values ...string) string {
		return fmt.Sprintf(`set-%s = { options = %q, set-%[1]s-method.communities-list = [%[3]q] }`, kind, c.pick(options...), c.pick(values...))
	}
	all := []string{"add", "remove", "replace"}
	lines := c.some(2,
		fmt.Sprintf(`conditions.match-prefix-set = { prefix-set = %q, match-set-options = %q }`, c.pick("four", "four", "six"), c.pick("any", "invert")),
		"conditions."+match("neighbor", "any", "invert"), condition+match("as-path", "any", "all", "invert"),
		condition+match("community", "any", "all", "invert"), condition+match("ext-community", "any", "all"),
		condition+match("large-community", "any", "all", "invert"), condition+compare("as-path-length"), condition+compare("community-count"),
		condition+fmt.Sprintf("route-type = %q", c.pick("local", "internal", "external")),
		condition+fmt.Sprintf("origin-eq = %q", c.pick("igp", "egp", "incomplete")),
		condition+"next-hop-in-list = "+c.list("198.18.3.2", "198.18.0.0/23", "2001:db8:4::/48"),
		condition+fmt.Sprintf("afi-safi-in-list = [%q]", c.pick("ipv4-unicast", "ipv6-unicast")))
	lines = append(lines, c.some(3,
		action+edit("community", all, "1:1", "3:3"), action+edit("ext-community", []string{"add", "replace"}, "rt:1:1", "soo:5:5", "rt:198.18.0.1:2"),
		action+edit("large-community", []string{"remove", "replace"}, "1:1:1", "3:3:3"),
		action+fmt.Sprintf("set-med = %q", c.pick("5", "+10", "-15")), action+"set-local-pref = "+c.pick("50", "200"),
		action+fmt.Sprintf("set-as-path-prepend = { as = %q, repeat-n = %d }", c.pick("last-as", "9"), 1+c.IntN(2)),
		action+fmt.Sprintf("set-route-origin = %q", c.pick("igp", "incomplete")))...)
	if verdict := c.pick("", "", "accept-route", "accept-route", "reject-route"); verdict != "" {
		lines = append(lines, fmt.Sprintf("actions.route-disposition = %q", verdict))
	}
	return strings.Join(lines, "\n") + "\n"
}

func (c *randomBGP) update(n int) *bgp.BGPMessage {
	prefix := netip.MustParsePrefix(c.pick("198.19.0.0/22", "198.19.0.0/23", "198.19.2.0/23", "198.19.0.0/24", "198.19.1.0/24", "198.19.3.0/24",
		"198.19.1.128/25", "198.19.9.0/24", "2001:db8:f0::/46", "2001:db8:f1::/48", "2001:db8:f2::/48"))
	four := []*bgp.IPAddrPrefix{bgp.NewIPAddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())}
	six := []bgp.AddrPrefixInterface{bgp.NewIPv6AddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())}
	if withdraw := c.IntN(8) == 0; withdraw && prefix.Addr().Is4() {
		return bgp.NewBGPUpdateMessage(four, nil, nil)
	} else if withdraw {
		return bgp.NewBGPUpdateMessage(nil, []bgp.PathAttributeInterface{bgp.NewPathAttributeMpUnreachNLRI(six)}, nil)
	}
	path := []uint32{uint32(reloadAS[n])}
	attrs := []bgp.PathAttributeInterface{bgp.NewPathAttributeOrigin(uint8(c.IntN(3)))}
	if reloadAS[n] == 64500 {
		path[0], attrs = uint32(n), append(attrs, bgp.NewPathAttributeLocalPref(uint32(100+c.IntN(2))))
	}
	for range c.IntN(4) {
		path = append(path, c.numbers[c.IntN(len(c.numbers))])
	}
	segments := []bgp.AsPathParamInterface{bgp.NewAs4PathParam(bgp.BGP_ASPATH_ATTR_TYPE_SEQ, path)}
	if c.IntN(8) == 0 {
		segments = append(segments, bgp.NewAs4PathParam(bgp.BGP_ASPATH_ATTR_TYPE_SET, []uint32{8, 9}))
	}
	attrs = append(attrs, bgp.NewPathAttributeAsPath(segments))
	for _, a := range []bgp.PathAttributeInterface{
		bgp.NewPathAttributeMultiExitDisc(uint32(10 * c.IntN(3))),
		bgp.NewPathAttributeCommunities([][]uint32{{1<<16 | 1}, {1<<16 | 2, 2<<16 | 2}, {1<<16 | 1, 1<<16 | 2, 7}}[c.IntN(3)]),
		bgp.NewPathAttributeExtendedCommunities([]bgp.ExtendedCommunityInterface{
			bgp.NewTwoOctetAsSpecificExtended(bgp.EC_SUBTYPE_ROUTE_TARGET, 1, uint32(1+c.IntN(2)), true),
			bgp.NewFourOctetAsSpecificExtended(bgp.EC_SUBTYPE_ROUTE_TARGET, 1<<16|1, 2, true),
			bgp.NewIPv4AddressSpecificExtended(bgp.EC_SUBTYPE_ROUTE_TARGET, "198.18.0.1", 1, true),
		}[c.IntN(3):]),
		bgp.NewPathAttributeLargeCommunities([]*bgp.LargeCommunity{bgp.NewLargeCommunity(1, 1, 1), bgp.NewLargeCommunity(1, 2, 2)}[c.IntN(2):]),
	} {
		if c.IntN(2) == 0 {
			attrs = append(attrs, a)
		}
	}
	if prefix.Addr().Is6() {
		return bgp.NewBGPUpdateMessage(nil, append(attrs, bgp.NewPathAttributeMpReachNLRI(fmt.Sprintf("2001:db8:%d::2", n), six)), nil)
	}
	return bgp.NewBGPUpdateMessage(nil, append(attrs, bgp.NewPathAttributeNextHop(fmt.Sprintf("198.18.%d.2", n))), four)
}

// addCommands changes the policies first, for a release judged an added route only once.
func (c *randomBGP) addCommands() {
	c.commands = append([]string{"policy statement add x"}, c.some(12,
		"policy community add s 2:2", "policy community del s 1:1", "policy as-path add s _8$", "policy large-community add s 1:2:2",
		"policy neighbor add s 198.18.2.2", "policy prefix add new 198.19.0.0/16 24..24", "policy prefix del four",
		"policy statement x add condition prefix new", "policy statement x add action community add 4:4",
		"policy statement x add action "+c.pick("accept", "reject"), "policy statement a_stmt0 add action med set 77",
		"policy statement b_stmt0 del action accept", "policy add e x", "global policy export add e", "policy add a x")...)
	c.commands = append(c.commands, "neighbor all softresetin", "neighbor all softresetout")
	for range 4 {
		route := c.pick("198.19.1.0/24", "198.19.7.0/24", "198.19.8.0/24", "2001:db8:f7::/48 -a ipv6 nexthop 2001:db8:1::2")
		if !strings.Contains(route, ":") {
			route += " nexthop " + c.pick("198.18.1.2", "198.18.4.2")
		}
		route += " " + strings.Join(c.some(3, "origin igp", "aspath 7,8", "med 30", "local-pref 90", "community 1:1,1:2", "large-community 1:1:1"), " ")
		c.commands = append(c.commands, "global rib "+c.pick("add", "add", "add", "del")+" "+route)
	}
}

// played is a router that has been given a case.
type played struct {
	*Router
	api     string
	results []string

	mu sync.Mutex
	// heard has what each host holds.
	heard map[string]string
}

func (c *randomBGP) play(t *testing.T, program, settings string) *played {
	s := NewStar(t, lab.End{}, lab.End{}, lab.End{}, lab.End{})
	started, err := s.R.LaunchRouter(program, s.Config(dataplane.XDP, s.Embed(c.file)+c.settings+settings))
	Check(t, err)
	if err := started.AwaitReady(t.Context()); err != nil {
		if strings.Contains(started.Output(), "GoBGP cannot run the neighbours'") {
			t.Skip("the child cannot express this file")
		}
		t.Fatal(err)
	}
	p := &played{Router: &Router{Router: started, T: t, Node: s.R}, heard: map[string]string{}}
	p.AwaitBGP("connected", func(b api.BGP) bool { p.api = b.API; return b.Connected })
	for n := 1; n < len(reloadAS); n++ {
		conn := DialBGP(t, s.Hosts[n], n, uint32(reloadAS[n]))
		go p.listen(n, conn)
		for _, m := range c.updates[n] {
			_, err := conn.Write(Serialize(t, m))
			Check(t, err)
		}
	}
	for _, command := range c.commands {
		_, err := peers.QueryGoBGP(t, p.api, command)
		p.results = append(p.results, fmt.Sprint(command, " succeeds: ", err == nil))
	}
	return p
}

func (p *played) listen(n int, conn net.Conn) {
	for {
		raw, err := ReadBGP(conn)
		if err != nil {
			return
		}
		m, err := bgp.ParseBGPMessage(raw)
		p.mu.Lock()
		if err != nil {
			p.heard[fmt.Sprint("host ", n)] = fmt.Sprintf("%v in %x", err, raw)
		} else if update, ok := m.Body.(*bgp.BGPUpdate); ok {
			p.note(n, update)
		}
		p.mu.Unlock()
	}
}

func (p *played) note(n int, update *bgp.BGPUpdate) {
	var announced, withdrawn, attrs []string
	for _, nlri := range update.NLRI {
		announced = append(announced, nlri.String())
	}
	for _, nlri := range update.WithdrawnRoutes {
		withdrawn = append(withdrawn, nlri.String())
	}
	for _, a := range update.PathAttributes {
		switch a := a.(type) {
		case *bgp.PathAttributeMpReachNLRI:
			for _, nlri := range a.Value {
				announced = append(announced, nlri.String())
			}
			attrs = append(attrs, a.Nexthop.String())
		case *bgp.PathAttributeMpUnreachNLRI:
			for _, nlri := range a.Value {
				withdrawn = append(withdrawn, nlri.String())
			}
		default:
			attrs = append(attrs, a.String())
		}
	}
	for _, prefix := range withdrawn {
		delete(p.heard, fmt.Sprint("host ", n, " has ", prefix))
	}
	slices.Sort(attrs)
	for _, prefix := range announced {
		p.heard[fmt.Sprint("host ", n, " has ", prefix)] = strings.Join(attrs, " ")
	}
}

var pathAge = regexp.MustCompile(`\d\d:\d\d:\d\d|\{MpReach[^}]*\}\}?`)

// observe returns sorted lines about all that a router has accepted, installed and advertised.
func (p *played) observe() []string {
	lines := slices.Clone(p.results)
	for _, family := range []string{"ipv4", "ipv6"} {
		table, err := peers.QueryGoBGP(p.T, p.api, "global rib -a "+family)
		Check(p.T, err)
		for line := range strings.Lines(pathAge.ReplaceAllString(table, "")) {
			lines = append(lines, "table "+strings.Join(slices.Sorted(slices.Values(strings.Fields(strings.NewReplacer("[", " ", "]", " ").Replace(line)))), " "))
		}
	}
	for line := range strings.Lines(p.CLI("show", "routes", "--source", "bgp")) {
		lines = append(lines, "installed "+strings.TrimSpace(line))
	}
	for _, peer := range Get[api.BGP](p.Router, "/bgp").Peers {
		lines = append(lines, fmt.Sprint("neighbour ", peer.Address, " ", peer.State, " ", peer.Received))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, key := range slices.Sorted(maps.Keys(p.heard)) {
		lines = append(lines, key+" "+p.heard[key])
	}
	slices.Sort(lines)
	return lines
}
