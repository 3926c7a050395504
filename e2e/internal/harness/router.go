package harness

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/linux/netdev"
)

// AwaitOutput waits until a command prints all the parts.
func (r *Router) AwaitOutput(command string, parts ...string) {
	r.T.Helper()
	Eventually(r.T, func() error {
		out, err := r.Try(strings.Fields(command)...)
		return Expect(!slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(out, part) }),
			"carom %s lacks one of %q: %v\n%s", command, parts, err, out)
	})
}

func (r *Router) WantVerified() {
	r.T.Helper()
	if v := Show[api.Verification](r, "route", "verify"); v.Mismatches > 0 || v.Checked == 0 {
		r.T.Errorf("route verify: %+v", v)
	}
}

// Router is a running carom.
type Router struct {
	*lab.Router
	T    testing.TB
	Node *lab.Node
}

// StartRouter runs carom in a node and waits until it forwards. Its log is
// shown if the test fails.
func StartRouter(t testing.TB, node *lab.Node, config string) *Router {
	t.Helper()
	r := LaunchRouter(t, node, config)
	Check(t, r.AwaitReady(t.Context()))
	return r
}

// LaunchRouter is StartRouter without the wait.
func LaunchRouter(t testing.TB, node *lab.Node, config string) *Router {
	t.Helper()
	started, err := node.LaunchRouter(Binary, config)
	Check(t, err)
	r := &Router{Router: started, T: t, Node: node}
	t.Cleanup(func() {
		if strings.Contains(r.Output(), "panic") {
			t.Errorf("%s panicked", node.Name)
		}
		if strings.Contains(r.Output(), "DATA RACE") {
			t.Errorf("%s has a data race", node.Name)
		}
		if t.Failed() {
			counters, _ := r.Try("show", "counters")
			t.Logf("log of %s:\n%s%s", node.Name, r.Output(), counters)
		}
	})
	return r
}

// Try runs a carom command against the router, and returns its standard output.
// An error holds its standard error.
func (r *Router) Try(args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.Command(Binary, append(args, "--socket", string(r.API))...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return stdout.String(), fmt.Errorf("carom %s: %w: %s", strings.Join(args, " "), err, &stderr)
	}
	return stdout.String(), nil
}

// CLI is Try for a command that must succeed.
func (r *Router) CLI(args ...string) string {
	r.T.Helper()
	out, err := r.Try(args...)
	Check(r.T, err)
	return out
}

// Show runs a command with --json and decodes what it prints.
func Show[T any](r *Router, args ...string) (result T) {
	r.T.Helper()
	Check(r.T, json.Unmarshal([]byte(r.CLI(append(args, "--json")...)), &result))
	return result
}

// Get asks the API directly, which is cheap enough to poll.
func Get[T any](r *Router, path string) T {
	r.T.Helper()
	result, err := api.Get[T](r.T.Context(), r.API, path)
	Check(r.T, err)
	return result
}

func (r *Router) Counters() dataplane.Counters { return Get[dataplane.Counters](r, "/counters") }

// Settled waits until the router has accounted for every packet that it received.
func (r *Router) Settled() (c dataplane.Counters) {
	r.T.Helper()
	Eventually(r.T, func() error {
		c = r.Counters()
		sum := c.Forwarded + c.Held + c.Events["given_to_linux"]
		for reason, n := range c.Drops {
			if !strings.HasPrefix(reason, "rx_") {
				sum += n
			}
		}
		return Expect(sum == c.Received, "%d packets are accounted for: %+v", sum, c)
	})
	return c
}

// RouteTo returns the route that an address takes, or nil.
func (r *Router) RouteTo(addr string) *api.Route {
	return Get[api.Lookup](r, "/lookup?address="+addr).Route
}

// Reload replaces the configuration file and applies it.
func (r *Router) Reload(config string) error {
	Check(r.T, os.WriteFile(r.ConfigPath, []byte(config), 0o600))
	_, err := r.Try("reload")
	return err
}

// AwaitProblem waits until the problems match a pattern, each on a line.
func (r *Router) AwaitProblem(pattern string) {
	r.T.Helper()
	Eventually(r.T, func() error {
		problems := strings.Join(Get[api.Status](r, "/status").Problems, "\n")
		return Expect(regexp.MustCompile(pattern).MatchString(problems), "want %q in:\n%s", pattern, problems)
	})
}

// Settings is what a router may change, and must change back.
func Settings(t *testing.T, n *lab.Node) string {
	all := labtest.Run(t, n, "nft", "list", "ruleset") + labtest.Run(t, n, "ethtool", "-k", "p1") + IP(t, n, "-d link") + IP(t, n, "-4 route")
	Check(t, n.Do(func() error {
		device, err := netdev.Open("p1")
		if err == nil {
			defer device.Close()
			for _, attribute := range []string{"gro_flush_timeout", "napi_defer_hard_irqs", "threaded"} {
				value, _ := device.Get(attribute)
				all += value + "\n"
			}
		}
		return err
	}))
	return all
}

// Background starts a command that observes packets, and returns a function that waits for its output.
func (r *Router) Background(args ...string) (wait func() []byte) {
	r.T.Helper()
	var stdout bytes.Buffer
	cmd := exec.CommandContext(r.T.Context(), Binary, append(args, "--socket", string(r.API), "--duration", Patience.String())...)
	cmd.Stdout = &stdout
	stderr, err := cmd.StderrPipe()
	Check(r.T, err, cmd.Start())
	_, err = stderr.Read(make([]byte, 1)) // "waiting for packets"
	Check(r.T, err)
	return func() []byte {
		_, _ = io.Copy(io.Discard, stderr)
		Check(r.T, cmd.Wait())
		return stdout.Bytes()
	}
}

func (r *Router) Port(name string) api.Interface {
	for _, p := range Get[[]api.Interface](r, "/interfaces") {
		if p.Name == name {
			return p
		}
	}
	return api.Interface{}
}

// AwaitMode waits until a port is open in a mode, with a note.
func (r *Router) AwaitMode(name, mode, note string) {
	r.T.Helper()
	Eventually(r.T, func() error {
		port := r.Port(name)
		return Expect(port.Open && port.Mode == mode && strings.Contains(strings.Join(port.Notes, "\n"), note), "%+v", port)
	})
}

// AwaitShortcut waits until port p1 takes the shortcut or not, with a note that says why.
func (r *Router) AwaitShortcut(on bool, note string) {
	r.T.Helper()
	Eventually(r.T, func() error {
		port := r.Port("p1")
		return Expect(port.Shortcut == on && strings.Contains(strings.Join(port.Notes, "\n"), note), "%+v", port)
	})
}
