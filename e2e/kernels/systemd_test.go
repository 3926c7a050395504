//go:build kernels

package kernels

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	. "carom/e2e/internal/harness"
)

const systemd = "/lib/systemd/systemd"

// addSystemd gives a guest the host's systemd, if it has one, and the package's files.
func addSystemd(files map[string]string) {
	for _, path := range []string{systemd, systemd + "-executor", "/bin/systemctl"} {
		if _, err := os.Stat(path); err == nil {
			files[path] = path
		}
	}
	for _, unit := range []string{"carom.service", "carom-cleanup.service"} {
		files["/lib/systemd/system/"+unit] = "../../packaging/" + unit
	}
	files["/postinst"], files["/prerm"] = "../../packaging/maintainer-script", "../../packaging/maintainer-script"
}

// bootSystemd makes it the first process of a namespace on the router's node, and
// returns a way to run shell commands beside it.
func bootSystemd(s *Star) (shell func(script string) (string, error)) {
	cmd := exec.Command("sh", "-ec", `mount --make-rprivate /; mount -t proc proc /proc
mkdir -p /var/tmp /usr/bin /etc/carom /etc/systemd/system/service.d; cp /carom /usr/bin/carom; cd /etc/systemd/system
chmod -x /lib/systemd/system/*
for target in sysinit basic multi-user; do echo [Unit] >$target.target; done
printf '[Service]\nStandardOutput=append:/var/log\n' >service.d/log.conf
mkdir -p carom.service.d; printf '[Service]\nWatchdogSec=15s\n' >carom.service.d/sooner.conf
exec `+systemd+` --unit=basic.target --log-target=console --show-status=no`)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID | syscall.CLONE_NEWNS}
	cmd.Stderr = os.Stderr
	Check(s.T, s.R.Do(cmd.Start))
	s.T.Cleanup(func() {
		if log, _ := os.ReadFile("/var/log"); s.T.Failed() {
			s.T.Logf("the units' log:\n%s", log)
		}
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	shell = func(script string) (string, error) {
		out, err := s.R.Run(s.T.Context(), "nsenter", "-t", fmt.Sprint(cmd.Process.Pid), "-m", "-p", "--", "/usr/sbin/sh", "-ec", "PATH=$PATH:/usr/bin; "+script)
		return strings.TrimSpace(out), err
	}
	Eventually(s.T, func() error { _, err := shell("systemctl is-active basic.target"); return err })
	return shell
}

func TestGuestSystemd(t *testing.T) {
	if _, err := os.Stat(systemd); err != nil || os.Getenv("CAROM_GUEST") == "" {
		t.Skip("this needs a guest, on a host that has systemd")
	}
	f := NewFork(t)
	shell := bootSystemd(f.Star)
	sh := func(script string) string {
		t.Helper()
		out, err := shell(script)
		Check(t, err)
		return out
	}
	await := func(script string) {
		t.Helper()
		Eventually(t, func() error { _, err := shell(script); return err })
	}
	// Host 2 is a gateway only for as long as BFD says so.
	timers := BFDTimers{Ms: 300, Multiplier: 10}
	gateway := StartRouter(t, f.Hosts[2], "dataplane.mode = \"nfqueue\"\nroute = [{ prefix = \"198.19.9.0/24\", via = [\"198.18.2.1\"], bfd = true }]\n[[interface]]\nname = \"eth0\"\n"+timers.Key())
	plain := timers.On(f.Config(ViaShortcut, `socket = "/run/carom/other.sock"
route = [{ prefix = "198.19.1.0/24", via = ["198.18.2.2"], bfd = true }]`), "p2")
	nonstop := "dataplane.nonstop = \"10m\"\n" + plain
	configure := func(text string) { Check(t, os.WriteFile("/etc/carom/carom.toml", []byte(text), 0o644)) }
	const (
		pid         = "systemctl show -P MainPID carom"
		status      = "carom status --socket /run/carom/other.sock"
		upgrade     = "cp /carom /new; echo >>/new; mv /new /usr/bin/carom; /postinst configure 0.1.0"
		nothingLeft = `[ -z "$(ls /sys/fs/bpf/carom; ip route show proto 202; ip link | grep xdp)" ]`
	)

	configure(plain)
	sh("systemctl enable --now carom")
	if before := sh(pid); sh(upgrade+"; "+pid) != before {
		t.Error("an upgrade restarted a router that cannot forward meanwhile")
	}
	sh("systemctl restart carom; grep -q 'stopped.*keeps_forwarding=false' /var/log")
	for text, want := range map[string]string{"nonsense\n" + plain: "nothing changed", strings.Replace(plain, "other.sock", "third.sock", 1): "needs a restart"} {
		configure(text)
		sh(": >/var/log; if systemctl reload carom; then exit 1; fi; grep -q '" + want + "' /var/log")
	}
	configure(nonstop)
	sh("systemctl reload carom")
	if f.GoesTo(FarV4, 2); InOldGuest() {
		await(status + " | grep 'nonstop: .* left to Linux'")
		sh("systemctl stop carom; " + nothingLeft)
		return
	}

	failures, verify := gateway.AwaitBFD(1)[0].Failures, f.Lossless(50, FarV4)
	restart := func(how string) {
		before := sh(pid)
		sh(how)
		await(`[ $(` + pid + `) != ` + before + ` ]; systemctl is-active carom`)
		await(status + ` >/tmp/status; cat /tmp/status; [ $(wc -l </tmp/status) = 1 ]`) // no hold, and no problem
	}
	restart("systemctl restart carom")
	restart("kill -KILL $(" + pid + ")")
	restart(upgrade)
	if gateway.AwaitBFD(1)[0].Failures != failures {
		t.Error("the BFD session failed")
	}
	restart("kill -STOP $(" + pid + ")") // BFD is silent until the watchdog bites
	verify()
	sh("systemctl stop carom; " + nothingLeft)

	// The router crashes, and cannot start again. An emulated guest may be too slow to reach the default limit of five starts in 10 s.
	sh(`printf '[Unit]\nStartLimitIntervalSec=1h\nStartLimitBurst=3\n' >/etc/systemd/system/carom.service.d/limit.conf; systemctl daemon-reload`)
	for _, remove := range []string{"systemctl stop carom", "/prerm remove; " + nothingLeft} {
		configure(nonstop)
		sh("systemctl reset-failed; systemctl start carom")
		f.GoesTo(FarV4, 2)
		configure("nonsense")
		sh("kill -KILL $(" + pid + ")")
		await("systemctl is-failed carom")
		f.GoesTo(FarV4, 2)
		sh(remove)
		await(nothingLeft)
	}
}
