package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/linux/netdev"
)

// binary is the carom under test.
var binary string

// patience bounds a wait that should succeed, on a loaded machine.
var patience = 45 * time.Second

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "6") // the tests mostly wait
	if binary = os.Getenv("CAROM_BINARY"); binary != "" {
		os.Exit(m.Run())
	}
	dir, err := os.MkdirTemp("", "carom-e2e-")
	if err == nil {
		err = os.Chmod(dir, 0o755)
	}
	if err != nil {
		panic(err)
	}
	binary = filepath.Join(dir, "carom")
	build := exec.Command("go", "build", "-o", binary, "../cmd/carom")
	build.Env, build.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	status := 1
	if build.Run() == nil {
		status = m.Run()
	}
	_ = os.RemoveAll(dir)
	os.Exit(status)
}

var check = labtest.Check

func eventually(t testing.TB, f func() error) {
	t.Helper()
	labtest.Eventually(t, patience, f)
}

// router is a running carom.
type router struct {
	*lab.Router
	t    testing.TB
	node *lab.Node
}

// startRouter runs carom in a node and waits until it forwards. Its log is
// shown if the test fails.
func startRouter(t testing.TB, node *lab.Node, config string) *router {
	t.Helper()
	r := launchRouter(t, node, config)
	check(t, r.AwaitReady(t.Context()))
	return r
}

// launchRouter is startRouter without the wait.
func launchRouter(t testing.TB, node *lab.Node, config string) *router {
	t.Helper()
	started, err := node.LaunchRouter(binary, config)
	check(t, err)
	r := &router{started, t, node}
	t.Cleanup(func() {
		if strings.Contains(r.Output(), "panic") {
			t.Errorf("%s panicked", node.Name)
		}
		if strings.Contains(r.Output(), "DATA RACE") {
			t.Errorf("%s has a data race", node.Name)
		}
		if t.Failed() {
			counters, _ := r.try("show", "counters")
			t.Logf("log of %s:\n%s%s", node.Name, r.Output(), counters)
		}
	})
	return r
}

// try runs a carom command against the router, and returns its standard output.
// An error holds its standard error.
func (r *router) try(args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.Command(binary, append(args, "--socket", string(r.API))...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return stdout.String(), fmt.Errorf("carom %s: %w: %s", strings.Join(args, " "), err, &stderr)
	}
	return stdout.String(), nil
}

// cli is try for a command that must succeed.
func (r *router) cli(args ...string) string {
	r.t.Helper()
	out, err := r.try(args...)
	check(r.t, err)
	return out
}

// show runs a command with --json and decodes what it prints.
func show[T any](r *router, args ...string) (result T) {
	r.t.Helper()
	check(r.t, json.Unmarshal([]byte(r.cli(append(args, "--json")...)), &result))
	return result
}

// get asks the API directly, which is cheap enough to poll.
func get[T any](r *router, path string) T {
	r.t.Helper()
	result, err := api.Get[T](r.t.Context(), r.API, path)
	check(r.t, err)
	return result
}

func (r *router) counters() dataplane.Counters { return get[dataplane.Counters](r, "/counters") }

// settled waits until the router has accounted for every packet that it received.
func (r *router) settled() (c dataplane.Counters) {
	r.t.Helper()
	eventually(r.t, func() error {
		c = r.counters()
		sum := c.Forwarded + c.Held + c.Events["given_to_linux"]
		for reason, n := range c.Drops {
			if !strings.HasPrefix(reason, "rx_") {
				sum += n
			}
		}
		return expect(sum == c.Received, "%d packets are accounted for: %+v", sum, c)
	})
	return c
}

// routeTo returns the route that an address takes, or nil.
func (r *router) routeTo(addr string) *api.Route {
	return get[api.Lookup](r, "/lookup?address="+addr).Route
}

// reload replaces the configuration file and applies it.
func (r *router) reload(config string) error {
	check(r.t, os.WriteFile(r.ConfigPath, []byte(config), 0o600))
	_, err := r.try("reload")
	return err
}

// expect returns an error unless ok, for use with eventually.
func expect(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// wantError fails the test unless err names all the parts.
func wantError(t testing.TB, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got error %v, want one with %q", err, part)
		}
	}
}

// eachMode runs a test in both dataplane modes, in parallel.
func eachMode(t *testing.T, test func(t *testing.T, mode dataplane.Mode)) {
	inModes(t, test, dataplane.XDP, dataplane.NFQueue)
}

// viaShortcut stands, on a star, for XDP mode among hosts that let the router
// take the shortcut.
const viaShortcut dataplane.Mode = "shortcut"

// eachPath is eachMode with viaShortcut too.
func eachPath(t *testing.T, test func(t *testing.T, mode dataplane.Mode)) {
	if inOldGuest() {
		eachMode(t, test)
		return
	}
	inModes(t, test, dataplane.XDP, viaShortcut, dataplane.NFQueue)
}

// inOldGuest reports whether this is a guest whose kernel has no shortcut, and so no nonstop forwarding.
func inOldGuest() bool {
	if os.Getenv("CAROM_GUEST") == "" {
		return false
	}
	stop, err := netdev.WatchXDPTargets(func(map[int]bool) {})
	if err == nil {
		stop()
	}
	return err != nil
}

func inModes(t *testing.T, test func(t *testing.T, mode dataplane.Mode), modes ...dataplane.Mode) {
	t.Parallel()
	for _, mode := range modes {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			test(t, mode)
		})
	}
}

// star is a router node with hosts around it. Host n, from 1, has 198.18.n.2
// and 2001:db8:n::2 on its eth0 and a default route to the router, whose port
// is named pn and has the addresses that end in 1.
type star struct {
	*lab.Lab
	t     testing.TB
	r     *lab.Node
	hosts []*lab.Node // [0] is unused
	// allGRO means that every host has GRO on.
	allGRO bool
}

// newStar builds a star. Each End gives the queues and MTU of one link.
func newStar(t testing.TB, links ...lab.End) *star {
	t.Helper()
	s := &star{Lab: labtest.New(t), t: t, hosts: []*lab.Node{nil}}
	s.r = labtest.Node(t, s.Lab, "router")
	for i, link := range links {
		s.hosts = append(s.hosts, labtest.Node(t, s.Lab, fmt.Sprint("host", i+1)))
		s.connect(i+1, link)
	}
	return s
}

// newLine is a star with two hosts on ordinary links.
func newLine(t testing.TB) *star {
	t.Helper()
	return newStar(t, lab.End{}, lab.End{})
}

func (s *star) connect(n int, link lab.End) {
	s.t.Helper()
	s.connectBy(n, link, lab.Connect)
}

// connectBy joins host n to the router with a function that makes the link.
func (s *star) connectBy(n int, link lab.End, join func(near, far lab.End) error) {
	s.t.Helper()
	near, far := link, link
	near.Node, near.Name, near.Addrs = s.r, fmt.Sprint("p", n), []string{fmt.Sprintf("198.18.%d.1/24", n), fmt.Sprintf("2001:db8:%d::1/64", n)}
	far.Node, far.Name, far.Addrs = s.hosts[n], "eth0", []string{fmt.Sprintf("198.18.%d.2/24", n), fmt.Sprintf("2001:db8:%d::2/64", n)}
	check(s.t, join(near, far))
	check(s.t, errors.Join(
		s.hosts[n].AddRoute("0.0.0.0/0", fmt.Sprintf("198.18.%d.1", n)), s.hosts[n].AddRoute("::/0", fmt.Sprintf("2001:db8:%d::1", n))))
	if s.allGRO {
		s.setGRO(n, "on")
	}
}

// setForwarding turns Linux's own forwarding on or off.
func (s *star) setForwarding(value string) {
	s.t.Helper()
	check(s.t, s.r.Sysctl("net/ipv4/ip_forward", value), s.r.Sysctl("net/ipv6/conf/all/forwarding", value))
}

// setGRO decides whether a host's veth takes frames from XDP.
func (s *star) setGRO(host int, state string) {
	s.t.Helper()
	labtest.Run(s.t, s.hosts[host], "ethtool", "-K", "eth0", "gro", state)
}

// config returns a configuration with all the star's ports, and then more.
func (s *star) config(mode dataplane.Mode, more string) string {
	if mode == viaShortcut {
		for n := 1; n < len(s.hosts) && !s.allGRO; n++ {
			s.setGRO(n, "on")
		}
		mode, s.allGRO = dataplane.XDP, true
	}
	text := fmt.Sprintf("dataplane.mode = %q\n%s\n", mode, more)
	for n := 1; n < len(s.hosts); n++ {
		text += fmt.Sprintf("[[interface]]\nname = \"p%d\"\n", n)
	}
	return text
}

func (s *star) start(mode dataplane.Mode, more string) *router {
	s.t.Helper()
	r := startRouter(s.t, s.r, s.config(mode, more))
	if mode == viaShortcut {
		r.awaitShortcut(true, "")
	}
	return r
}

// ip runs an ip command in a node.
func ip(t testing.TB, n *lab.Node, command string) string {
	t.Helper()
	return labtest.Run(t, n, "ip", strings.Fields(command)...)
}

func mustNode(t testing.TB, l *lab.Lab, name string) *lab.Node {
	t.Helper()
	return labtest.Node(t, l, name)
}
