package e2e

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/internal/lab"
)

// kernelMemory returns the KiB that the kernel has taken for itself, and cannot give up.
func kernelMemory(t *testing.T) (total int) {
	text, err := os.ReadFile("/proc/meminfo")
	check(t, err)
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); fields[0] == "SUnreclaim:" || fields[0] == "VmallocUsed:" {
			size, err := strconv.Atoi(fields[1])
			check(t, err)
			total += size
		}
	}
	return total
}

// This runs alone, because it measures the whole kernel.
func TestManyQueuesTakeLittleKernelMemory(t *testing.T) {
	s := newStar(t, lab.End{Queues: 64}, lab.End{Queues: 64}, lab.End{})
	before := kernelMemory(t)
	r, sinks := s.start(dataplane.XDP, ""), []*sink{2: newSink(t, s.hosts[2]), 3: newSink(t, s.hosts[3])}
	used := (kernelMemory(t) - before) >> 10
	t.Logf("the kernel has taken %d MiB", used)
	if used >= 512 {
		t.Error("want under 512 MiB")
	}
	// The last port has a queue in only one of the pools.
	for to := 2; to <= 3; to++ {
		addr := fmt.Sprintf("198.18.%d.2", to)
		reaches(t, s.hosts[1], addr)
		for range 512 {
			send(t, udpSocket(t, s.hosts[1], 0), addr, 1, 100)
		}
		sinks[to].await(t, 512)
	}
	r.settled()
}
