package daemon

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/wire"
)

// watchGPSD follows the configured gpsd, and no other. The lock is held.
func (d *Daemon) watchGPSD() {
	if d.stopGPSD != nil {
		d.stopGPSD()
	}
	address := d.settings.GPSD
	if address == "" {
		return
	}
	var ctx context.Context
	ctx, d.stopGPSD = context.WithCancel(d.ctx)
	d.tasks.Go(func() {
		for warned := false; ctx.Err() == nil; {
			err := followGPSD(ctx, address, func(m aodv.Motion) {
				warned = false
				d.event(func(aodv.Time) { d.fix, d.fixAt = m, time.Now() })
			})
			if !warned && ctx.Err() == nil {
				warned = true
				d.Log.Warn("AODV cannot read gpsd, and keeps trying", "address", address, "error", err)
			}
			select {
			case <-ctx.Done():
			case <-time.After(slowInterval):
			}
		}
	})
}

func (d *Daemon) pollSignals() {
	const pause = time.Minute // after an interface has shown that it is no radio
	failed := map[string]time.Time{}
	for tick := time.Tick(2 * sweepInterval); ; {
		select {
		case <-d.ctx.Done():
			return
		case <-tick:
		}
		var ports []*port
		d.event(func(aodv.Time) {
			if d.settings.Protocol.Variant.Predicts() {
				ports = slices.Clone(d.ports)
			}
		})
		for _, p := range ports {
			if time.Since(failed[p.name]) < pause {
				continue
			}
			signals, err := stationSignals(p.index)
			if err != nil {
				failed[p.name] = time.Now()
				d.Log.Debug("nl80211 gives no signal strength", "interface", p.name, "error", err)
			}
			d.event(func(now aodv.Time) {
				for addr, peer := range d.peers {
					if dBm, ok := signals[string(peer.mac)]; ok && peer.port == p {
						d.signal(now, addr, dBm)
					}
				}
			})
		}
	}
}

func (d *Daemon) signal(now aodv.Time, addr wire.Addr, dBm float64) {
	d.peers[addr].signal, d.peers[addr].signalAt = dBm, time.Now()
	d.node.Signal(now, addr, dBm)
}

// Signal takes a reading of a neighbour's signal strength.
func (d *Daemon) Signal(neighbor netip.Addr, dBm float64) error {
	if !(dBm >= -150 && dBm < 0) {
		return fmt.Errorf("%v is not a signal strength: give dBm from -150 to below 0", dBm)
	}
	err := fmt.Errorf("%v is not an AODV neighbour: `carom show aodv` lists them", neighbor)
	d.event(func(now aodv.Time) {
		if d.Prefix.Contains(neighbor) && d.peers[wire.AddrOf(neighbor)] != nil {
			d.signal(now, wire.AddrOf(neighbor), dBm)
			err = nil
		}
	})
	return err
}

// currentNotice says why the node does less than its variant asks, or is "".
func (d *Daemon) currentNotice(now aodv.Time) string {
	variant, measured := d.settings.Protocol.Variant, false
	for _, p := range d.peers {
		measured = measured || time.Since(p.signalAt) < aodv.SignalLifetime
	}
	switch _, placed := (nodeHost{d}).Motion(); {
	case !d.host.Load().IsLocal(d.Self):
		return fmt.Sprintf("the address %v is on no interface that is up", d.Self)
	case now < d.node.QuietUntil():
		return "waiting after a restart, until neighbours have forgotten their routes through this node"
	case variant == aodv.RExt && !placed:
		return "r-ext has no position, so it behaves as plain AODV: set aodv.gpsd or aodv.position"
	case variant.Predicts() && !measured:
		return fmt.Sprintf("%s has no signal strength from nl80211 or `carom aodv signal`, so it behaves as plain AODV", variant)
	}
	return ""
}
