package daemon

import (
	"net"
	"slices"
	"time"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/wire"
)

func (d *Daemon) mtu() int {
	mtu := 1500
	for _, p := range d.ports {
		if link := d.host.Load().Link(p.name); link.MTU > 0 {
			mtu = min(mtu, link.MTU)
		}
	}
	return mtu
}

// followHost opens and closes ports, and takes a lost carrier as a break.
func (d *Daemon) followHost(now aodv.Time) {
	host := d.host.Load()
	d.ports = slices.DeleteFunc(d.ports, func(p *port) bool {
		gone := host.Link(p.name).Index != p.index || !slices.Contains(d.settings.Interfaces, p.name)
		if gone {
			p.close()
		}
		return gone
	})
	for addr, peer := range d.peers {
		if !slices.Contains(d.ports, peer.port) || !host.Link(peer.port.name).Running {
			d.Log.Info("AODV lost a neighbour with its link", "neighbor", addr.IP(), "interface", peer.port.name)
			delete(d.peers, addr)
			d.node.LinkBroken(now, addr)
		}
	}
	for _, name := range d.settings.Interfaces {
		index := host.Link(name).Index
		if index == 0 || slices.ContainsFunc(d.ports, func(p *port) bool { return p.name == name }) {
			continue
		}
		p, err := openPort(name, index, d.traffic)
		if err != nil {
			d.Log.Error("AODV cannot use an interface", "error", err)
			continue
		}
		d.ports = append(d.ports, p)
		d.listen(p)
	}
	if host.IsLocal(d.Self) {
		if err := d.tun.attract(d.Prefix, d.Self, d.mtu()); err != nil {
			d.Log.Error("AODV cannot route its prefix to its TUN device", "error", err)
		}
	}
}

func (d *Daemon) listen(p *port) {
	d.tasks.Go(func() {
		p.read(func(from wire.Addr, ttl uint8, datagram []byte) {
			if from != d.self { // broadcasts come back
				d.event(func(now aodv.Time) { d.receive(now, p, from, ttl, datagram) })
			}
		})
	})
}

func (d *Daemon) receive(now aodv.Time, p *port, from wire.Addr, ttl uint8, datagram []byte) {
	if !slices.Contains(d.ports, p) {
		return
	}
	p.senders(func(addr wire.Addr, mac net.HardwareAddr) { d.meet(p, addr, mac) })
	inside := func(a wire.Addr) bool { return d.Prefix.Contains(a.IP()) }
	switch m, err := wire.Decode(datagram); {
	case err != nil:
		d.counters.ignored["malformed"]++
		d.Log.Debug("AODV ignored a message", "from", from.IP(), "error", err)
	case !inside(from), m.Type == wire.RREQ && !inside(m.Origin), m.Type <= wire.RREP && !inside(m.Dest):
		// A neighbour must not draw traffic for the rest of the world.
		d.counters.ignored["outside_prefix"]++
	case d.peers[from] == nil:
		d.counters.ignored["unknown_sender"]++
	default:
		d.counters.received[m.Type.String()]++
		d.node.Receive(now, from, ttl, m)
	}
}

// meet records where a neighbour is. One that is heard on several interfaces
// stays on the first until it falls silent there.
func (d *Daemon) meet(p *port, addr wire.Addr, mac net.HardwareAddr) {
	known := d.peers[addr]
	switch {
	case known != nil && known.port == p:
		known.mac, known.heard = mac, time.Now()
	case known != nil && time.Since(known.heard) > 3*slowInterval/2:
		known.port, known.mac, known.heard = p, mac, time.Now()
		for _, r := range d.node.Routes() {
			if r.Valid && r.NextHop == addr {
				nodeHost{d}.RouteChanged(r)
			}
		}
	case known == nil && len(d.peers) < maxPeers && d.Prefix.Contains(addr.IP()):
		d.peers[addr] = &peer{port: p, mac: mac, heard: time.Now()}
		d.Log.Debug("AODV met a neighbour", "neighbor", addr.IP(), "interface", p.name)
	}
}

// review does the chores of each second.
func (d *Daemon) review(now aodv.Time) {
	d.icmpLeft = icmpRate
	inUse := map[wire.Addr]bool{}
	for _, r := range d.node.Routes() {
		inUse[r.NextHop] = inUse[r.NextHop] || r.Valid
	}
	for addr, peer := range d.peers {
		if !inUse[addr] && time.Since(peer.heard) > aodv.DeletePeriod {
			delete(d.peers, addr)
		}
	}
	if now >= d.node.QuietUntil() {
		if err := markAlive(d.MarkFile); err != nil {
			d.Log.Debug("AODV cannot leave its mark for the next run", "error", err)
		}
	}
	if notice := d.currentNotice(now); notice != d.notice {
		if d.notice = notice; notice != "" {
			d.Log.Warn("AODV: " + notice)
		} else {
			d.Log.Info("AODV runs in full", "variant", d.settings.Protocol.Variant)
		}
	}
}
