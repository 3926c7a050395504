// Package aodvrouting connects the AODV daemon to the dataplane and the RIB.
package aodvrouting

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
	"carom/control/internal/mgmt"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/api"
)

// Subsystem runs [aodv].
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	rib RIB
	// workers is the daemon for as long as the RIB has routes that lead to it.
	workers atomic.Pointer[daemon.Daemon]
	daemon  atomic.Pointer[daemon.Daemon] // nil while AODV is off
}

// RIB takes the routes.
type RIB interface {
	Apply(rib.Source, rib.Changes) error
	Replace(rib.Source, rib.Changes) error
}

// New returns the subsystem, turned off.
func New(env *subsystem.Env, routes RIB) *Subsystem { return &Subsystem{env: env, rib: routes} }

// Punt takes a packet that has no route yet. Workers call it.
func (a *Subsystem) Punt(ifindex int, packet []byte) bool {
	d := a.workers.Load()
	return d != nil && d.Punt(ifindex, packet)
}

// Seen notes that a route is in use. Workers call it.
func (a *Subsystem) Seen(source, destination netip.Addr) {
	if d := a.workers.Load(); d != nil {
		d.Seen(source, destination)
	}
}

func (a *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	if c.AODV == nil {
		return subsystem.Change{Commit: a.Stop}, nil
	}
	host, err := kernel.ReadHost()
	if err != nil {
		return subsystem.Change{}, err
	}
	self, err := ownAddress(c, host)
	if err != nil {
		return subsystem.Change{}, err
	}
	settings := daemon.Settings{Protocol: c.AODV.Protocol(), Interfaces: c.AODV.Interfaces, Position: c.AODV.Position, GPSD: c.AODV.GPSD}
	warnings := hostWarnings(c)
	if d := a.daemon.Load(); d != nil {
		if d.Prefix != c.AODV.Prefix || d.Self != self {
			return subsystem.Change{}, c.Errorf("aodv.prefix", "changing the prefix, or this node's address in it, needs a restart")
		}
		return subsystem.Change{Commit: func() { d.Reconfigure(settings) }, Warnings: warnings}, nil
	}
	d, err := daemon.Open(daemon.Options{
		Self: self, Prefix: c.AODV.Prefix, Log: a.env.Log, MarkFile: a.env.Socket + ".aodv-alive", SetRoute: a.setRoute,
	}, settings, host)
	if err != nil {
		return subsystem.Change{}, c.Errorf("aodv", "%w", err)
	}
	return subsystem.Change{Commit: func() { a.start(d) }, Abort: d.Close, Warnings: warnings}, nil
}

// ownAddress finds the host's one address in the prefix.
func ownAddress(c *config.Config, host *kernel.Host) (self netip.Addr, err error) {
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

func hostWarnings(c *config.Config) (warnings []string) {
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

func (a *Subsystem) start(d *daemon.Daemon) {
	a.workers.Store(d)
	for _, half := range daemon.Halves(d.Prefix) {
		a.apply(half, &rib.Path{Action: dataplane.Punt})
	}
	a.daemon.Store(d)
	d.Start(a.env.Ready)
}

func (a *Subsystem) Stop() {
	d := a.daemon.Swap(nil)
	if d == nil {
		return
	}
	d.Close()
	if err := a.rib.Replace(rib.AODV, maps.All(map[netip.Prefix]*rib.Path{})); err != nil {
		a.env.Log.Error("cannot remove AODV's routes", "error", err)
	}
	a.workers.Store(nil)
	a.env.Log.Info("AODV stopped")
}

func (a *Subsystem) setRoute(dest, nextHop netip.Addr, ifindex int) {
	var path *rib.Path
	if ifindex != 0 {
		path = &rib.Path{NextHops: []rib.NextHop{{Addr: nextHop, Ifindex: ifindex}}, Watched: true}
	}
	a.apply(netip.PrefixFrom(dest, dest.BitLen()), path)
}

func (a *Subsystem) apply(prefix netip.Prefix, path *rib.Path) {
	if err := a.rib.Apply(rib.AODV, rib.One(prefix, path)); err != nil {
		a.env.Log.Error("cannot install an AODV route", "prefix", prefix, "error", err)
	}
}

func (a *Subsystem) HostChanged(host *kernel.Host) {
	if d := a.daemon.Load(); d != nil {
		d.SetHost(host)
	}
}

func (a *Subsystem) Serve(mux *mgmt.Mux) {
	off := errors.New("AODV is not configured: add an [aodv] table")
	mgmt.Handle(mux, "GET /aodv", func(*http.Request) (api.AODV, error) {
		if d := a.daemon.Load(); d != nil {
			return d.Status(), nil
		}
		return api.AODV{}, off
	})
	mgmt.HandleJSON(mux, "POST /aodv/signal", func(reading api.AODVSignal) (api.Result, error) {
		if d := a.daemon.Load(); d != nil {
			return api.Result{}, d.Signal(reading.Neighbor, reading.DBm)
		}
		return api.Result{}, off
	})
}

func (a *Subsystem) Collect(m *subsystem.Metrics) {
	d := a.daemon.Load()
	if d == nil {
		return
	}
	s, valid := d.Status(), 0
	for kind := range s.Sent {
		m.Counter("aodv_sent_messages", "AODV messages sent.", s.Sent[kind], "type", kind)
		m.Counter("aodv_received_messages", "AODV messages received.", s.Received[kind], "type", kind)
	}
	for reason, n := range s.Ignored {
		m.Counter("aodv_ignored_messages", "AODV messages ignored.", n, "reason", reason)
	}
	for reason, n := range s.Dropped {
		m.Counter("aodv_dropped_packets", "Data packets that AODV dropped.", n, "reason", reason)
	}
	for _, r := range s.Routes {
		if r.Valid {
			valid++
		}
	}
	m.Counter("aodv_send_errors", "AODV messages and ICMP errors that could not be sent.", s.SendErrors)
	m.Counter("aodv_route_changes", "AODV routes found, moved or ended.", s.RouteChanges)
	m.Gauge("aodv_routes", "Valid AODV routes.", float64(valid))
	m.Gauge("aodv_neighbors", "AODV nodes heard lately.", float64(len(s.Neighbors)))
	m.Gauge("aodv_discoveries", "Route discoveries under way.", float64(len(s.Discoveries)))
	m.Gauge("aodv_degraded", "Whether the node does less than its variant asks.", subsystem.Boolean(s.Notice != ""))
}
