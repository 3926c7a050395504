package control

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"

	"carom/control/internal/aodv/daemon"
	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/rib"
	"carom/dataplane"
	"carom/internal/api"
)

func init() {
	registerSubsystem(stageProtocol, func(r *router) subsystem { return &aodvRouting{router: r} })
}

// aodvRouting connects the AODV daemon to the dataplane and the RIB.
type aodvRouting struct {
	baseSubsystem
	router *router
	daemon atomic.Pointer[daemon.Daemon] // nil while AODV is off
}

func (a *aodvRouting) prepare(c *config.Config) (change, error) {
	if c.AODV == nil {
		return change{commit: a.stop}, nil
	}
	host, err := kernel.ReadHost()
	if err != nil {
		return change{}, err
	}
	self, err := aodvAddress(c, host)
	if err != nil {
		return change{}, err
	}
	settings := daemon.Settings{Protocol: c.AODV.Protocol(), Interfaces: c.AODV.Interfaces, Position: c.AODV.Position, GPSD: c.AODV.GPSD}
	warnings := aodvWarnings(c)
	if d := a.daemon.Load(); d != nil {
		if d.Prefix != c.AODV.Prefix || d.Self != self {
			return change{}, c.Errorf("aodv.prefix", "changing the prefix, or this node's address in it, needs a restart")
		}
		return change{commit: func() { d.Reconfigure(settings) }, warnings: warnings}, nil
	}
	d, err := daemon.Open(daemon.Options{
		Self: self, Prefix: c.AODV.Prefix, Log: a.router.log, MarkFile: a.router.socketPath() + ".aodv-alive", SetRoute: a.setRoute,
	}, settings, host)
	if err != nil {
		return change{}, c.Errorf("aodv", "%w", err)
	}
	return change{commit: func() { a.start(d) }, abort: d.Close, warnings: warnings}, nil
}

// aodvAddress finds the host's one address in the prefix.
func aodvAddress(c *config.Config, host *kernel.Host) (self netip.Addr, err error) {
	prefix := c.AODV.Prefix
	for _, link := range host.Links {
		for _, addr := range link.Addrs {
			switch {
			case !prefix.Contains(addr.Addr()):
			case self.IsValid() && self != addr.Addr():
				return self, c.Errorf("aodv.prefix", "this host has both %v and %v in %v: a node has one address, which may be on several interfaces",
					self, addr.Addr(), prefix)
			case addr.Bits() > prefix.Bits() && !addr.IsSingleIP():
				return self, c.Errorf("aodv.prefix", "%v on %s would hide part of %v from AODV: make it a /32", addr.Prefix, link.Name, prefix)
			default:
				self = addr.Addr()
			}
		}
	}
	if !self.IsValid() {
		return self, c.Errorf("aodv.prefix", "this host has no address in %v: add one, as in `ip address add %v/32 dev %s`",
			prefix, prefix.Addr().Next(), c.AODV.Interfaces[0])
	}
	return self, nil
}

func aodvWarnings(c *config.Config) (warnings []string) {
	filter := func(name string) string {
		value, _ := os.ReadFile("/proc/sys/net/ipv4/conf/" + name + "/rp_filter")
		return strings.TrimSpace(string(value))
	}
	for _, name := range c.AODV.Interfaces {
		if max(filter("all"), filter(name)) == "1" {
			warnings = append(warnings, fmt.Sprintf("strict reverse-path filtering drops AODV's messages on %s: set net.ipv4.conf.%s.rp_filter to 2", name, name))
		}
	}
	if c.Kernel.Export == "none" {
		warnings = append(warnings, "with kernel.export = \"none\", all that this host sends to AODV nodes takes the slow way through a TUN device")
	}
	return warnings
}

func (a *aodvRouting) start(d *daemon.Daemon) {
	r := a.router
	r.punt.Store(new(d.Punt))
	r.seen.Store(new(d.Seen))
	for _, half := range daemon.Halves(d.Prefix) {
		a.apply(half, &rib.Path{Action: dataplane.Punt})
	}
	a.daemon.Store(d)
	d.Start(r.ready)
}

func (a *aodvRouting) stop() {
	r, d := a.router, a.daemon.Swap(nil)
	if d == nil {
		return
	}
	d.Close()
	if err := r.rib.Replace(rib.AODV, maps.All(map[netip.Prefix]*rib.Path{})); err != nil {
		r.log.Error("cannot remove AODV's routes", "error", err)
	}
	r.punt.Store(nil)
	r.seen.Store(nil)
	r.log.Info("AODV stopped")
}

func (a *aodvRouting) setRoute(dest, nextHop netip.Addr, ifindex int) {
	var path *rib.Path
	if ifindex != 0 {
		path = &rib.Path{NextHops: []rib.NextHop{{Addr: nextHop, Ifindex: ifindex}}, Watched: true}
	}
	a.apply(netip.PrefixFrom(dest, dest.BitLen()), path)
}

func (a *aodvRouting) apply(prefix netip.Prefix, path *rib.Path) {
	if err := a.router.rib.Apply(rib.AODV, rib.One(prefix, path)); err != nil {
		a.router.log.Error("cannot install an AODV route", "prefix", prefix, "error", err)
	}
}

func (a *aodvRouting) hostChanged(host *kernel.Host) {
	if d := a.daemon.Load(); d != nil {
		d.SetHost(host)
	}
}

func (a *aodvRouting) serve(mux *apiMux) {
	off := errors.New("AODV is not configured: add an [aodv] table")
	handle(mux, "GET /aodv", func(*http.Request) (api.AODV, error) {
		if d := a.daemon.Load(); d != nil {
			return d.Status(), nil
		}
		return api.AODV{}, off
	})
	handleJSON(mux, "POST /aodv/signal", func(reading api.AODVSignal) (api.Result, error) {
		if d := a.daemon.Load(); d != nil {
			return api.Result{}, d.Signal(reading.Neighbor, reading.DBm)
		}
		return api.Result{}, off
	})
}

func (a *aodvRouting) collect(m *metrics) {
	d := a.daemon.Load()
	if d == nil {
		return
	}
	s, valid := d.Status(), 0
	for kind := range s.Sent {
		m.counter("aodv_sent_messages", "AODV messages sent.", s.Sent[kind], "type", kind)
		m.counter("aodv_received_messages", "AODV messages received.", s.Received[kind], "type", kind)
	}
	for reason, n := range s.Ignored {
		m.counter("aodv_ignored_messages", "AODV messages ignored.", n, "reason", reason)
	}
	for reason, n := range s.Dropped {
		m.counter("aodv_dropped_packets", "Data packets that AODV dropped.", n, "reason", reason)
	}
	for _, r := range s.Routes {
		if r.Valid {
			valid++
		}
	}
	m.counter("aodv_send_errors", "AODV messages and ICMP errors that could not be sent.", s.SendErrors)
	m.counter("aodv_route_changes", "AODV routes found, moved or ended.", s.RouteChanges)
	m.gauge("aodv_routes", "Valid AODV routes.", float64(valid))
	m.gauge("aodv_neighbors", "AODV nodes heard lately.", float64(len(s.Neighbors)))
	m.gauge("aodv_discoveries", "Route discoveries under way.", float64(len(s.Discoveries)))
	m.gauge("aodv_degraded", "Whether the node does less than its variant asks.", boolean(s.Notice != ""))
}
