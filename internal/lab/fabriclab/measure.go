package fabriclab

import (
	"container/heap"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Demand is traffic from one router's host to another's.
type Demand struct {
	From, To int
	Rate     float64
}

// Traffic says how a matrix is sent.
type Traffic struct {
	// Packets is about how many, each a flow of its own.
	Packets int
	// Size is that of each IP packet. 0 is the least.
	Size int
	// Rate, unless 0, bounds the bits a second of all hosts together.
	Rate float64
	IPv6 bool
	// Idle, unless 0, is how long the links are watched afterwards. What they carry then is the
	// routers' own talk, and is taken off the loads.
	Idle time.Duration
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

// Measure sends a traffic matrix as about so many small IPv4 packets.
func (f *Fabric) Measure(ctx context.Context, matrix []Demand, packets int) (Measurement, error) {
	return f.Send(ctx, matrix, Traffic{Packets: packets})
}

// Send sends a traffic matrix, with all its pairs taking turns.
func (f *Fabric) Send(ctx context.Context, matrix []Demand, t Traffic) (m Measurement, err error) {
	total := 0.0
	for _, d := range matrix {
		if d.Rate > 0 && (f.Sites[d.From].Host == nil || f.Sites[d.To].Host == nil) {
			return m, fmt.Errorf("%s cannot send to %s: a router without demands has no host", f.Sites[d.From].Name, f.Sites[d.To].Name)
		}
		total += d.Rate
	}
	perUnit := float64(t.Packets) / total
	hosts, err := f.openHosts(t.IPv6)
	defer hosts.close()
	if err != nil {
		return m, err
	}
	before, err := f.Transmitted()
	if err != nil {
		return m, err
	}
	began := time.Now()
	m.Sent, err = hosts.send(ctx, scheduleOf(matrix, perUnit), t)
	m.Delivered = int(hosts.delivered.Load())
	if err != nil {
		return m, err
	}
	after, err := f.Transmitted()
	if err != nil {
		return m, err
	}
	seconds := time.Since(began).Seconds()
	idle, err := f.packetRates(after, t.Idle)
	for i := range idle {
		packets := float64(after[i].Packets-before[i].Packets) - idle[i]*seconds
		m.Loads = append(m.Loads, max(packets, 0)/perUnit)
	}
	return m, err
}

// packetRates waits, and returns each link's packets a second since some counts were just read.
func (f *Fabric) packetRates(before []Count, wait time.Duration) ([]float64, error) {
	rates, began := make([]float64, len(before)), time.Now()
	if wait == 0 {
		return rates, nil
	}
	time.Sleep(wait)
	after, err := f.Transmitted()
	for i := range after {
		rates[i] = float64(after[i].Packets-before[i].Packets) / time.Since(began).Seconds()
	}
	return rates, err
}

// stream is the packets of one pair.
type stream struct{ from, to, sent, packets int }

// schedule is a heap of the streams, with the one that is furthest behind on top.
type schedule []stream

func (s stream) due() float64         { return (float64(s.sent) + 0.5) / float64(s.packets) }
func (s schedule) Len() int           { return len(s) }
func (s schedule) Less(i, j int) bool { return s[i].due() < s[j].due() }
func (s schedule) Swap(i, j int)      { s[i], s[j] = s[j], s[i] }
func (s *schedule) Push(x any)        { *s = append(*s, x.(stream)) }
func (s *schedule) Pop() any          { *s = (*s)[:len(*s)-1]; return nil }

func scheduleOf(matrix []Demand, perUnit float64) (s schedule) {
	for _, d := range matrix {
		// Traffic between a router's own hosts is not balanced.
		if packets := int(math.Round(d.Rate * perUnit)); d.From != d.To && packets > 0 {
			heap.Push(&s, stream{from: d.From, to: d.To, packets: packets})
		}
	}
	return s
}

// hosts has each host's sockets, by site. Flows differ in their source ports, which takes a raw socket.
// If they went to closed ports instead, the hosts' ICMP errors would load the links too.
type hosts struct {
	senders   map[int]*net.IPConn
	sinks     map[int]*net.UDPConn
	delivered atomic.Int64
}

func (f *Fabric) openHosts(ipv6 bool) (*hosts, error) {
	h := &hosts{senders: map[int]*net.IPConn{}, sinks: map[int]*net.UDPConn{}}
	for i, s := range f.Sites {
		if s.Host == nil {
			continue
		}
		addr := s.HostAddr
		if ipv6 {
			addr = s.HostAddr6
		}
		if err := s.Host.Do(func() error { return h.open(i, addr) }); err != nil {
			return h, err
		}
	}
	return h, nil
}

func (h *hosts) open(site int, addr netip.Addr) error {
	sink, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
	if err != nil {
		return err
	}
	h.sinks[site] = sink
	go h.count(sink)
	sender, err := net.ListenIP("ip:udp", &net.IPAddr{IP: addr.AsSlice()})
	if err != nil {
		return err
	}
	h.senders[site] = sender
	if addr.Is6() { // which needs the checksum
		const checksumOffset = 6
		err = setOption(sender, unix.IPPROTO_IPV6, unix.IPV6_CHECKSUM, checksumOffset)
	}
	return errors.Join(err, setOption(sink, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20))
}

func setOption(conn syscall.Conn, level, option, value int) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	failure := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, value) })
	return errors.Join(failure, err)
}

func (h *hosts) count(sink *net.UDPConn) {
	for buffer := make([]byte, 1); ; h.delivered.Add(1) {
		if _, err := sink.Read(buffer); err != nil {
			return
		}
	}
}

func (h *hosts) close() {
	for _, sink := range h.sinks {
		_ = sink.Close()
	}
	for _, sender := range h.senders {
		_ = sender.Close()
	}
}

// sendOne fills in the UDP header of a stream's next datagram, and sends it.
func (h *hosts) sendOne(s *stream, datagram []byte) error {
	to := h.sinks[s.to].LocalAddr().(*net.UDPAddr)
	binary.BigEndian.PutUint16(datagram, uint16(firstPort+s.sent%ports))
	binary.BigEndian.PutUint16(datagram[2:], uint16(to.Port))
	binary.BigEndian.PutUint16(datagram[4:], uint16(len(datagram)))
	_, err := h.senders[s.from].WriteToIP(datagram, &net.IPAddr{IP: to.IP})
	return err
}

func (h *hosts) send(ctx context.Context, streams schedule, t Traffic) (sent int, _ error) {
	const udpHeader = 8
	ipHeader := 20
	if t.IPv6 {
		ipHeader = 40
	}
	datagram, began, lost := make([]byte, max(udpHeader, t.Size-ipHeader)), time.Now(), 0
	await := func(backlog int) {
		for deadline := time.Now().Add(time.Second); sent-lost-int(h.delivered.Load()) > backlog; time.Sleep(200 * time.Microsecond) {
			if time.Now().After(deadline) {
				lost = sent - int(h.delivered.Load())
			}
		}
	}
	for len(streams) > 0 {
		// A long run outlasts the losses of a failure, but none goes on when most are lost.
		if lost > max(10*window, sent/2) || ctx.Err() != nil {
			return sent, errors.Join(fmt.Errorf("%d of %d packets were lost", lost, sent), ctx.Err())
		}
		s := &streams[0]
		if err := h.sendOne(s, datagram); err != nil {
			return sent, err
		}
		sent++
		s.sent++
		if s.sent == s.packets {
			heap.Pop(&streams)
		} else {
			heap.Fix(&streams, 0)
		}
		await(window)
		if t.Rate > 0 {
			seconds := 8 * float64(sent) * float64(ipHeader+len(datagram)) / t.Rate
			time.Sleep(time.Until(began.Add(time.Duration(seconds * float64(time.Second)))))
		}
	}
	await(0)
	return sent, nil
}

// Count is what a link has sent.
type Count struct{ Packets, Bytes uint64 }

// Transmitted reads the kernel's counters of each link.
func (f *Fabric) Transmitted() ([]Count, error) {
	counts := make([]Count, len(f.Ports))
	for i, port := range f.Ports {
		link, err := f.Sites[f.Network.Links[i].From].Node.Link(port)
		if err != nil {
			return nil, err
		}
		counts[i] = Count{link.Statistics.TxPackets, link.Statistics.TxBytes}
	}
	return counts, nil
}
