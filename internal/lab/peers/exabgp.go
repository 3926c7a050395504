package peers

import (
	"os"
	"path/filepath"
	"testing"

	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// StartExaBGP starts ExaBGP in a node. It announces what its configuration has, and does not listen.
func StartExaBGP(t testing.TB, n *lab.Node, config string) *lab.Process {
	t.Helper()
	path := filepath.Join(privateDir(t), "exabgp.conf")
	labtest.Check(t, os.WriteFile(path, []byte(config), 0o600))
	p, err := n.Start(labtest.Program(t, "env"), "exabgp_daemon_user=root", "exabgp_daemon_drop=false", "exabgp_api_cli=false", "exabgp_tcp_bind=", labtest.Program(t, "exabgp"), path)
	labtest.Check(t, err)
	await(t, n.Name+" exabgp", p, func() error { return nil })
	return p
}
