package bgp

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/peers"
)

// Hosts 1 and 2 are in our own AS, and 3 and 4 in others. The even ones want a
// password. Each announces two prefixes.
var reloadAS = [...]int{1: 64500, 64500, 64503, 64504}

// edgeFiles is a random configuration.
type edgeFiles struct {
	gobgp, settings string
	// up is how many sessions it allows.
	up int
}

func randomEdge(random *rand.Rand) (e edgeFiles) {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	rarely := func() bool { return random.IntN(9) == 0 }
	policies := func(table string) (text string) {
		for _, d := range []string{"import", "export"} {
			if random.IntN(2) == 0 {
				text += fmt.Sprintf("%s%s-policy-list = [%s]\n", table, d, pick(`"drop"`, `"keep"`, `"mark"`, `"mark", "drop"`))
			}
			if verdict := pick("", "", "", "accept-route", "accept-route", "reject-route"); verdict != "" {
				text += fmt.Sprintf("%sdefault-%s-policy = %q\n", table, d, verdict)
			}
		}
		return text
	}
	e.settings = "bgp.require_policy = " + pick("false", "false", "true") + "\nbgp.announce = [" + pick("", `"198.19.0.0/24"`) + "]"
	e.gobgp = GoBGPGlobal(64500, 9) + "[global.apply-policy.config]\n" + pick("", policies(""))
	for n := 1; n < len(reloadAS); n++ {
		password, limit, down, absent := []string{"secret", ""}[n%2], pick("0", "2", "9"), rarely(), rarely()
		works := !down && !absent
		if rarely() {
			password, works = "wrong", false
		}
		if rarely() {
			limit, works = "1", false
		}
		config := fmt.Sprintf("peer-as = %d, auth-password = %q", reloadAS[n], password)
		rest := policies("apply-policy.config.") + "transport.config.passive-mode = true\ntimers.config.hold-time = " + pick("90", "90", "60") +
			"\nafi-safis = [{ config.afi-safi-name = \"ipv4-unicast\", prefix-limit.config.max-prefixes = " + limit + " }]\n"
		if reloadAS[n] == 64500 {
			rest += "route-reflector.config.route-reflector-client = " + pick("true", "false") + "\n"
		}
		group := fmt.Sprintf("[[peer-groups]]\nconfig = { peer-group-name = \"g%d\", %s }\n%s", n, config, rest)
		neighbor := fmt.Sprintf("[[neighbors]]\nconfig = { neighbor-address = \"198.18.%d.2\", admin-down = %t, ", n, down)
		forms := []string{neighbor + config + " }\n" + rest, group + neighbor + fmt.Sprintf("peer-group = \"g%d\" }\n", n)}
		if !down {
			forms = append(forms, group+fmt.Sprintf("[[dynamic-neighbors]]\nconfig = { prefix = \"198.18.%d.0/24\", peer-group = \"g%[1]d\" }\n", n))
		}
		if !absent {
			e.gobgp += pick(forms...)
		}
		if works {
			e.up++
		}
	}
	e.gobgp += fmt.Sprintf(`[[defined-sets.prefix-sets]]
prefix-set-name = "some"
prefix-list = [{ ip-prefix = %q, masklength-range = "24..25" }]
[[policy-definitions]]
name = "drop"
statements = [{ conditions.match-prefix-set.prefix-set = "some", actions.route-disposition = "reject-route" }]
[[policy-definitions]]
name = "keep"
statements = [{ conditions.match-prefix-set.prefix-set = "some", actions.route-disposition = "accept-route" }]
[[policy-definitions]]
name = "mark"
statements = [{ actions.bgp-actions.set-community.set-community-method.communities-list = [%q] }]
`, pick("198.19.0.0/23", "198.19.2.0/23", "198.19.0.0/22"), pick("1:1", "1:2"))
	return e
}

// edge is a router among four BIRDs.
type edge struct {
	*Star
	*Router
	birds []*peers.BIRD
}

func startEdge(t *testing.T, files edgeFiles) *edge {
	e := &edge{Star: NewStar(t, lab.End{}, lab.End{}, lab.End{}, lab.End{})}
	e.Router = e.Start(dataplane.XDP, e.Embed(files.gobgp)+files.settings)
	for n := 1; n < len(reloadAS); n++ {
		e.birds = append(e.birds, peers.StartBIRD(t, e.Hosts[n], fmt.Sprintf(`router id 198.18.255.%d; protocol device {}
protocol static { ipv4; route 198.19.%[1]d.0/24 blackhole; route 198.19.%[1]d.0/25 blackhole; }
protocol bgp carom { local as %d; neighbor 198.18.%[1]d.1 as 64500; %[3]s %s ipv4 { import all; export where source = RTS_STATIC; }; }`,
			n, reloadAS[n], Eager, []string{`password "secret";`, ""}[n%2])))
	}
	return e
}

var seenByBIRD = regexp.MustCompile(`(?m)^[\d.]+/\d+|BGP\.\w+:.*|Established`)

// view is what the BIRDs hold and what the router forwards by, and the number of sessions.
func (e *edge) view(t *testing.T) (view string, up int) {
	for i, bird := range e.birds {
		text := strings.Join(seenByBIRD.FindAllString(BirdDo(t, bird, "show route protocol carom all"), -1), " ")
		routes := strings.Split(strings.ReplaceAll(" "+text, " 198.19.", "\n198.19."), "\n")
		_, hold, _ := strings.Cut(regexp.MustCompile(`Hold timer:.*`).FindString(BirdDo(t, bird, "show protocols all carom")), "/")
		if slices.Sort(routes); hold != "" {
			up++
		}
		view += fmt.Sprintf("host %d, hold time %q:%s\n", i+1, hold, strings.Join(routes, "\n"))
	}
	return view + e.CLI("show", "routes", "198.19.0.0/16"), up
}

// Each pair is a start, some meddling through gobgp and a reload, beside a cold
// start. CAROM_BGP_PAIRS sets how many are tried.
func TestBGPReloadEndsWhereAColdStartWould(t *testing.T) {
	t.Parallel()
	pairs, err := strconv.Atoi(cmp.Or(os.Getenv("CAROM_BGP_PAIRS"), "4"))
	Check(t, err)
	for seed := range pairs {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			random := rand.New(rand.NewPCG(uint64(seed), 1))
			before, after := randomEdge(random), randomEdge(random)
			warm, cold := startEdge(t, before), startEdge(t, after)
			Eventually(t, func() error {
				view, up := warm.view(t)
				return Expect(up == before.up, "%d sessions are up, want %d:\n%s\n%s", up, before.up, view, before.gobgp)
			})
			for _, command := range []string{
				"global rib add 198.19.7.0/24 nexthop 198.18.1.2", "global rib del all", "neighbor 198.18.3.2 disable", "neighbor del 198.18.2.2",
				"neighbor add 198.18.1.2 as 64509", "global policy export set default reject", "global policy import set keep", "policy prefix add some 198.19.4.0/24",
			} {
				if random.IntN(4) == 0 {
					_, err := peers.QueryGoBGP(t, Get[api.BGP](warm.Router, "/bgp").API, command) // some do not apply to this file
					t.Log("gobgp", command, err)
				}
			}
			Check(t, warm.Reload(warm.Config(dataplane.XDP, warm.Embed(after.gobgp)+after.settings)))
			// Two routers that have yet to converge may agree too, so they must for a while.
			since, last := time.Now(), ""
			Eventually(t, func() error {
				got, _ := warm.view(t)
				want, up := cold.view(t)
				if got != want || got != last || up != after.up {
					since, last = time.Now(), got
				}
				return Expect(time.Since(since) > time.Second, "after the reload:\n%s\nafter a cold start, with %d of %d sessions:\n%s\nfrom:\n%v\nto:\n%v", got, up, after.up, want, before, after)
			})
		})
	}
}
