package operating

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
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab/labtest"
	"carom/internal/tables/algorithms"
	"carom/internal/tables/tablegen"
)

const behindHost2 = "[[route]]\nprefix = \"198.19.0.0/16\"\nvia = [\"198.18.2.2\"]\n"

func TestSwappingEveryFIBLosesNothing(t *testing.T) {
	InModes(t, swapEveryFIB, dataplane.XDP, ViaShortcut)
}

func swapEveryFIB(t *testing.T, mode dataplane.Mode) {
	s, table := NewLine(t), tablegen.Generate(1, 40_000, 10_000)
	Check(t, s.Hosts[2].OwnEverything(), tablegen.Write(s.Dir+"/table.txt", table))
	config := func(algorithm string) string {
		return s.Config(mode, fmt.Sprintf("dataplane.fib = %q\n[[route_file]]\npath = \"table.txt\"\nvia = [%q, %q]", algorithm, Far[0], Far[1]))
	}
	r, got := StartRouter(t, s.R, config("direct")), NewSink(t, s.Hosts[2])
	v4, v6 := Steady(t, s.Hosts[1], table[0].Addr().Next().String(), 500), Steady(t, s.Hosts[1], table[len(table)-1].Addr().Next().String(), 500)
	for _, algorithm := range append(algorithms.Names()[1:], "direct") {
		Check(t, r.Reload(config(algorithm)))
		if f := Get[api.FIB](r, "/fib"); f.Algorithm != algorithm || f.IPv4Prefixes != 40_002 {
			t.Errorf("%+v", f)
		}
		r.CLI("route", "verify")
		r.AwaitShortcut(mode == ViaShortcut && algorithm == "direct", "")
		before := got.Count.Load()
		Eventually(t, func() error { return Expect(got.Count.Load() > before+100, "%s forwards nothing", algorithm) })
	}
	got.Await(t, v4()+v6())
}

func TestReloadIsAllOrNothing(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	r := s.Start(dataplane.XDP, "")
	Check(t, os.WriteFile(s.Dir+"/bad.txt", []byte("10.0.0.0/8 198.18.2.2\nnonsense"), 0o600))
	for bad, cause := range map[string]string{
		"dataplane.fob = 1\n" + behindHost2:                                               `did you mean "fib"`,
		"dataplane.cpus = [0]\n" + behindHost2:                                            "router.toml:2: dataplane.cpus: changing this setting needs a restart",
		behindHost2 + "[[interface]]\nname = \"p9\"":                                      `no interface "p9"`,
		"dataplane.fib = \"bpfl\"\n" + behindHost2 + "[[route_file]]\npath = \"bad.txt\"": "bad.txt:2",
	} {
		WantError(t, r.Reload(s.Config(dataplane.XDP, bad)), "nothing changed", cause)
		if r.RouteTo("198.19.0.1") != nil || Get[api.FIB](r, "/fib").Algorithm != "direct" {
			t.Fatalf("%q was applied in part", bad)
		}
	}
	Check(t, os.WriteFile(r.ConfigPath, []byte(s.Config(dataplane.XDP, behindHost2)), 0o600))
	r.Signal(syscall.SIGHUP)
	Eventually(t, func() error { return Expect(r.RouteTo("198.19.0.1") != nil, "SIGHUP did nothing") })
	Check(t, r.Reload(s.Config(dataplane.XDP, "")))
	if r.RouteTo("198.19.0.1") != nil {
		t.Error("a removed route stayed")
	}
}

func TestKillsFailOpenAndStopsLeaveNoTrace(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		Check(t, s.Hosts[2].AddAddr("lo", "198.19.0.1/32"), s.R.Sysctl("net/ipv4/ip_forward", "1"))
		labtest.Run(t, s.R, "iptables", "-A", "INPUT", "-p", "tcp", "--dport", "23", "-j", "DROP")
		before := Settings(t, s.R)
		const doomed = "[[route]]\nprefix = \"203.0.113.0/24\"\nvia = [\"198.18.2.2\"]\n"
		r, got := s.Start(mode, behindHost2+doomed), NewSink(t, s.Hosts[2])
		KernelHas(t, s.R, "route show proto 202", "203.0.113.0/24")
		Reaches(t, s.Hosts[1], "198.19.0.1")
		flows := func() {
			t.Helper()
			count := got.Count.Load()
			Eventually(t, func() error { return Expect(got.Count.Load() > count+10, "nothing arrives") })
		}
		for range 5 {
			// How much is lost while the kernel takes the process down depends on the machine's load. After that nothing is.
			r.Kill()
			arrived, stop := int(got.Count.Load()), Steady(t, s.Hosts[1], "198.19.0.1", 100)
			flows()
			r = s.Start(mode, behindHost2)
			flows()
			got.Await(t, arrived+stop())
			if r.Counters().Forwarded == 0 {
				t.Error("the restart did not take over")
			}
		}
		KernelHas(t, s.R, "route show 203.0.113.0/24", "")
		Steady(t, s.Hosts[1], "198.19.0.1", 5000)
		flows()
		if Check(t, r.Stop()); Settings(t, s.R) != before {
			t.Errorf("before:\n%s\nafter:\n%s", before, Settings(t, s.R))
		}
	})
}

func TestObserving(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		r := s.Start(mode, "metrics.listen = \"127.0.0.1:9464\"\nlog.format = \"json\"\n"+behindHost2)
		Reaches(t, s.Hosts[1], Far[0])
		Steady(t, s.Hosts[1], Far[0], 200)
		trace := r.Background("trace", "-n", "2", "--protocol", "icmp", "--src", "198.18.1.0/24")
		capture := r.Background("capture", "-n", "2", "--dst", "198.19.0.7")
		_, _ = Ping(t, s.Hosts[1], "198.19.0.7")
		_, _ = Ping(t, s.Hosts[1], "203.0.113.1")
		traced := string(trace())
		for _, want := range []string{"198.19.0.0/16 [static/1]", "via 198.18.2.2 on p2", "no_route"} {
			if !strings.Contains(traced, want) {
				t.Errorf("the trace lacks %q:\n%s", want, traced)
			}
		}
		Check(t, os.WriteFile(s.Dir+"/capture", capture(), 0o600))
		decoded := labtest.Run(t, s.R, "sh", "-c", labtest.Program(t, "tcpdump")+" -nv -r - <"+s.Dir+"/capture")
		if !strings.Contains(decoded, "ttl 64") || !strings.Contains(decoded, "ttl 63") || strings.Count(decoded, "echo request") != 2 {
			t.Error(decoded)
		}
		type top struct {
			Forwarded float64 `json:"forwarded_pps"`
		}
		Eventually(t, func() error {
			return Expect(Show[top](r, "top", "-n", "1", "--interval", "100ms").Forwarded > 0, "top shows no traffic")
		})

		var conn net.Conn
		Check(t, s.R.Do(func() (err error) { conn, err = net.Dial("tcp", "127.0.0.1:9464"); return err }))
		defer conn.Close()
		_, _ = io.WriteString(conn, "GET /metrics HTTP/1.0\r\n\r\n")
		if page, _ := io.ReadAll(conn); !bytes.Contains(page, []byte(`carom_dropped_packets_total{reason="no_route"} 1`)) {
			t.Errorf("%s", page)
		}
		r.CheckMetrics()
		for line := range strings.Lines(r.Output()) {
			if !json.Valid([]byte(line)) {
				t.Errorf("not JSON: %s", line)
			}
		}
	})
}

func TestSocketIsPrivateAndSurvivesBadClients(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	Check(t, os.Chmod(s.Dir, 0o755), tablegen.Write(s.Dir+"/table.txt", tablegen.Generate(1, 30_000, 0)))
	r := s.Start(dataplane.XDP, "socket_group = \"4242\"\n[[route_file]]\npath = \"table.txt\"\nvia = [\"198.18.2.2\"]")
	for gid, allowed := range map[uint32]bool{4242: true, 4243: false} {
		cmd := exec.Command(Binary, "status", "--socket", string(r.API))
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
		Check(t, err)
		defer conn.Close()
		_, _ = io.WriteString(conn, request)
	}
	Transfer(t, s.Hosts[1], s.Hosts[2], Far[0], 16<<20)
	Check(t, os.WriteFile(s.Dir+"/one.txt", []byte("198.19.0.0/16 198.18.2.2"), 0o600))
	r.CLI("route", "load", s.Dir+"/one.txt")
	_, err := api.Call[api.Result](t.Context(), r.API, http.MethodPost, "/routes", strings.NewReader(strings.Repeat("[", 4<<20)))
	if r.CLI("route", "verify"); err == nil || r.RouteTo("203.0.113.1") != nil {
		t.Errorf("a bad request took effect: %v", err)
	}
	Check(t, r.Stop())
}

func TestSystemdIsTold(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	systemd, err := net.ListenPacket("unixgram", s.Dir+"/notify")
	Check(t, err, os.WriteFile(s.Dir+"/c.toml", []byte(s.Config(dataplane.XDP, "socket = \"c.sock\"")), 0o600))
	defer systemd.Close()
	process, err := s.R.Start("env", "NOTIFY_SOCKET="+s.Dir+"/notify", "WATCHDOG_USEC=200000", Binary, "run", "-c", s.Dir+"/c.toml")
	Check(t, err, systemd.SetDeadline(time.Now().Add(Patience)))
	for _, want := range []string{"READY=1", "WATCHDOG=1", "STOPPING=1"} {
		if want == "STOPPING=1" {
			process.Signal(syscall.SIGTERM)
		}
		for message, n := make([]byte, 100), 0; string(message[:n]) != want; {
			n, _, err = systemd.ReadFrom(message)
			Check(t, err)
		}
	}
	Check(t, process.Wait())
}
