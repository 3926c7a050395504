package kernel

import (
	"slices"

	"github.com/vishvananda/netlink"

	"carom/dataplane"
)

var macvlanModes = map[netlink.MacvlanMode]string{netlink.MACVLAN_MODE_PRIVATE: "private", netlink.MACVLAN_MODE_VEPA: "vepa", netlink.MACVLAN_MODE_BRIDGE: "bridge"}

func (l *Link) readStack(link netlink.Link) {
	attrs := link.Attrs()
	if member, ok := attrs.Slave.(*netlink.BondSlave); ok {
		l.Standby = member.State != netlink.BondStateActive
		l.Delayed = member.MiiStatus != netlink.BondLinkUp
	}
	switch link := link.(type) {
	case *netlink.Vlan:
		l.VLAN = dataplane.VLAN{EtherType: uint16(link.VlanProtocol), ID: uint16(link.VlanId)}
	case *netlink.Macvlan:
		l.Mode = macvlanModes[link.Mode]
	case *netlink.Bond:
		l.Mode = link.Mode.String()
		return
	default:
		return
	}
	if attrs.NetNsID < 0 {
		l.Parent = attrs.ParentIndex
	}
}

// WithMembersNow returns the host with its bonds' members read anew, or nil if they may
// carry traffic as before. Among a thousand VLANs that is much quicker than ReadHost.
func (h *Host) WithMembersNow() (fresh *Host) {
	for i, old := range h.Links {
		if h.LinkAt(old.Master).Kind != "bond" {
			continue
		}
		link, err := netlink.LinkByIndex(old.Index)
		if err != nil {
			continue
		}
		now := convertLink(link, old.Addrs)
		if now.Running != old.Running || now.Standby != old.Standby || now.Delayed != old.Delayed || now.Master != old.Master {
			if fresh == nil {
				fresh = &Host{Links: slices.Clone(h.Links), Local: h.Local}
			}
			fresh.Links[i] = now
		}
	}
	return fresh
}

// Below returns all the links that a VLAN, a bond or a macvlan is built on.
func (h *Host) Below(link Link) (below []Link) {
	if link.Parent != 0 {
		return append(h.Below(h.LinkAt(link.Parent)), h.LinkAt(link.Parent))
	}
	if link.Kind == "bond" {
		h.indexed.Do(h.index)
		for _, member := range h.members[link.Index] {
			below = append(append(below, h.Below(member)...), member)
		}
	}
	return below
}

// Stack tells how the frames of a VLAN, a bond or a macvlan look on the links
// at the bottom. It is nil for any other link, and for those that only Linux
// can put on the wire rightly.
func (h *Host) Stack(link Link) *dataplane.Stack {
	s, bottom := &dataplane.Stack{}, link
	for ; bottom.Parent != 0; bottom = h.LinkAt(bottom.Parent) {
		if bottom.Kind == "vlan" && bottom.VLAN.ID != 0 && len(s.VLANs) < 2 {
			s.VLANs = slices.Insert(s.VLANs, 0, bottom.VLAN)
		} else if bottom.Kind == "vlan" || bottom.Mode == "" {
			return nil
		}
		// Such a macvlan switches frames to its siblings, which may be in containers.
		s.ReceiveOnly = s.ReceiveOnly || bottom.Mode == "bridge"
	}
	wires := []Link{bottom}
	if bottom.Kind == "bond" {
		if wires = h.Below(bottom); !slices.Contains([]string{"active-backup", "balance-xor", "802.3ad"}, bottom.Mode) ||
			slices.ContainsFunc(wires, func(l Link) bool { return l.Master != bottom.Index }) {
			return nil
		}
	} else if bottom.Index == link.Index || bottom.Master != 0 && h.LinkAt(bottom.Master).Kind != "vrf" {
		return nil
	}
	for _, wire := range wires {
		// A veth takes a full frame with two tags only as Linux sends it, with one beside the frame.
		if wire.Kind == "veth" && len(s.VLANs) == 2 && link.MTU+4 > wire.MTU {
			return nil
		}
		s.Wires = append(s.Wires, wire.Name)
		switch inUse := wire.Running && !wire.Standby; {
		case bottom.Kind != "bond" || inUse && !wire.Delayed:
			s.Active = append(s.Active, wire.Name)
		case inUse:
			s.Listening = append(s.Listening, wire.Name)
		}
	}
	return s
}

// Aliases returns, by name, the macvlans on some ports that are no ports
// themselves, each with its port. VRRP's virtual MAC addresses are such.
func (h *Host) Aliases(isPort func(name string) bool) map[string]string {
	aliases := map[string]string{}
	for _, l := range h.Links {
		if parent := h.LinkAt(l.Parent); l.Kind == "macvlan" && l.Mode != "" && l.Master == 0 && l.Parent != 0 && isPort(parent.Name) && !isPort(l.Name) {
			aliases[l.Name] = parent.Name
		}
	}
	return aliases
}
