package host

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ti-mo/conntrack"

	"carom/bench/forward"
	"carom/bench/gen"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/tables/tablegen"
)

// masquerading is a stateful firewall with NAT, between two ports.
func masquerading(inside, outside string) string {
	return fmt.Sprintf(`table inet gateway {
		chain forward { type filter hook forward priority 0; policy drop; ct state established,related accept; iifname %q accept; }
		chain out { type nat hook postrouting priority 100; oifname %q masquerade; }
	}`, inside, outside)
}

// reportRatio reports the medians of Carom's and Linux's rates, and of their ratios in each round.
func reportRatio(b *testing.B, unit string, carom, linux []float64) {
	median := func(all []float64) float64 { return slices.Sorted(slices.Values(all))[len(all)/2] }
	var ratios []float64
	for i := range carom {
		ratios = append(ratios, carom[i]/linux[i])
	}
	b.ReportMetric(median(carom), "carom-"+unit)
	b.ReportMetric(median(linux), "linux-"+unit)
	b.ReportMetric(median(ratios), "ratio")
}

// markAnswered tells connection tracking that every connection has had a reply, since the sink sends none.
func markAnswered(b *testing.B, n *lab.Node) {
	Check(b, n.Do(func() error {
		conn, err := conntrack.Dial(nil)
		if err != nil {
			return err
		}
		defer conn.Close()
		flows, err := conn.Dump(nil)
		for i := 0; i < len(flows) && err == nil; i++ {
			status := flows[i].Status | conntrack.StatusSeenReply | conntrack.StatusAssured
			err = conn.Update(conntrack.Flow{TupleOrig: flows[i].TupleOrig, Status: status, Timeout: 120})
			if errors.Is(err, syscall.ENOENT) { // it has timed out meanwhile
				err = nil
			}
		}
		return err
	}))
}

// BenchmarkNATPackets sends the packets of 100,000 UDP connections through the same rules, with Carom and without, in turns.
func BenchmarkNATPackets(b *testing.B) {
	const connections, rounds = 100_000, 7
	labtest.New(b) // skips without privileges
	table, file := []netip.Prefix{netip.MustParsePrefix("198.19.0.0/16")}, filepath.Join(b.TempDir(), "table.txt")
	Check(b, tablegen.Write(file, table))
	var rigs [2]*forward.Rig
	for i := range rigs {
		rig, err := forward.NewRig(table, file)
		Check(b, err)
		b.Cleanup(rig.Close)
		labtest.Run(b, rig.Router, "nft", masquerading(forward.In, forward.Out))
		rigs[i] = rig
	}
	IP(b, rigs[0].Router, "route add default via 198.18.2.2")
	Check(b, rigs[0].Router.Sysctl("net/ipv4/ip_forward", "1"), rigs[0].Router.Sysctl("net/ipv6/conf/all/forwarding", "1"))
	r := StartRouter(b, rigs[0].Router, Accelerating+"\n"+rigs[0].Config(""))
	Check(b, forward.Linux.Start(b.Context(), rigs[1]))
	load := gen.Load{Destinations: tablegen.Probes(1, table, 1000), Flows: connections, Sizes: []int{64}, Duration: time.Second}
	send := func(rig *forward.Rig) float64 {
		trial, err := rig.Send(b.Context(), load)
		Check(b, err)
		return float64(trial.Received) / trial.Seconds / 1e6
	}
	for _, rig := range rigs {
		for range 4 {
			send(rig)
		}
		markAnswered(b, rig.Router)
	}
	start := time.Now()
	labtest.Eventually(b, 2*time.Minute, func() error {
		send(rigs[0])
		count := Get[api.Connections](r, "/connections").Count
		return Expect(count > connections*98/100, "Carom has %d connections", count)
	})
	taken := time.Since(start)
	var carom, linux []float64
	for b.Loop() {
		for range rounds {
			carom, linux = append(carom, send(rigs[0])), append(linux, send(rigs[1]))
		}
	}
	reportRatio(b, "Mpps", carom, linux)
	b.ReportMetric(taken.Seconds(), "s-to-take-over")
}

// BenchmarkNATConnections opens TCP connections, each for one short request, with Carom and without, in turns.
func BenchmarkNATConnections(b *testing.B) {
	const rounds, clients, turn = 7, 8, 500 * time.Millisecond
	var gateways [2]*Star
	for i := range gateways {
		s := NewLine(b)
		s.SetForwarding("1")
		s.Nft(masquerading("p1", "p2"))
		s.Config(ViaShortcut, "")
		var listener net.Listener
		Check(b, s.Hosts[2].Do(func() (err error) { listener, err = net.Listen("tcp", ":9000"); return err }))
		b.Cleanup(func() { _ = listener.Close() })
		for range clients {
			go answerOnce(listener)
		}
		gateways[i] = s
	}
	gateways[0].Start(ViaShortcut, Accelerating)
	open := func(s *Star) float64 {
		var count atomic.Int64
		var all sync.WaitGroup
		start := time.Now()
		for range clients {
			all.Go(func() {
				_ = s.Hosts[1].Do(func() error {
					for time.Since(start) < turn && askOnce("198.18.2.2:9000") {
						count.Add(1)
					}
					return nil
				})
			})
		}
		all.Wait()
		return float64(count.Load()) / time.Since(start).Seconds()
	}
	var carom, linux []float64
	for b.Loop() {
		for range rounds {
			carom, linux = append(carom, open(gateways[0])), append(linux, open(gateways[1]))
		}
	}
	reportRatio(b, "connections/s", carom, linux)
}

func answerOnce(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		message := make([]byte, 8)
		_, _ = conn.Read(message)
		_, _ = conn.Write(message)
		_ = conn.Close()
	}
}

func askOnce(server string) bool {
	conn, err := net.DialTimeout("tcp", server, time.Second)
	if err != nil {
		return false
	}
	defer conn.Close()
	answered := Carries(conn, conn, time.Second)
	_, _ = conn.Read(make([]byte, 1)) // the server closes first, so that this host does not run out of ports
	return answered
}
