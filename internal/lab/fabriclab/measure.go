package fabriclab

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Demand is traffic from one router's host to another's.
type Demand struct {
	From, To int
	Rate     float64
}

// Measurement is what a traffic matrix did.
type Measurement struct {
	// Loads is the traffic on each of the topology's links, in the matrix's unit,
	// from the kernel's interface counters.
	Loads           []float64
	Sent, Delivered int
}

const (
	firstPort, ports = 20000, 40000
	// window bounds the packets under way, so that no queue overflows, not even
	// the 128 that a router holds for a host that it has yet to resolve.
	window = 100
)

// Measure sends a traffic matrix as about so many packets, each a flow of its own.
func (f *Fabric) Measure(ctx context.Context, matrix []Demand, packets int) (m Measurement, err error) {
	var delivered atomic.Int64
	sockets, total := map[int]*net.UDPConn{}, 0.0
	for _, d := range matrix {
		total += d.Rate
	}
	for i, s := range f.Sites {
		if s.Host == nil {
			continue
		}
		// One raw socket receives every port.
		var sink *net.IPConn
		err := s.Host.Do(func() (err error) {
			if sink, err = net.ListenIP("ip4:udp", &net.IPAddr{IP: s.HostAddr.AsSlice()}); err == nil {
				sockets[i], err = net.ListenUDP("udp4", nil)
			}
			return err
		})
		if err != nil {
			return m, err
		}
		defer sink.Close()
		defer sockets[i].Close()
		if raw, err := sink.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20) })
		}
		go func() {
			for buffer := make([]byte, 128); ; delivered.Add(1) {
				if _, _, err := sink.ReadFrom(buffer); err != nil {
					return
				}
			}
		}()
	}
	before, err := f.transmitted()
	if err != nil {
		return m, err
	}
	lost := 0
	await := func(backlog int) {
		for deadline := time.Now().Add(time.Second); m.Sent-lost-int(delivered.Load()) > backlog; time.Sleep(200 * time.Microsecond) {
			if time.Now().After(deadline) {
				lost = m.Sent - int(delivered.Load())
			}
		}
	}
	perUnit := float64(packets) / total
	for _, d := range matrix {
		for n := range int(math.Round(d.Rate * perUnit)) {
			if d.From == d.To { // traffic between a router's own hosts is not balanced
				break
			}
			if lost > 10*window || ctx.Err() != nil {
				return m, errors.Join(fmt.Errorf("%d of %d packets were lost", lost, m.Sent), ctx.Err())
			}
			if _, err := sockets[d.From].WriteToUDPAddrPort(nil, netip.AddrPortFrom(f.Sites[d.To].HostAddr, uint16(firstPort+n%ports))); err != nil {
				return m, err
			}
			m.Sent++
			await(window)
		}
	}
	await(0)
	after, err := f.transmitted()
	for i := range after {
		m.Loads = append(m.Loads, float64(after[i]-before[i])/perUnit)
	}
	m.Delivered = int(delivered.Load())
	return m, err
}

// transmitted reads the packet counter of each link.
func (f *Fabric) transmitted() ([]uint64, error) {
	counts := make([]uint64, len(f.Ports))
	for i, port := range f.Ports {
		link, err := f.Sites[f.Network.Links[i].From].Node.Link(port)
		if err != nil {
			return nil, err
		}
		counts[i] = link.Statistics.TxPackets
	}
	return counts, nil
}
