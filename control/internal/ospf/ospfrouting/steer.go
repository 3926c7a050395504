package ospfrouting

import (
	"math"

	"carom/control/internal/ospf"
	"carom/control/internal/ospf/wire"
)

// Steer changes how both versions advertise a link. The zero override undoes that.
func (p *Pair) Steer(name string, override ospf.Override) {
	p.V2.steer(name, override)
	// The cost is chosen to rise from OSPFv2's, and must not draw IPv6 to the link.
	port := p.V3.env.Config().Interface(name)
	if override.Cost != 0 && port != nil && port.OSPF3 != nil && port.OSPF3.Cost != nil {
		override.Cost = max(override.Cost, uint16(*port.OSPF3.Cost))
	}
	p.V3.steer(name, override)
}

func (o *Subsystem) steer(name string, override ospf.Override) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.overrides[name] = override
	if s := o.speaker.Load(); s != nil {
		s.SetOverride(name, override)
	}
}

// Advertised reports whether neither version holds back a change of our links.
func (p *Pair) Advertised() bool {
	all := true
	p.each(func(o *Subsystem) {
		s := o.speaker.Load()
		all = all && (s == nil || s.Advertised())
	})
	return all
}

// IPv6Needs reports whether OSPFv3 runs on a link, and cannot reach its far end over other links in service.
func (p *Pair) IPv6Needs(name string, neighbor ospf.ID) bool {
	s, port := p.V3.speaker.Load(), p.V3.env.Config().Interface(name)
	if s == nil || port == nil || port.OSPF3 == nil {
		return false
	}
	area, _ := s.Snapshot(port.OSPF3.Area)
	return !reachedWithout(area, name)[neighbor]
}

// reachedWithout finds the routers that we reach without one of our links, and without any at the highest cost.
func reachedWithout(area ospf.Snapshot, name string) map[ospf.ID]bool {
	links, members := map[ospf.ID][]ospf.AreaLink{}, map[ospf.ID][]ospf.ID{}
	for _, r := range area.Routers {
		links[r.ID] = r.Links
	}
	for _, n := range area.Networks {
		members[n.ID] = n.Routers
	}
	reached := map[ospf.ID]bool{}
	for queue := []ospf.ID{area.Self}; len(queue) > 0; queue = queue[1:] {
		if reached[queue[0]] {
			continue
		}
		reached[queue[0]] = true
		for _, l := range links[queue[0]] {
			switch {
			case l.Cost == math.MaxUint16 || l.Local != nil && l.Local.Interface == name:
			case l.Type == wire.LinkTransit:
				queue = append(queue, members[l.To]...)
			default:
				queue = append(queue, l.To)
			}
		}
	}
	return reached
}
