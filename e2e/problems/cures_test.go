package problems

import (
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab/labtest"
)

// trouble is one way to bring problems about, with each cure that their texts then offer.
type trouble struct {
	names string
	// cause starts the router too.
	cause step
	cures cures
}

// cures has, by the words that offer a cure, the way to follow it.
type cures map[string]step

// kinds returns the kinds of the trouble's problems.
func (c trouble) kinds() (kinds []string) {
	for name := range strings.FieldsSeq(c.names) {
		kind, _, _ := strings.Cut(name, ":")
		kinds = append(kinds, kind)
	}
	return kinds
}

// thorough has the test try every cure, and wait for the problems that are remembered.
var thorough = os.Getenv("CAROM_ALL_CURES") != ""

// troubles returns those to try. Of the slow ones, that is by default one cure for each kind that the others lack.
func troubles() []trouble {
	all := slices.Concat(hostTroubles, filterTroubles, routingTroubles, bgpTroubles, lossTroubles)
	slow := slices.Concat(ospfTroubles, nonstopTroubles, rareBGPTroubles, rareHostTroubles, fabricTroubles)
	if *OldCarom != "" {
		slow = append(slow, releaseTroubles...)
	}
	if thorough {
		return append(all, slow...)
	}
	isNew := func(kind string) bool {
		return !slices.ContainsFunc(all, func(c trouble) bool { return slices.Contains(c.kinds(), kind) })
	}
	for _, c := range slow {
		if slices.ContainsFunc(c.kinds(), isNew) {
			first := slices.Sorted(maps.Keys(c.cures))[0]
			all = slices.Insert(all, 0, trouble{c.names, c.cause, cures{first: c.cures[first]}})
		}
	}
	return all
}

// Each cure is tried on a router of its own.
func TestCuresLeaveNoProblem(t *testing.T) {
	t.Parallel()
	for _, c := range troubles() {
		for words, cure := range c.cures {
			t.Run(strings.ReplaceAll(c.names+" "+words, "/", ""), func(t *testing.T) {
				t.Parallel()
				s := &scene{t: t}
				steps(c.cause, has(c.names, words), stays, cure)(s)
				if !s.lingering {
					// A reload reads the host anew, so it shows what the cure's last step may have added.
					steps(has("", ""), carom("reload"), has("", ""))(s)
				}
			})
		}
	}
}

// stays has a thorough test see that the problems neither flicker nor pass without their cure.
func stays(s *scene) {
	const looks, pause = 10, 300 * time.Millisecond
	if !thorough {
		return
	}
	want, _ := s.problems()
	for range looks {
		time.Sleep(pause)
		got, text := s.problems()
		Check(s.t, Expect(got != nil && slices.Equal(got, want), "before the cure, %q became %q:\n%s", want, got, text))
	}
}

// lingers ends the cure of a problem that is remembered for a time. Only a
// thorough test waits for that. Any other test wants no problem beside it.
func lingers(memory time.Duration, name string) step {
	return func(s *scene) {
		s.lingering = !thorough
		labtest.Eventually(s.t, memory+Patience, func() error {
			names, text := s.problems()
			return Expect(names == nil || s.lingering && slices.Equal(names, []string{name}), "%s", text)
		})
	}
}

// curedInPackages has the kinds whose cause a running router cannot be given at a bearable cost.
var curedInPackages = map[string]struct{ file, test string }{
	"host-unreadable":      {"audit/cures_test.go", "TestTheCapabilityMakesTheHostReadable"},
	"connection-limit":     {"connections/status_test.go", "TestLimitsPassOnceThereIsRoom"},
	"kernel-routes-behind": {"kernelimport/behind_test.go", "TestABacklogIsNamedUntilItIsWorkedOff"},
	"bgp-next-hops":        {"bgp/table_test.go", "TestFewerNextHopsEndTheShortageOfGroups"},
}

func TestEveryKindHasACureThatIsTested(t *testing.T) {
	const control = "../../control/internal/"
	source, err := os.ReadFile(control + "problem/problem.go")
	Check(t, err)
	// tested is true for the kinds that TestCuresLeaveNoProblem sees come and go.
	tested := map[string]bool{}
	for _, c := range troubles() {
		for _, kind := range c.kinds() {
			tested[kind] = tested[kind] || len(c.cures) > 0
		}
	}
	declared := regexp.MustCompile(`(\w+) += kind\("(.+)"\)`).FindAllStringSubmatch(string(source), -1)
	for _, match := range declared {
		variable, kind := match[1], match[2]
		if where, ok := curedInPackages[kind]; ok {
			text, _ := os.ReadFile(control + where.file)
			// The test must name the kind within its own body.
			body := fmt.Sprintf(`func %s\(.*\n(\t.*\n|\n)*\t.*problem\.%s\b`, where.test, variable)
			tested[kind] = regexp.MustCompile(body).Match(text)
		}
		if !tested[kind] {
			t.Errorf("no test follows the cure of %s", kind)
		}
	}
	// This also fails if the pattern no longer finds the kinds.
	if len(declared) != len(tested) {
		t.Errorf("%d kinds are declared, but the tests name %d", len(declared), len(tested))
	}
}

func TestProblemsCanBeAcknowledged(t *testing.T) {
	t.Parallel()
	s := &scene{t: t}
	steps(onStar(dataplane.XDP, ""), sh("ip link set p1 down; ip link set p2 down"),
		has("port-down:p1 port-down:p2", ""), acknowledge("port-down:p2"), has("port-down:p1", ""))(s)
	s.r.AwaitOutput("status", "\ninterface p1: down; run `ip link set p1 up` [port-down:p1]",
		"\nacknowledged: interface p2")
	edit("port-down:p2", "port-down")(s)
	metrics := s.r.CheckMetrics()
	for _, want := range []string{"\ncarom_problems 0\n", `carom_problem{name="port-down:p1"} 0`} {
		if !strings.Contains(metrics, want) {
			t.Errorf("the metrics lack %q:\n%s", want, metrics)
		}
	}
	WantError(t, s.r.Reload(s.star.Config(dataplane.XDP, `status.acknowledge = ["port-dwon:p1"]`)), "port-down")
}
