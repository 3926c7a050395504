package harness

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"carom/internal/lab"
)

var exampleCommand = regexp.MustCompile(`(?m)^#   ip (.*)$`)

// StartExample runs the commands that an example's comment gives, and then the example, unchanged.
func StartExample(t *testing.T, l *lab.Lab, n *lab.Node, dir string) *Router {
	Check(t, os.CopyFS(l.Dir, os.DirFS(dir)))
	config, err := os.ReadFile(filepath.Join(dir, "carom.toml"))
	Check(t, err)
	for _, command := range exampleCommand.FindAllStringSubmatch(string(config), -1) {
		IP(t, n, command[1])
	}
	return StartRouter(t, n, string(config))
}

// JoinSubnet gives a host's eth0 the address after the router's, which is its gateway.
func JoinSubnet(t *testing.T, host *lab.Node, router netip.Prefix) string {
	own := router.Addr().Next()
	Check(t, host.AddAddr("eth0", fmt.Sprint(own, "/", router.Bits())), host.SetUp("eth0", true), host.AddRoute("0.0.0.0/0", router.Addr().String()))
	return own.String()
}
