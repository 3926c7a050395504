// Package advertise tells the area what this router brings to the fabric.
package advertise

import (
	"bytes"
	"cmp"
	"log/slog"
	"math"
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
// The demands are those of its edges, unless it gives the peaks that it has measured.
func (a *Advertiser) Declare(c *config.Config, host *kernel.Host, peaks *Rates) {
	demands, capacities := map[ospf.ID][]byte{}, map[ospf.ID][]byte{}
	if c.Balancing() || c.Energy != nil {
		links, behind := map[ospf.ID][]fabric.Capacity{}, map[ospf.ID][]fabric.LinkRates{}
		for _, port := range c.Interfaces {
			if !IsFabricPort(port) {
				continue
			}
			area, data := port.OSPF.Area, a.Speaker().LinkData(port.Name)
			links[area] = append(links[area], fabric.Capacity{Data: data, Rate: CapacityOf(port)})
			if port.Behind != nil {
				rates := ratesOf(port, port.Behind)
				behind[area] = append(behind[area], fabric.LinkRates{Data: data, In: rates.Ingress, Out: rates.Egress})
			}
		}
		demand := demandOf(c, host, peaks)
		for area, list := range links {
			demand.Wishes.Behind = behind[area]
			demands[area], capacities[area] = demand.Encode(), fabric.EncodeCapacities(list)
		}
	}
	a.Set(fabric.TypeCapacity, capacities)
	a.Set(fabric.TypeDemand, demands)
}

func demandOf(c *config.Config, host *kernel.Host, peaks *Rates) fabric.Demand {
	rates := *cmp.Or(peaks, new(Declared(c)))
	demand := fabric.Demand{Ingress: rates.Ingress, Egress: rates.Egress, Wishes: &fabric.Wishes{}}
	if b := c.Balance; c.Balancing() {
		demand.Bounces, demand.Scheme = host.IsLocal(c.RouterID), fabric.SchemeCode(b.Scheme)
		demand.Wishes = &fabric.Wishes{
			Pairs: b.Scheme == "lb-pair", NoIntermediate: !b.IsIntermediate(), Advises: b.Advise, Measured: b.Measures(),
			Headroom: uint32(math.Round(b.HeadroomOrDefault() * fabric.HeadroomUnit)),
		}
	}
	return demand
}

// IsFabricPort reports whether a port leads to other routers.
func IsFabricPort(port config.Interface) bool { return port.OSPF != nil && !port.OSPF.Passive }

// Rates are the bits a second that enter the fabric somewhere, and that leave it there.
type Rates struct{ Ingress, Egress uint64 }

func ratesOf(port config.Interface, edge *config.Edge) Rates {
	rate := func(r *config.Rate) uint64 {
		if r == nil {
			return CapacityOf(port)
		}
		return r.BitsPerSecond
	}
	return Rates{rate(edge.Ingress), rate(edge.Egress)}
}

// DemandOf returns what an edge port declares.
func DemandOf(port config.Interface) Rates { return ratesOf(port, port.Edge) }

// Declared returns what all edge ports declare together.
func Declared(c *config.Config) (all Rates) {
	for _, port := range c.Interfaces {
		if port.Edge != nil {
			rates := DemandOf(port)
			all.Ingress, all.Egress = all.Ingress+rates.Ingress, all.Egress+rates.Egress
		}
	}
	return all
}

// IngressOf returns the bits a second that may enter the fabric at an edge port.
func IngressOf(port config.Interface) uint64 { return DemandOf(port).Ingress }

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
