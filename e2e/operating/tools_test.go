package operating

import (
	"encoding/json"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"carom/bench/forward"
	"carom/bench/gen"
	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab/labtest"
	"carom/internal/tables/tablegen"
)

func TestGen(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	r := s.Start(dataplane.XDP, behindHost2)
	Reaches(t, s.Hosts[1], Far[0])
	Reaches(t, s.Hosts[1], Far[1])
	gateway := net.HardwareAddr(MACOf(t, s.R, "p1")).String()
	generate := func(args string) (result gen.Result) {
		out := labtest.Run(t, s.Hosts[1], Binary, strings.Fields("gen --json --tx eth0 --rate 2000 --count 600 --gateway "+gateway+" "+args)...)
		Check(t, json.Unmarshal([]byte(out), &result))
		return result
	}
	// A sink of its own, as on another machine, notices what a blackhole takes.
	listener, err := s.Hosts[2].Start(Binary, "gen", "--json", "--rx", "eth0", "--duration", "5m")
	Check(t, err)
	Eventually(t, func() error { return Expect(strings.Contains(listener.Output(), "listening"), "%s", listener.Output()) })
	r.CLI("route", "add", "198.19.0.0/18", "blackhole")
	capture := r.Background("capture", "-n", "600", "-i", "p1", "--port", "9")
	generate("--source 198.18.1.2 --destination 198.19.0.0/16 --size imix --flows 50")
	Check(t, os.WriteFile(s.Dir+"/sent.pcapng", capture(), 0o600))
	dropped := r.Counters().Drops["blackhole"]
	Eventually(t, func() error { // a ping that follows has flushed the path
		_, err := Ping(t, s.Hosts[1], Far[0])
		return err
	})
	Check(t, listener.Stop())
	var heard gen.Result
	_, text, _ := strings.Cut(listener.Output(), "\n")
	Check(t, json.Unmarshal([]byte(text), &heard))
	if dropped == 0 || heard.Received != 600-dropped || heard.Lost+600-heard.Sent != dropped || heard.Reordered != 0 || heard.Latency == nil {
		t.Errorf("%d dropped, and the sink says %+v", dropped, heard)
	}
	if replayed := generate("--pcap " + s.Dir + "/sent.pcapng"); replayed.Sent != 600 {
		t.Errorf("%+v", replayed)
	}
	Eventually(t, func() error { return Expect(r.Counters().Drops["blackhole"] == 2*dropped, "the replay differs") })
}

// Not parallel: these take both cores. They check that every figure is there, not its size.
func TestDemoAndBenchmarksRun(t *testing.T) {
	table := labtest.New(t).Dir + "/table.txt"
	Check(t, tablegen.Write(table, tablegen.Generate(1, 2000, 500)))
	run := func(command string, into any) {
		out, err := exec.CommandContext(t.Context(), Binary, strings.Fields(command+" --json --table "+table)...).Output()
		Check(t, err, json.Unmarshal(out, into))
	}
	var demo map[string]float64
	if run("demo --duration 100ms", &demo); demo["ipv4_pps"] == 0 || demo["ipv6_pps"] == 0 || demo["ipv4_prefixes"] != 2002 {
		t.Errorf("demo: %v", demo)
	}
	var results []forward.Result
	if run("bench forward --tables full --sizes imix --trial 30ms --rounds 1", &results); len(results) != 8 ||
		results[3].OverLinux != 1 || results[0].OverLinux != results[0].Rate/results[3].Rate {
		t.Errorf("bench forward: %+v", results)
	}
	var cases []struct {
		PPS    float64
		Stages map[string]float64 `json:"stage_ns"`
	}
	if run("bench pipeline --packets 300000 --rounds 1", &cases); len(cases) < 5 || cases[0].PPS == 0 || cases[0].Stages["lookup"] == 0 {
		t.Errorf("bench pipeline: %+v", cases)
	}
}

func TestDemoCleansUpAndExplains(t *testing.T) {
	t.Parallel()
	scratch := labtest.New(t).Dir
	Check(t, os.WriteFile(scratch+"/table.txt", []byte("5.0.0.0/8\n"), 0o600), os.Mkdir(scratch+"/tmp", 0o700))
	demo := exec.CommandContext(t.Context(), Binary, "demo", "router", "--duration", "1m", "--table", scratch+"/table.txt")
	demo.Env = append(os.Environ(), "TMPDIR="+scratch+"/tmp")
	stderr, err := demo.StderrPipe()
	Check(t, err, demo.Start())
	for said, buffer := "", make([]byte, 200); !strings.Contains(said, "Sending"); {
		n, err := stderr.Read(buffer)
		Check(t, err)
		said += string(buffer[:n])
	}
	Check(t, demo.Process.Signal(os.Interrupt))
	WantError(t, demo.Wait(), "exit status 1")
	if left, _ := os.ReadDir(scratch + "/tmp"); len(left) > 0 || exec.Command(labtest.Program(t, "pgrep"), "-f", scratch+"/tmp").Run() == nil {
		t.Errorf("a router or files were left: %v", left)
	}
	nobody := exec.Command(Binary, "demo")
	nobody.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	if out, err := nobody.CombinedOutput(); err == nil || !strings.Contains(string(out), "needs root") {
		t.Errorf("%v: %s", err, out)
	}
}
