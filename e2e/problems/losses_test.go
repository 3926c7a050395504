package problems

import (
	"fmt"
	"net"
	"syscall"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/traffic/recent"
)

const (
	oneCPU     = "dataplane.cpus = [0]"
	smallTable = "flows.capacity = 20"
	serviceAt  = "198.18.100.1:9000"
	oneService = `service = [{ address = "` + serviceAt + `", backends = ["198.18.2.2:8080"]`
	tcpService = oneService + `, check.interval = "200ms" }]`
	udpService = oneService + `, protocol = "udp" }]`
)

var lossTroubles = []trouble{
	{"port-trouble:p1", steps(oneQueueOfFour, burst(3000)), cures{
		"give it more queues": steps(queues(4), servesFour, losesNothing(burst(3000)),
			lingers(recent.Memory, "port-trouble:p1")),
	}},
	{"port-trouble:p1 port-trouble:p2", steps(onStar(dataplane.NFQueue, oneCPU), burst(5000)), cures{
		"name more CPUs in dataplane.cpus, and restart": steps(rewrite("[0]", "[0, 1]"), restart,
			losesNothing(burst(5000))),
	}},
	{"table-full:flows", steps(onStar(dataplane.NFQueue, smallTable+"\n"+udpService), has("", ""), connect(100)), cures{
		"raise flows.capacity and restart": steps(rewrite("= 20", "= 2000"), restart, has("", ""), connect(100)),
	}},
	{"service-down:" + serviceAt, onStar(dataplane.NFQueue, tcpService), cures{
		"start a backend": startBackend, "take the service out": unset(tcpService),
	}},
}

// oneQueueOfFour starts a router whose first port receives on one queue, and could have four.
func oneQueueOfFour(s *scene) {
	s.star = NewStar(s.t, lab.End{Queues: 4}, lab.End{})
	s.node = s.star.R
	queues(1)(s)
	s.r = s.star.Start(dataplane.XDP, "dataplane.shortcut = false")
}

// queues changes those of the first link. With XDP, a veth must have as many as its peer sends on.
func queues(count int) step {
	return func(s *scene) {
		sendOn := func(count int) { labtest.Run(s.t, s.star.Hosts[1], "ethtool", "-L", "eth0", "tx", fmt.Sprint(count)) }
		sendOn(1)
		sh(fmt.Sprint("ethtool -L p1 rx ", count))(s)
		sendOn(count)
	}
}

func servesFour(s *scene) {
	Eventually(s.t, func() error { return Expect(len(s.r.Port("p1").Queues) == 4, "%+v", s.r.Port("p1")) })
}

// burst sends so many datagrams, to 100 addresses, while the router is paused.
func burst(count int) step {
	const flows = 100
	return func(s *scene) {
		Reaches(s.t, s.star.Hosts[1], Far[0])
		s.r.Signal(syscall.SIGSTOP)
		defer s.r.Signal(syscall.SIGCONT)
		for n := range flows {
			Send(s.t, UDPSocket(s.t, s.star.Hosts[1], 0), fmt.Sprint("198.19.0.", n), count/flows, 8)
		}
	}
}

func losesNothing(traffic step) step {
	return func(s *scene) {
		before := s.r.Counters().Drops["rx_overrun"]
		traffic(s)
		lost := s.r.Counters().Drops["rx_overrun"] - before
		Check(s.t, Expect(lost == 0, "%d packets were lost", lost))
	}
}

// connect opens so many flows to the service, and waits until each has got an entry or been refused one.
func connect(count int) step {
	return func(s *scene) {
		for range count {
			Send(s.t, UDPSocket(s.t, s.star.Hosts[1], 0), "198.18.100.1", 1, 8)
		}
		Eventually(s.t, func() error {
			flows := Get[api.Flows](s.r, "/flows")
			return Expect(flows.Created+flows.Refused >= uint64(count), "%+v", flows)
		})
	}
}

func startBackend(s *scene) {
	listener := listen(s, s.star.Hosts[2], ":8080")
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = conn.Close()
		}
	}()
}

// listen returns a TCP listener, which undo closes.
func listen(s *scene, node *lab.Node, address string) (listener net.Listener) {
	Check(s.t, node.Do(func() (err error) {
		listener, err = net.Listen("tcp4", address)
		return err
	}))
	s.undo = func() { _ = listener.Close() }
	s.t.Cleanup(s.undo)
	return listener
}
