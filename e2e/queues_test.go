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

// socketTables returns the bytes that the kernel has in all sockets' records of their frames.
func socketTables(t *testing.T) (bytes int) {
	text, err := os.ReadFile("/proc/vmallocinfo")
	check(t, err)
	for line := range strings.Lines(string(text)) {
		if strings.Contains(line, "xp_create_and_assign_umem") {
			size, err := strconv.Atoi(strings.Fields(line)[1])
			check(t, err)
			bytes += size
		}
	}
	return bytes
}

// This runs alone, because it measures the whole kernel.
func TestManyQueuesTakeLittleKernelMemory(t *testing.T) {
	s := newStar(t, lab.End{Queues: 64}, lab.End{Queues: 64}, lab.End{})
	r, sinks := s.start(dataplane.XDP, ""), []*sink{2: newSink(t, s.hosts[2]), 3: newSink(t, s.hosts[3])}
	used := socketTables(t) >> 20
	t.Logf("the sockets' tables take %d MiB", used)
	if used == 0 || used >= 512 {
		t.Error("want some, and under 512 MiB")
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
