package ports

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
)

func TestEveryQueueAndWorker(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{Queues: 4}, lab.End{Queues: 1}, lab.End{Queues: 3})
		r := s.Start(mode, "dataplane.cpus = [0, 1]")
		sinks, want := []*Sink{nil, NewSink(t, s.Hosts[1]), NewSink(t, s.Hosts[2]), NewSink(t, s.Hosts[3])}, make([]int, 4)
		for from := 1; from <= 3; from++ {
			for to := 1; to <= 3; to++ {
				if addr := fmt.Sprintf("198.18.%d.2", to); from != to {
					Reaches(t, s.Hosts[from], addr)
					for range 256 {
						Send(t, UDPSocket(t, s.Hosts[from], 0), addr, 1, 8)
						if want[to]++; want[to]%64 == 0 {
							sinks[to].Await(t, want[to])
						}
					}
				}
			}
		}
		if mode != dataplane.XDP {
			return
		}
		queues := Show[[]api.Interface](r, "show", "interfaces")[0].Queues
		for _, q := range queues {
			if q.RxPackets == 0 || len(queues) != 4 {
				t.Errorf("queues: %+v", queues)
			}
		}
		// More transfers than there are frames move frames between the workers.
		Transfer(t, s.Hosts[1], s.Hosts[2], Far[0], 64<<20)
	})
}

func TestBurstThenSilence(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		s.Start(mode, "")
		got := NewSink(t, s.Hosts[2])
		Reaches(t, s.Hosts[1], Far[0])
		burst := 1000
		if InOldGuest() {
			burst = 250 // there the sender can outrun the kernel, and fill the veth's ring of 256 before XDP runs
		}
		Send(t, UDPSocket(t, s.Hosts[1], 0), Far[0], burst, 18)
		got.Await(t, burst)
		if got.Reordered > 0 {
			t.Errorf("%d datagrams were reordered", got.Reordered)
		}
	})
}

// kernelMemory returns the KiB that the kernel has taken for itself, and cannot give up.
func kernelMemory(t *testing.T) (total int) {
	text, err := os.ReadFile("/proc/meminfo")
	Check(t, err)
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); fields[0] == "SUnreclaim:" || fields[0] == "VmallocUsed:" {
			size, err := strconv.Atoi(fields[1])
			Check(t, err)
			total += size
		}
	}
	return total
}

// This runs alone, because it measures the whole kernel.
func TestManyQueuesTakeLittleKernelMemory(t *testing.T) {
	s := NewStar(t, lab.End{Queues: 64}, lab.End{Queues: 64}, lab.End{})
	before := kernelMemory(t)
	r, sinks := s.Start(dataplane.XDP, ""), []*Sink{2: NewSink(t, s.Hosts[2]), 3: NewSink(t, s.Hosts[3])}
	used := (kernelMemory(t) - before) >> 10
	t.Logf("the kernel has taken %d MiB", used)
	if used >= 512 {
		t.Error("want under 512 MiB")
	}
	// The last port has a queue in only one of the pools.
	for to := 2; to <= 3; to++ {
		addr := fmt.Sprintf("198.18.%d.2", to)
		Reaches(t, s.Hosts[1], addr)
		for range 512 {
			Send(t, UDPSocket(t, s.Hosts[1], 0), addr, 1, 100)
		}
		sinks[to].Await(t, 512)
	}
	r.Settled()
}
