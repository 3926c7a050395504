package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/linux/netdev"
	"carom/internal/tables/algorithms"
	"carom/internal/tables/tablegen"
)

const behindHost2 = "[[route]]\nprefix = \"198.19.0.0/16\"\nvia = [\"198.18.2.2\"]\n"

func TestSwappingEveryFIBLosesNothing(t *testing.T) {
	inModes(t, swapEveryFIB, dataplane.XDP, viaShortcut)
}

func swapEveryFIB(t *testing.T, mode dataplane.Mode) {
	s, table := newLine(t), tablegen.Generate(1, 40_000, 10_000)
	check(t, s.hosts[2].OwnEverything(), tablegen.Write(s.Dir+"/table.txt", table))
	config := func(algorithm string) string {
		return s.config(mode, fmt.Sprintf("dataplane.fib = %q\n[[route_file]]\npath = \"table.txt\"\nvia = [%q, %q]", algorithm, far[0], far[1]))
	}
	r, got := startRouter(t, s.r, config("direct")), newSink(t, s.hosts[2])
	v4, v6 := steady(t, s.hosts[1], table[0].Addr().Next().String(), 500), steady(t, s.hosts[1], table[len(table)-1].Addr().Next().String(), 500)
	for _, algorithm := range append(algorithms.Names()[1:], "direct") {
		check(t, r.reload(config(algorithm)))
		if f := get[api.FIB](r, "/fib"); f.Algorithm != algorithm || f.IPv4Prefixes != 40_002 {
			t.Errorf("%+v", f)
		}
		r.cli("route", "verify")
		r.awaitShortcut(mode == viaShortcut && algorithm == "direct", "")
		before := got.count.Load()
		eventually(t, func() error { return expect(got.count.Load() > before+100, "%s forwards nothing", algorithm) })
	}
	got.await(t, v4()+v6())
}

func TestReloadIsAllOrNothing(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	r := s.start(dataplane.XDP, "")
	check(t, os.WriteFile(s.Dir+"/bad.txt", []byte("10.0.0.0/8 198.18.2.2\nnonsense"), 0o600))
	for bad, cause := range map[string]string{
		"dataplane.fob = 1\n" + behindHost2:                                               `did you mean "fib"`,
		"dataplane.cpus = [0]\n" + behindHost2:                                            "router.toml:2: dataplane.cpus: changing this setting needs a restart",
		behindHost2 + "[[interface]]\nname = \"p9\"":                                      `no interface "p9"`,
		"dataplane.fib = \"bpfl\"\n" + behindHost2 + "[[route_file]]\npath = \"bad.txt\"": "bad.txt:2",
	} {
		wantError(t, r.reload(s.config(dataplane.XDP, bad)), "nothing changed", cause)
		if r.routeTo("198.19.0.1") != nil || get[api.FIB](r, "/fib").Algorithm != "direct" {
			t.Fatalf("%q was applied in part", bad)
		}
	}
	check(t, os.WriteFile(r.ConfigPath, []byte(s.config(dataplane.XDP, behindHost2)), 0o600))
	r.Signal(syscall.SIGHUP)
	eventually(t, func() error { return expect(r.routeTo("198.19.0.1") != nil, "SIGHUP did nothing") })
	check(t, r.reload(s.config(dataplane.XDP, "")))
	if r.routeTo("198.19.0.1") != nil {
		t.Error("a removed route stayed")
	}
}

// settings is what a router may change, and must change back.
func settings(t *testing.T, n *lab.Node) string {
	all := labtest.Run(t, n, "nft", "list", "ruleset") + labtest.Run(t, n, "ethtool", "-k", "p1") + ip(t, n, "-d link") + ip(t, n, "-4 route")
	check(t, n.Do(func() error {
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

func TestKillsFailOpenAndStopsLeaveNoTrace(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		check(t, s.hosts[2].AddAddr("lo", "198.19.0.1/32"), s.r.Sysctl("net/ipv4/ip_forward", "1"))
		labtest.Run(t, s.r, "iptables", "-A", "INPUT", "-p", "tcp", "--dport", "23", "-j", "DROP")
		before := settings(t, s.r)
		const doomed = "[[route]]\nprefix = \"203.0.113.0/24\"\nvia = [\"198.18.2.2\"]\n"
		r, got := s.start(mode, behindHost2+doomed), newSink(t, s.hosts[2])
		kernelHas(t, s.r, "route show proto 202", "203.0.113.0/24")
		reaches(t, s.hosts[1], "198.19.0.1")
		flows := func() {
			t.Helper()
			count := got.count.Load()
			eventually(t, func() error { return expect(got.count.Load() > count+10, "nothing arrives") })
		}
		for range 5 {
			// How much is lost while the kernel takes the process down depends on the machine's load. After that nothing is.
			r.Kill()
			arrived, stop := int(got.count.Load()), steady(t, s.hosts[1], "198.19.0.1", 100)
			flows()
			r = s.start(mode, behindHost2)
			flows()
			got.await(t, arrived+stop())
			if r.counters().Forwarded == 0 {
				t.Error("the restart did not take over")
			}
		}
		kernelHas(t, s.r, "route show 203.0.113.0/24", "")
		steady(t, s.hosts[1], "198.19.0.1", 5000)
		flows()
		if check(t, r.Stop()); settings(t, s.r) != before {
			t.Errorf("before:\n%s\nafter:\n%s", before, settings(t, s.r))
		}
	})
}

// background starts a command that observes packets, and returns a function that waits for its output.
func (r *router) background(args ...string) (wait func() []byte) {
	r.t.Helper()
	var stdout bytes.Buffer
	cmd := exec.CommandContext(r.t.Context(), binary, append(args, "--socket", string(r.API), "--duration", patience.String())...)
	cmd.Stdout = &stdout
	stderr, err := cmd.StderrPipe()
	check(r.t, err, cmd.Start())
	_, err = stderr.Read(make([]byte, 1)) // "waiting for packets"
	check(r.t, err)
	return func() []byte {
		_, _ = io.Copy(io.Discard, stderr)
		check(r.t, cmd.Wait())
		return stdout.Bytes()
	}
}

func TestObserving(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		r := s.start(mode, "metrics.listen = \"127.0.0.1:9464\"\nlog.format = \"json\"\n"+behindHost2)
		reaches(t, s.hosts[1], far[0])
		steady(t, s.hosts[1], far[0], 200)
		trace := r.background("trace", "-n", "2", "--protocol", "icmp", "--src", "198.18.1.0/24")
		capture := r.background("capture", "-n", "2", "--dst", "198.19.0.7")
		_, _ = ping(t, s.hosts[1], "198.19.0.7")
		_, _ = ping(t, s.hosts[1], "203.0.113.1")
		traced := string(trace())
		for _, want := range []string{"198.19.0.0/16 [static/1]", "via 198.18.2.2 on p2", "no_route"} {
			if !strings.Contains(traced, want) {
				t.Errorf("the trace lacks %q:\n%s", want, traced)
			}
		}
		check(t, os.WriteFile(s.Dir+"/capture", capture(), 0o600))
		decoded := labtest.Run(t, s.r, "sh", "-c", labtest.Program(t, "tcpdump")+" -nv -r - <"+s.Dir+"/capture")
		if !strings.Contains(decoded, "ttl 64") || !strings.Contains(decoded, "ttl 63") || strings.Count(decoded, "echo request") != 2 {
			t.Error(decoded)
		}
		type top struct {
			Forwarded float64 `json:"forwarded_pps"`
		}
		eventually(t, func() error {
			return expect(show[top](r, "top", "-n", "1", "--interval", "100ms").Forwarded > 0, "top shows no traffic")
		})

		var conn net.Conn
		check(t, s.r.Do(func() (err error) { conn, err = net.Dial("tcp", "127.0.0.1:9464"); return err }))
		defer conn.Close()
		_, _ = io.WriteString(conn, "GET /metrics HTTP/1.0\r\n\r\n")
		if page, _ := io.ReadAll(conn); !bytes.Contains(page, []byte(`carom_dropped_packets_total{reason="no_route"} 1`)) {
			t.Errorf("%s", page)
		}
		r.checkMetrics()
		for line := range strings.Lines(r.Output()) {
			if !json.Valid([]byte(line)) {
				t.Errorf("not JSON: %s", line)
			}
		}
	})
}

// checkMetrics has promtool check the metrics, and returns them.
func (r *router) checkMetrics() string {
	r.t.Helper()
	body, err := r.API.Open(r.t.Context(), http.MethodGet, "/metrics", nil)
	check(r.t, err)
	defer body.Close()
	page, err := io.ReadAll(body)
	check(r.t, err)
	promtool := exec.Command(labtest.Program(r.t, "promtool"), "check", "metrics")
	promtool.Stdin = bytes.NewReader(page)
	if out, err := promtool.CombinedOutput(); err != nil {
		r.t.Errorf("promtool: %v\n%s", err, out)
	}
	return string(page)
}

func TestSocketIsPrivateAndSurvivesBadClients(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	check(t, os.Chmod(s.Dir, 0o755), tablegen.Write(s.Dir+"/table.txt", tablegen.Generate(1, 30_000, 0)))
	r := s.start(dataplane.XDP, "socket_group = \"4242\"\n[[route_file]]\npath = \"table.txt\"\nvia = [\"198.18.2.2\"]")
	for gid, allowed := range map[uint32]bool{4242: true, 4243: false} {
		cmd := exec.Command(binary, "status", "--socket", string(r.API))
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: gid}}
		if out, err := cmd.CombinedOutput(); (err == nil) != allowed || !allowed && !bytes.Contains(out, []byte("socket_group")) {
			t.Errorf("group %d: %v: %s", gid, err, out)
		}
	}
	// None of these ever reads its answer, or finishes its request.
	for _, request := range []string{
		"", "\x00\xff nonsense\r\n\r\n", "GET /v1/routes HTTP/1.1\r\nHost: x\r\n\r\n", "GET /v1/capture?request={} HTTP/1.1\r\nHost: x\r\n\r\n",
		"POST /v1/routes/load HTTP/1.1\r\nHost: x\r\nContent-Length: 9999\r\n\r\n203.0.113.0/24 198.18.2.2\n",
		"POST /v1/routes HTTP/1.1\r\nHost: x\r\nContent-Length: 99\r\n\r\n{",
	} {
		conn, err := net.Dial("unix", string(r.API))
		check(t, err)
		defer conn.Close()
		_, _ = io.WriteString(conn, request)
	}
	transfer(t, s.hosts[1], s.hosts[2], far[0], 16<<20)
	check(t, os.WriteFile(s.Dir+"/one.txt", []byte("198.19.0.0/16 198.18.2.2"), 0o600))
	r.cli("route", "load", s.Dir+"/one.txt")
	_, err := api.Call[api.Result](t.Context(), r.API, http.MethodPost, "/routes", strings.NewReader(strings.Repeat("[", 4<<20)))
	if r.cli("route", "verify"); err == nil || r.routeTo("203.0.113.1") != nil {
		t.Errorf("a bad request took effect: %v", err)
	}
	check(t, r.Stop())
}

func TestSystemdIsTold(t *testing.T) {
	t.Parallel()
	s := newLine(t)
	systemd, err := net.ListenPacket("unixgram", s.Dir+"/notify")
	check(t, err, os.WriteFile(s.Dir+"/c.toml", []byte(s.config(dataplane.XDP, "socket = \"c.sock\"")), 0o600))
	defer systemd.Close()
	process, err := s.r.Start("env", "NOTIFY_SOCKET="+s.Dir+"/notify", "WATCHDOG_USEC=200000", binary, "run", "-c", s.Dir+"/c.toml")
	check(t, err, systemd.SetDeadline(time.Now().Add(patience)))
	for _, want := range []string{"READY=1", "WATCHDOG=1", "STOPPING=1"} {
		if want == "STOPPING=1" {
			process.Signal(syscall.SIGTERM)
		}
		for message, n := make([]byte, 100), 0; string(message[:n]) != want; {
			n, _, err = systemd.ReadFrom(message)
			check(t, err)
		}
	}
	check(t, process.Wait())
}
