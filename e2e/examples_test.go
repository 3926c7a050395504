package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

var exampleCommand = regexp.MustCompile(`(?m)^#   ip (.*)$`)

// startExample runs the commands that an example's comment gives, and then the example, unchanged.
func startExample(t *testing.T, l *lab.Lab, n *lab.Node, dir string) *router {
	check(t, os.CopyFS(l.Dir, os.DirFS(dir)))
	config, err := os.ReadFile(filepath.Join(dir, "carom.toml"))
	check(t, err)
	for _, command := range exampleCommand.FindAllStringSubmatch(string(config), -1) {
		ip(t, n, command[1])
	}
	return startRouter(t, n, string(config))
}

// joinSubnet gives a host's eth0 the address after the router's, which is its gateway.
func joinSubnet(t *testing.T, host *lab.Node, router netip.Prefix) string {
	own := router.Addr().Next()
	check(t, host.AddAddr("eth0", fmt.Sprint(own, "/", router.Bits())), host.SetUp("eth0", true), host.AddRoute("0.0.0.0/0", router.Addr().String()))
	return own.String()
}

// The router on a stick needs a guest.
func TestExamplesForward(t *testing.T) {
	t.Parallel()
	dirs, err := filepath.Glob("../examples/*")
	if check(t, err); len(dirs) < 5 {
		t.Fatal(dirs)
	}
	for _, dir := range dirs {
		if strings.HasSuffix(dir, "stick") {
			continue
		}
		t.Run(filepath.Base(dir), func(t *testing.T) {
			t.Parallel()
			l := labtest.New(t)
			n, hosts := mustNode(t, l, "router"), []*lab.Node{}
			for i := 1; i <= 3; i++ {
				hosts = append(hosts, mustNode(t, l, fmt.Sprint("host", i)))
				check(t, lab.Connect(lab.End{Node: n, Name: fmt.Sprint("eth", i)}, lab.End{Node: hosts[i-1], Name: "eth0"}))
			}
			r, far := startExample(t, l, n, dir), ""
			for i, port := range get[[]api.Interface](r, "/interfaces")[:2] {
				far = joinSubnet(t, hosts[i], port.Addresses[0])
			}
			if reaches(t, hosts[0], far); r.settled().Forwarded < 2 {
				t.Error("Carom did not forward")
			}
			if strings.HasSuffix(dir, "filtered-edge") {
				send(t, udpSocket(t, hosts[0], 0), far, 1, 8)
				r.awaitOutput("show counters", "filtered  1")
				t.Log(r.cli("show", "filters"))
			}
		})
	}
}
