// Package daemon runs an AODV node on Linux's sockets and clock.
package daemon

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/wire"
	"carom/control/internal/kernel"
	"carom/internal/traffic/checksum"
)

const (
	sweepInterval = 250 * time.Millisecond // of the traffic that keeps routes alive
	slowInterval  = time.Second
	puntQueue     = 256
	maxHeldBytes  = 4 << 20
	maxPeers      = 4096
	icmpRate      = 100 // errors a second
)

// Settings can change while the daemon runs.
type Settings struct {
	Protocol   aodv.Config
	Interfaces []string
	// Position is a latitude and a longitude, or empty.
	Position []float64
	GPSD     string
}

// Options are fixed.
type Options struct {
	Self   netip.Addr
	Prefix netip.Prefix
	Log    *slog.Logger
	// MarkFile lets the next run know when this one ended.
	MarkFile string
	// SetRoute installs a host route, or removes it if ifindex is 0.
	SetRoute func(dest, nextHop netip.Addr, ifindex int)
}

// peer is where a neighbour was last heard.
type peer struct {
	port     *port
	mac      net.HardwareAddr
	heard    time.Time
	signal   float64
	signalAt time.Time
}

// Daemon is a live node.
type Daemon struct {
	Options
	self      wire.Addr
	started   time.Time
	tun       *tun
	icmp      int
	traffic   *hostTraffic
	forwarded forwardedTraffic
	punted    chan []byte
	host      atomic.Pointer[kernel.Host]
	changed   chan struct{} // the host has
	timer     *time.Timer
	ctx       context.Context
	cancel    context.CancelFunc
	tasks     sync.WaitGroup

	mu        sync.Mutex
	node      *aodv.Node
	settings  Settings
	ports     []*port
	peers     map[wire.Addr]*peer
	counters  counters
	heldBytes int
	icmpLeft  int
	fix       aodv.Motion
	fixAt     time.Time
	stopGPSD  context.CancelFunc
	notice    string // as last logged
}

// Open does all that can fail. The daemon is silent until Start.
func Open(o Options, s Settings, host *kernel.Host) (_ *Daemon, err error) {
	d := &Daemon{
		Options: o, self: wire.AddrOf(o.Self), started: time.Now(), icmp: -1, settings: s, punted: make(chan []byte, puntQueue),
		changed: make(chan struct{}, 1), timer: time.NewTimer(0), peers: map[wire.Addr]*peer{}, counters: newCounters(), icmpLeft: icmpRate,
	}
	d.ctx, d.cancel = context.WithCancel(context.Background())
	d.host.Store(host)
	d.node = aodv.New(d.self, s.Protocol, nodeHost{d}, rebootWait(o.MarkFile))
	defer func() {
		if err != nil {
			d.Close()
		}
	}()
	if d.traffic, err = newHostTraffic(); err != nil {
		return nil, err
	}
	if d.icmp, err = openICMP(); err != nil {
		return nil, err
	}
	if d.tun, err = openTUN(); err != nil {
		return nil, err
	}
	for _, name := range s.Interfaces {
		if link := host.Link(name); link.Index != 0 {
			p, err := openPort(name, link.Index, d.traffic)
			if err != nil {
				return nil, err
			}
			d.ports = append(d.ports, p)
		}
	}
	return d, d.tun.attract(d.Prefix, d.Self, d.mtu())
}

// Start begins the protocol once ready is closed.
func (d *Daemon) Start(ready <-chan struct{}) {
	d.tasks.Go(func() {
		select {
		case <-d.ctx.Done():
			return
		case <-ready:
		}
		d.event(func(now aodv.Time) {
			d.Log.Info("AODV started", "address", d.Self, "variant", d.settings.Protocol.Variant,
				"reboot_wait", max(d.node.QuietUntil()-now, 0).Round(time.Second))
			for _, p := range d.ports {
				d.listen(p)
			}
			d.watchGPSD()
		})
		d.tasks.Go(d.readTUN)
		d.tasks.Go(d.pollSignals)
		d.run()
	})
}

// Close stops the daemon and removes what it made in the kernel. SetRoute is not called afterwards.
func (d *Daemon) Close() {
	d.mu.Lock()
	d.cancel()
	for _, p := range d.ports {
		p.close()
	}
	d.mu.Unlock()
	if d.tun != nil {
		_ = d.tun.Close()
	}
	d.tasks.Wait()
	if d.traffic != nil {
		d.traffic.close()
	}
	if d.icmp >= 0 {
		_ = unix.Close(d.icmp)
	}
}

// event runs f on the node, and sets the timer for what follows.
func (d *Daemon) event(f func(now aodv.Time)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() == nil {
		now := time.Since(d.started)
		f(now)
		d.timer.Reset(min(d.node.Wake()-now, slowInterval))
	}
}

func (d *Daemon) run() {
	d.event(d.review)
	for sweep, slow := time.Tick(sweepInterval), time.Tick(slowInterval); ; {
		select {
		case <-d.ctx.Done():
			return
		case <-d.timer.C:
			d.event(d.node.Tick)
		case <-sweep:
			d.event(d.keepAlive)
		case <-slow:
			d.event(d.review)
		case <-d.changed:
			d.event(d.followHost)
		case packet := <-d.punted:
			packet[ttlOffset]--
			checksum.SetIPv4(packet)
			d.route(packet)
		}
	}
}

// Reconfigure changes the settings and keeps the routes.
func (d *Daemon) Reconfigure(s Settings) {
	d.event(func(now aodv.Time) {
		old := d.settings
		if d.settings, d.node.Config = s, s.Protocol; old.Protocol.Variant != s.Protocol.Variant {
			d.Log.Info("AODV changed its variant", "variant", s.Protocol.Variant)
		}
		if old.GPSD != s.GPSD {
			d.watchGPSD()
		}
	})
	kernel.Signal(d.changed)
}

// SetHost reports the links and addresses. It does not block.
func (d *Daemon) SetHost(host *kernel.Host) {
	d.host.Store(host)
	kernel.Signal(d.changed)
}

// Punt takes a forwarded packet that has no route. It does not block.
func (d *Daemon) Punt(_ int, packet []byte) bool {
	if !isIPv4(packet) || len(d.punted) == cap(d.punted) {
		return false
	}
	select {
	case d.punted <- slices.Clone(packet):
		return true
	default:
		return false
	}
}

// Seen notes a forwarded packet. It does not block.
func (d *Daemon) Seen(src, dst netip.Addr) {
	if !dst.Is4() {
		return
	}
	from := wire.Addr(0) // all outside sources count as one
	if d.Prefix.Contains(src) {
		from = wire.AddrOf(src)
	}
	d.forwarded.add(from, wire.AddrOf(dst))
}

func (d *Daemon) keepAlive(now aodv.Time) {
	used := func(src, dst wire.Addr) { d.node.Used(now, src, dst) }
	d.forwarded.sweep(used)
	d.traffic.sweep(used)
}

func (d *Daemon) readTUN() {
	for buffer := make([]byte, 1<<16); ; {
		n, err := d.tun.Read(buffer)
		if err != nil {
			if d.ctx.Err() == nil {
				d.Log.Error("AODV lost its TUN device, and finds no more routes for this host's own packets", "error", err)
			}
			return
		}
		if isIPv4(buffer[:n]) {
			d.route(slices.Clone(buffer[:n]))
		}
	}
}

func (d *Daemon) route(packet []byte) {
	p := aodv.Packet{Src: source(packet), Dst: destination(packet), Bytes: packet}
	p.Local = p.Src == d.self || !d.Prefix.Contains(p.Src.IP())
	d.event(func(now aodv.Time) {
		switch d.heldBytes += len(packet); {
		case !d.Prefix.Contains(p.Dst.IP()) || p.Dst == d.self:
			nodeHost{d}.Drop(p, aodv.NoRoute)
		case d.heldBytes > maxHeldBytes:
			nodeHost{d}.Drop(p, aodv.QueueFull)
		default:
			d.node.Route(now, p)
		}
	})
}
