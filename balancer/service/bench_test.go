package service

import (
	"fmt"
	"os"
	"runtime/debug"
	"testing"
	"time"
)

func residentBytes(b *testing.B) int {
	debug.FreeOSMemory()
	var size, resident int
	statm, err := os.ReadFile("/proc/self/statm")
	if err == nil {
		_, err = fmt.Sscan(string(statm), &size, &resident)
	}
	if err != nil {
		b.Fatal(err)
	}
	return resident * os.Getpagesize()
}

// BenchmarkMillionFlows fills a table, reports how much the process has grown,
// and times a sweep of it.
func BenchmarkMillionFlows(b *testing.B) {
	const flows = 1_000_000
	before := residentBytes(b)
	balancer := newBalancer(b, flows, Service{Address: vip, UDP: true, Backends: web.Backends})
	for n := range flows {
		balancer.send(segment{from: client(n), to: vip, udp: true})
	}
	grown, now := residentBytes(b)-before, time.Duration(0)
	for b.Loop() {
		now += time.Second
		balancer.Advance(now, Policy{IdleTimeout: 1000 * time.Hour, Sweep: time.Second, HighWater: 1})
	}
	if used := balancer.Stats().Used; used != flows {
		b.Fatalf("the table holds %d flows", used)
	}
	b.ReportMetric(float64(grown)/flows, "resident-B/flow")
}
