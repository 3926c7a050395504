package aodv

import (
	"slices"

	"carom/control/internal/aodv/wire"
)

// neighbor is a node within radio range. A time of 0 is a timer that is not set.
type neighbor struct {
	addr       wire.Addr
	heardUntil Time
	// expectedUntil is how long it owes us hellos, because we sent it data.
	expectedUntil            Time
	ackDue, blacklistedUntil Time
	signal                   float64
	signalUntil              Time
	fading                   bool
}

func (p *neighbor) deadline() Time {
	first := p.heardUntil
	if first == 0 {
		first = max(p.blacklistedUntil, p.signalUntil, p.expectedUntil, p.ackDue)
	}
	if p.ackDue != 0 {
		first = min(first, p.ackDue)
	}
	return first
}

// neighbor finds or adds an entry. It returns nil if the table is full.
func (n *Node) neighbor(addr wire.Addr) *neighbor {
	low, high := 0, len(n.neighbors)
	for low < high {
		if mid := (low + high) / 2; n.neighbors[mid].addr < addr {
			low = mid + 1
		} else {
			high = mid
		}
	}
	if low == len(n.neighbors) || n.neighbors[low].addr != addr {
		if len(n.neighbors) >= maxNeighbors {
			return nil
		}
		n.neighbors = slices.Insert(n.neighbors, low, neighbor{addr: addr})
	}
	return &n.neighbors[low]
}

// Neighbors lists the nodes heard lately.
func (n *Node) Neighbors() (list []wire.Addr) {
	for _, p := range n.neighbors {
		if p.heardUntil > n.now {
			list = append(list, p.addr)
		}
	}
	return list
}

// expect watches a next hop (section 6.10). Our data makes it part of an active
// route, so its silence means a break even if it has sent no hello yet.
func (n *Node) expect(addr wire.Addr) *neighbor {
	p := n.neighbor(addr)
	if p == nil {
		return nil
	}
	if p.expectedUntil <= n.now || p.heardUntil == 0 {
		p.heardUntil = n.at(n.now + silenceLimit)
	}
	p.expectedUntil = n.now + ActiveRouteTimeout
	return p
}

func (n *Node) expireNeighbors() {
	var lost []wire.Addr
	kept := n.neighbors[:0]
	for _, p := range n.neighbors {
		if p.ackDue != 0 && p.ackDue <= n.now {
			p.ackDue, p.blacklistedUntil = 0, n.now+blacklistTimeout // section 6.8
		}
		if p.heardUntil != 0 && p.heardUntil <= n.now {
			if p.heardUntil < p.expectedUntil && !n.Config.NoHellos {
				lost = append(lost, p.addr)
			}
			p.heardUntil, p.expectedUntil = 0, 0
		}
		if p.deadline() > n.now {
			kept = append(kept, p)
		}
	}
	n.neighbors = kept
	for _, addr := range lost {
		n.LinkBroken(n.now, addr)
	}
}

// helloDue follows section 6.9, except that the variants that count their
// neighbours need hellos from idle nodes too.
func (n *Node) helloDue() Time {
	due := max(n.nextHello, n.quietUntil, n.now)
	if n.Config.NoHellos || due >= n.activeUntil && !n.thins() {
		return Never
	}
	return due
}

func (n *Node) sayHello() {
	if n.helloDue() <= n.now {
		n.broadcast(1, &wire.Message{
			Type: wire.RREP, Dest: n.self, DestSeq: n.seq, Origin: n.self, Lifetime: milliseconds(allowedHelloLoss * helloInterval),
		})
	}
}

func milliseconds(t Time) uint32 { return uint32(t.Milliseconds()) }
