// Package peers runs FRR, BIRD and gobgpd in lab nodes, for interoperation tests.
// Each has its own folder, so any number run at once, and ends with the test.
package peers

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// patience bounds the wait for a daemon on a loaded machine.
const patience = time.Minute

// FRRConfig holds the configuration text of each daemon. Zebra always runs;
// the others run if they have any.
type FRRConfig struct{ Zebra, OSPF, OSPF6, BGP, BFD string }

// FRR is a set of running FRR daemons.
type FRR struct {
	t         testing.TB
	node      *lab.Node
	dir       string
	processes []*lab.Process
}

// frrLauncher puts the folder in $0 in place of the two that no flag
// moves. It also takes FRR's group beforehand, since a change of group inside
// the daemon would cancel the signal that ends it with its parent.
const frrLauncher = `for d in /var/tmp/frr /var/run/frr; do mkdir -p $d && mount --bind "$0" $d || exit; done
exec setpriv --regid frrvty --clear-groups --pdeathsig KILL "$@" -u root -g frrvty`

// privateDir is not t.TempDir, whose name can be too long for a socket's path.
func privateDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "carom-peer-")
	labtest.Check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// await polls until a daemon answers, and shows its output if the test fails.
func await(t testing.TB, name string, p *lab.Process, answers func() error) {
	t.Helper()
	t.Cleanup(func() {
		p.Kill()
		if out := p.Output(); t.Failed() {
			t.Logf("%s printed:\n%s", name, out[max(len(out)-2000, 0):])
		}
	})
	labtest.Eventually(t, patience, func() error {
		select {
		case <-p.Done():
			t.Fatalf("%s ended: %v", name, p.Wait())
		default:
		}
		return answers()
	})
}

// StartFRR starts FRR in a node and waits until its daemons answer.
func StartFRR(t testing.TB, n *lab.Node, config FRRConfig) *FRR {
	t.Helper()
	f := &FRR{t: t, node: n, dir: privateDir(t)}
	for _, d := range []struct{ name, text string }{
		{"zebra", config.Zebra + "\n"}, {"bfdd", config.BFD},
		{"ospfd", config.OSPF}, {"ospf6d", config.OSPF6}, {"bgpd", config.BGP},
	} {
		if d.text == "" {
			continue
		}
		labtest.Check(t, os.WriteFile(filepath.Join(f.dir, d.name+".conf"), []byte(d.text+"\n"), 0o600))
		f.Start(d.name)
	}
	return f
}

// Start starts a daemon, or does so again with the files that it left.
func (f *FRR) Start(daemon string) {
	f.t.Helper()
	base := filepath.Join(f.dir, daemon)
	p, err := f.node.Start(labtest.Program(f.t, "unshare"), "--mount", "sh", "-c", frrLauncher, f.dir, labtest.Program(f.t, "/usr/lib/frr/"+daemon),
		"-f", base+".conf", "-i", base+".pid", "-z", filepath.Join(f.dir, "zserv.api"), "--vty_socket", f.dir,
		"-P", "0", "--log", "stdout", "--limit-fds", "1024")
	labtest.Check(f.t, err)
	f.processes = append(f.processes, p)
	await(f.t, f.node.Name+" "+daemon, p, func() error { _, err := f.Query(daemon, "show version"); return err })
}

// KillLast ends the daemon that was started last.
func (f *FRR) KillLast() { f.processes[len(f.processes)-1].Kill() }

// Query runs vtysh commands in one daemon (such as "zebra" or "ospf6d") and
// returns the last one's output. It uses the daemon's socket directly, which is
// cheap enough to poll. Begin with "configure terminal" to make changes.
func (f *FRR) Query(daemon string, commands ...string) (string, error) {
	conn, err := net.Dial("unix", filepath.Join(f.dir, daemon+".vty"))
	if err != nil {
		return "", err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(patience))
	var reply []byte
	buf := make([]byte, 1<<16)
	for _, command := range append([]string{"enable"}, commands...) {
		if _, err := conn.Write([]byte(command + "\x00")); err != nil {
			return "", err
		}
		// A reply ends with three zero bytes and a status.
		for reply = nil; len(reply) < 4 || !bytes.HasSuffix(reply[:len(reply)-1], []byte{0, 0, 0}); {
			n, err := conn.Read(buf)
			if err != nil {
				return "", fmt.Errorf("%s: %s: %w", daemon, command, err)
			}
			reply = append(reply, buf[:n]...)
		}
		status := reply[len(reply)-1]
		if reply = reply[:len(reply)-4]; status != 0 {
			return "", fmt.Errorf("%s: %s: status %d: %s", daemon, command, status, reply)
		}
	}
	return string(reply), nil
}

// QueryJSON decodes the output of a command that ends in "json".
func (f *FRR) QueryJSON(daemon, command string, into any) error {
	out, err := f.Query(daemon, command)
	if err != nil {
		return err
	}
	return json.Unmarshal([]byte(out), into)
}

// Configure enters configuration lines into a daemon. They must succeed.
func (f *FRR) Configure(daemon string, lines ...string) {
	f.t.Helper()
	_, err := f.Query(daemon, append([]string{"configure terminal"}, lines...)...)
	labtest.Check(f.t, err)
}

// Kill ends the daemons at once, as a crash would.
func (f *FRR) Kill() {
	for _, p := range slices.Backward(f.processes) {
		p.Kill()
	}
}

// Stop ends the daemons cleanly.
func (f *FRR) Stop() {
	for _, p := range slices.Backward(f.processes) {
		_ = p.Stop()
	}
}
