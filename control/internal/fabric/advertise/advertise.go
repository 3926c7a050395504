// Package advertise tells the area what this router brings to the fabric.
package advertise

import (
	"bytes"
	"cmp"
	"log/slog"
	"slices"
	"strconv"
	"sync"

	"carom/control/internal/config"
	"carom/control/internal/fabric"
	"carom/control/internal/kernel"
	"carom/control/internal/ospf"
	"carom/control/internal/ospf/speaker"
	"carom/internal/linux/netdev"
)

// defaultCapacity is that of a port whose speed is neither set nor known.
const defaultCapacity = 1e9

// Advertiser originates opaque LSAs when their content changes.
type Advertiser struct {
	// Speaker returns nil while OSPF is off.
	Speaker func() *speaker.Speaker
	Log     *slog.Logger

	mu      sync.Mutex
	current map[opaqueKey][]byte
}

type opaqueKey struct {
	area ospf.ID
	kind uint8
}

// Set makes bodies, by area, the LSAs of a type.
func (a *Advertiser) Set(kind uint8, bodies map[ospf.ID][]byte) {
	a.mu.Lock()
	defer a.mu.Unlock()
	s := a.Speaker()
	if s == nil {
		return
	}
	if a.current == nil {
		a.current = map[opaqueKey][]byte{}
	}
	for key := range a.current {
		if key.kind == kind && bodies[key.area] == nil {
			s.Withdraw(key.area, kind, 0)
			delete(a.current, key)
		}
	}
	for area, body := range bodies {
		if key := (opaqueKey{area, kind}); !bytes.Equal(body, a.current[key]) {
			if err := s.Originate(area, kind, 0, body); err != nil {
				a.Log.Error("cannot originate an opaque LSA", "area", area, "type", kind, "error", err)
				continue
			}
			a.current[key] = body
		}
	}
}

// Declare advertises the router's demands and capacities, if it balances or saves energy.
func (a *Advertiser) Declare(c *config.Config, host *kernel.Host) {
	demands, capacities := map[ospf.ID][]byte{}, map[ospf.ID][]byte{}
	if c.Balancing() || c.Energy != nil {
		demand := fabric.Demand{Bounces: c.Balancing() && host.IsLocal(c.RouterID)}
		if c.Balancing() {
			demand.Scheme = uint8(slices.Index(fabric.Schemes, c.Balance.Scheme))
		}
		links := map[ospf.ID][]fabric.Capacity{}
		for _, port := range c.Interfaces {
			if port.Edge != nil {
				ingress, egress := edgeDemand(port)
				demand.Ingress, demand.Egress = demand.Ingress+ingress, demand.Egress+egress
			} else if IsFabricPort(port) {
				links[port.OSPF.Area] = append(links[port.OSPF.Area], fabric.Capacity{Data: a.Speaker().LinkData(port.Name), Rate: CapacityOf(port)})
			}
		}
		for area, list := range links {
			demands[area], capacities[area] = demand.Encode(), fabric.EncodeCapacities(list)
		}
	}
	a.Set(fabric.TypeCapacity, capacities)
	a.Set(fabric.TypeDemand, demands)
}

// IsFabricPort reports whether a port leads to other routers.
func IsFabricPort(port config.Interface) bool { return port.OSPF != nil && !port.OSPF.Passive }

func edgeDemand(port config.Interface) (ingress, egress uint64) {
	rate := func(r *config.Rate) uint64 {
		if r == nil {
			return CapacityOf(port)
		}
		return r.BitsPerSecond
	}
	return rate(port.Edge.Ingress), rate(port.Edge.Egress)
}

// IngressOf returns the bits a second that may enter the fabric at an edge port.
func IngressOf(port config.Interface) uint64 {
	ingress, _ := edgeDemand(port)
	return ingress
}

// CapacityOf returns a port's configured capacity, or else its link's speed.
func CapacityOf(port config.Interface) uint64 {
	if port.Capacity.BitsPerSecond != 0 {
		return port.Capacity.BitsPerSecond
	}
	device, err := netdev.Open(port.Name)
	if err != nil {
		return defaultCapacity
	}
	defer device.Close()
	speed, _ := device.Get("speed")
	megabits, _ := strconv.ParseUint(speed, 10, 31) // -1 if unknown
	return cmp.Or(megabits*1e6, defaultCapacity)
}
