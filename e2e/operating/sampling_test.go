package operating

import (
	"encoding/csv"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

// listensOn waits until something in a node has a UDP port.
func listensOn(t *testing.T, n *lab.Node, port int) {
	t.Helper()
	Eventually(t, func() error {
		return Expect(labtest.Run(t, n, "ss", "-Hlun", fmt.Sprint("sport = :", port)) != "", "nothing listens on port %d", port)
	})
}

// startPmacct runs one of its collectors. The result stops that, and returns the packets and bytes to each destination.
func startPmacct(s *Star, t *testing.T, daemon string, port int) func() map[string][2]float64 {
	path := filepath.Join(s.Dir, daemon)
	Check(t, os.WriteFile(path+".conf", fmt.Appendf(nil, "%[1]s_ip: 127.0.0.1\n%[1]s_port: %[2]d\n%[1]s_renormalize: true\nplugins: print\n"+
		"aggregate: dst_host\nprint_output: csv\nprint_output_file: %[3]s.csv\nprint_output_file_append: true\nprint_refresh_time: 1\n",
		daemon, port, path), 0o600))
	p, err := s.R.Start(labtest.Program(t, daemon), "-f", path+".conf")
	Check(t, err)
	t.Cleanup(func() {
		p.Signal(syscall.SIGINT) // so that it ends its plugin
		_ = p.Wait()
	})
	listensOn(t, s.R, port)
	return func() map[string][2]float64 {
		text, _ := os.ReadFile(path + ".csv")
		return totalsOf(string(text))
	}
}

// totalsOf adds up lines that have a destination, packets and bytes.
func totalsOf(text string) map[string][2]float64 {
	totals, reader := map[string][2]float64{}, csv.NewReader(strings.NewReader(strings.ReplaceAll(text, " ", "")))
	reader.FieldsPerRecord = -1
	rows, _ := reader.ReadAll()
	for _, row := range slices.DeleteFunc(rows, func(row []string) bool { return len(row) != 3 }) {
		packets, _ := strconv.ParseFloat(row[1], 64)
		bytes, _ := strconv.ParseFloat(row[2], 64)
		totals[row[0]] = [2]float64{totals[row[0]][0] + packets, totals[row[0]][1] + bytes}
	}
	return totals
}

func TestCollectorsCountTheTraffic(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		const rate, each, payload, blackholed = 8, 4000, 200, "198.19.9.9"
		f := NewFork(t)
		flows := filepath.Join(f.Dir, "flows")
		Check(t, os.Mkdir(flows, 0o700))
		nfcapd, err := f.R.Start(labtest.Program(t, "nfcapd"), "-b", "127.0.0.1", "-p", "4740", "-w", flows)
		Check(t, err)
		listensOn(t, f.R, 4740)
		sfacctd, nfacctd := startPmacct(f.Star, t, "sfacctd", 6343), startPmacct(f.Star, t, "nfacctd", 4739)
		capture, err := f.R.Start(labtest.Program(t, "tcpdump"), "-Z", "root", "-U", "--immediate-mode", "-B", "16384", "-s", "1600",
			"-i", "lo", "-w", f.Dir+"/export.pcap", "udp port 6343 or udp port 4739")
		Check(t, err)
		Eventually(t, func() error { return Expect(strings.Contains(capture.Output(), "listening"), "%s", capture.Output()) })

		r := f.Start(mode, f.Embed(GoBGPGlobal(64500, 1)+GoBGPNeighbor("2001:db8:2::2", 64502, ""))+fmt.Sprintf(`
sampling = { rate = %d, sflow = ["127.0.0.1:6343"], ipfix = ["127.0.0.1:4739", "127.0.0.1:4740", "127.0.0.1:9"] }
[[route]]
prefix = "198.19.9.0/24"
type = "blackhole"`, rate))
		peers.StartBIRD(t, f.Hosts[2], strings.ReplaceAll(BirdSpeaker(2, 64502, "neighbor 2001:db8:2::1 as 64500", "extended next hop;", ""),
			"export where source = RTS_STATIC", "export filter { if source != RTS_STATIC then reject; bgp_path.prepend(64999); accept; }"))
		f.GoesTo("198.19.1.7", 2)
		f.GoesTo("2001:db8:f1::7", 2)
		shortcut := r.Counters().Events["shortcut"]
		for round := 0; round < each/100; round++ {
			before := f.Sinks[2].Count.Load()
			for _, to := range []string{FarV4, blackholed, FarV6} {
				Send(t, f.Flows[round%len(f.Flows)], to, 100, payload)
			}
			f.Sinks[2].Await(t, int(before)+200)
		}
		if took := r.Counters().Events["shortcut"] - shortcut; mode == ViaShortcut && took < 2*each {
			t.Errorf("only %d packets took the shortcut", took)
		}
		r.AwaitProblem(`collector 127.0.0.1:9: connection refused`)
		Check(t, r.Stop()) // which sends what is pending

		// The error is that of 500 samples, six times over.
		matches := func(name string, totals map[string][2]float64) error {
			for to, size := range map[string]float64{FarV4: payload + 28, blackholed: payload + 28, FarV6: payload + 48} {
				packets, bytes := totals[to][0], totals[to][1]
				if math.Abs(packets/each-1) > 6/math.Sqrt(each/rate) || bytes/packets < size || bytes/packets > size+18 {
					return fmt.Errorf("%s counts %v to %s, want about %d packets of %v bytes", name, totals[to], to, each, size)
				}
			}
			return nil
		}
		Eventually(t, func() error { return matches("sfacctd", sfacctd()) })
		Eventually(t, func() error { return matches("nfacctd", nfacctd()) })
		_, _ = nfcapd.Stop(), capture.Stop()
		Check(t, matches("nfdump", totalsOf(labtest.Run(t, f.R, "nfdump", "-R", flows, "-q", "-N", "-6", "-o", "fmt:%da,%pkt,%byt"))))
		checkDecoded(t, f.Star, rate)
	})
}

// checkDecoded reads what was exported with tshark.
func checkDecoded(t *testing.T, s *Star, rate int) {
	out, err := s.R.Link("p2")
	Check(t, err)
	decoded := labtest.Run(t, s.R, "tshark", "-n", "-r", s.Dir+"/export.pcap", "-V", "-O", "sflow,cflow", "-d", "udp.port==4739,cflow")
	for _, want := range []string{
		fmt.Sprintf("Sampling rate: 1 out of %d packets", rate), fmt.Sprint("Output interface value: ", out.Index),
		"Next hop: 2001:db8:2::2", "Next hop destination mask: 48", "AS Router: 64500", "AS Destination: 64999", "Output interface value: 269",
		"Generic interface counters", fmt.Sprint("Sampling interval: ", rate), "DstAS: 64999", fmt.Sprint("OutputInt: ", out.Index),
		"NextHop: 2001:db8:2::2", "DstMask: 24", "Drop",
	} {
		if !strings.Contains(decoded, want) {
			t.Errorf("tshark does not say %q", want)
		}
	}
	if strings.Contains(decoded, "Malformed") || strings.Contains(decoded, "Unexpected flow sequence") {
		t.Error("tshark finds a fault")
	}
}

// These are the manual's three commands.
func TestFromAFloodToItsSource(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
		r := s.Start(mode, "")
		NewSink(t, s.Hosts[2])
		Steady(t, s.Hosts[3], Far[0], 50)
		Steady(t, s.Hosts[1], Far[0], 1000)
		largest := func(by string) (first api.Talker) {
			if all := Show[api.Talkers](r, "show", "talkers", "--by", by).Talkers; len(all) > 0 {
				return all[0]
			}
			return first
		}
		Eventually(t, func() error {
			first := largest("source")
			return Expect(first.Name == "198.18.1.2" && first.Other == Far[0] && first.PacketsPerSecond > 100 && first.PacketsPerSecond < 1500, "%+v", first)
		})
		for by, want := range map[string]string{"destination": Far[0], "prefix": "198.18.1.0/24", "port": "p1 udp/9000", "interface": "p1"} {
			if got := largest(by); got.Name != want {
				t.Errorf("by %s: got %+v, want %s", by, got, want)
			}
		}
		t.Log(r.CLI("show", "talkers"), r.CLI("show", "talkers", "--by", "mac"))
		r.CLI("route", "add", Far[0]+"/32", "blackhole")
		Eventually(t, func() error { return Expect(largest("source").DroppedPerSecond > 0, "no drop is sampled") })
		_, err := r.Try("show", "talkers", "--by", "colour")
		WantError(t, err, "colour", "mac")
	})
}

func TestFastNetMonSeesAFlood(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	Check(t, os.WriteFile(s.Dir+"/networks", []byte("198.18.2.0/24\n"), 0o600), os.WriteFile(s.Dir+"/fastnetmon.conf", fmt.Appendf(nil, `
disable_usage_report = on
enable_api = off
sflow = on
sflow_host = 127.0.0.1
sflow_port = 6343
enable_ban = on
ban_for_pps = on
threshold_pps = 100
average_calculation_time = 1
monitor_local_ip_addresses = off
networks_list_path = %[1]s/networks
cli_stats_file_path = %[1]s/stats
cli_stats_ipv6_file_path = %[1]s/stats6
notify_script_path = /bin/true
`, s.Dir), 0o600))
	// It writes each attack's details to a fixed folder, which a mount of its own hides.
	monitor, err := s.R.Start("unshare", "--mount", "sh", "-ec", `mount -t tmpfs none /var/log; exec "$@"`, "-", labtest.Program(t, "fastnetmon"),
		"--configuration_file", s.Dir+"/fastnetmon.conf", "--log_to_console", "--disable_pid_logic")
	Check(t, err)
	s.Start(dataplane.XDP, `sampling = { rate = 10, sflow = ["127.0.0.1:6343"] }`)
	NewSink(t, s.Hosts[2])
	Steady(t, s.Hosts[1], Far[0], 1000)
	labtest.Eventually(t, Patience+10*time.Second, func() error {
		return Expect(strings.Contains(monitor.Output(), "Attack with direction: incoming IP: "+Far[0]), "FastNetMon says:\n%s", monitor.Output())
	})
}
