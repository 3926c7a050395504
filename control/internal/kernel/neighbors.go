package kernel

import (
	"errors"
	"maps"
	"net/netip"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"carom/dataplane"
)

// Neighbor is an entry of the kernel's ARP or neighbour-discovery table.
type Neighbor struct {
	MAC   dataplane.MAC
	state int
	known bool
	// external marks an entry that another daemon has learned, and kept one that it or the kernel keeps valid.
	external, kept bool
}

const validStates = unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE | unix.NUD_PERMANENT | unix.NUD_NOARP

var stateNames = map[int]string{
	unix.NUD_NONE: "none", unix.NUD_INCOMPLETE: "incomplete", unix.NUD_REACHABLE: "reachable", unix.NUD_STALE: "stale",
	unix.NUD_DELAY: "delay", unix.NUD_PROBE: "probe", unix.NUD_FAILED: "failed", unix.NUD_NOARP: "noarp", unix.NUD_PERMANENT: "permanent",
}

// Resolved reports whether the MAC address may be used.
func (n Neighbor) Resolved() bool { return n.known }

// State returns the state as `ip neigh` names it.
func (n Neighbor) State() string { return stateNames[n.state] }

func convertNeighbor(n *netlink.Neigh) (key dataplane.NextHop, value Neighbor, ok bool) {
	addr, ok := netip.AddrFromSlice(n.IP)
	if !ok || n.Family != unix.AF_INET && n.Family != unix.AF_INET6 || n.Flags&unix.NTF_PROXY != 0 || addr.IsMulticast() || addr.IsUnspecified() {
		return key, value, false
	}
	if value.state = n.State; n.State&validStates != 0 && len(n.HardwareAddr) == len(value.MAC) {
		value.MAC, value.known = dataplane.MAC(n.HardwareAddr), true
	}
	value.external, value.kept = n.Flags&unix.NTF_EXT_LEARNED != 0, n.FlagsExt != 0
	return dataplane.NextHop{Ifindex: n.LinkIndex, Addr: addr.Unmap()}, value, true
}

func (w *Watcher) neighborEvent(m mdnetlink.Message) {
	if len(m.Data) < unix.SizeofNdMsg {
		return
	}
	n, err := netlink.NeighDeserialize(m.Data)
	if err != nil {
		return
	}
	key, value, ok := convertNeighbor(n)
	if !ok {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	old := w.neighbors[key]
	if w.neighbors[key] = value; m.Header.Type == unix.RTM_DELNEIGH {
		value = Neighbor{}
		delete(w.neighbors, key)
	}
	if old.known != value.known || old.MAC != value.MAC {
		Signal(w.NeighborsChanged)
	}
}

// Neighbors returns a copy of the table.
func (w *Watcher) Neighbors() map[dataplane.NextHop]Neighbor {
	w.mu.Lock()
	defer w.mu.Unlock()
	return maps.Clone(w.neighbors)
}

// Use tells the kernel that packets go to a neighbour, which makes it resolve
// or confirm the address as it would for its own traffic.
func (w *Watcher) Use(n dataplane.NextHop) error {
	w.mu.Lock()
	old, exists := w.neighbors[n]
	w.mu.Unlock()
	request := &netlink.Neigh{LinkIndex: n.Ifindex, IP: n.Addr.AsSlice(), Flags: unix.NTF_USE}
	if !exists {
		// The entry may be new, or one that the kernel has not announced.
		if err := netlink.NeighAdd(request); !errors.Is(err, unix.EEXIST) {
			return err
		}
	} else if !old.wantsUse() {
		return nil
	}
	// Our copy may lag by many events, and the kernel has no conditional request.
	now, err := readNeighbor(n)
	if err != nil || !now.wantsUse() {
		return err
	}
	if now.external {
		request.Flags |= unix.NTF_EXT_LEARNED
	}
	return netlink.NeighSet(request)
}

// wantsUse is false where the request would do harm: it turns a permanent entry
// into an ordinary one, and sets the flags anew.
func (n Neighbor) wantsUse() bool {
	return !n.kept && (n.state == unix.NUD_NONE || n.state&(unix.NUD_STALE|unix.NUD_FAILED) != 0)
}

// readNeighbor gives the zero Neighbor if there is no entry.
func readNeighbor(n dataplane.NextHop) (Neighbor, error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETNEIGH, 0)
	request.AddData(&netlink.Ndmsg{Family: uint8(nl.GetIPFamily(n.Addr.AsSlice())), Index: uint32(n.Ifindex)})
	request.AddData(nl.NewRtAttr(unix.NDA_DST, n.Addr.AsSlice()))
	answers, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWNEIGH)
	if errors.Is(err, unix.ENOENT) {
		return Neighbor{}, nil
	} else if err != nil || len(answers) == 0 {
		return Neighbor{}, err
	}
	entry, err := netlink.NeighDeserialize(answers[0])
	if err != nil {
		return Neighbor{}, err
	}
	_, value, _ := convertNeighbor(entry)
	return value, nil
}
