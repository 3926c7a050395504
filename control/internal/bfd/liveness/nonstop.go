package liveness

import (
	"net/netip"
	"time"

	"carom/control/internal/bfd"
	"carom/control/internal/bfd/speaker"
	"carom/dataplane"
	"carom/internal/linux/pinned"
)

// With nonstop forwarding, the XDP program answers for the sessions that were up
// when the process ended, and the next run continues them.

// restart is the client of such a session, until the protocols have returned.
const restart = "restart"

// Keeper is the XDP program's side.
type Keeper interface {
	Answers() []pinned.Answer
	SetAnswers([]pinned.Answer)
	Holding() bool
}

// inherit reads the earlier run's sessions.
func (b *Subsystem) inherit() {
	b.earlier = map[speaker.Key]*speaker.Status{}
	for _, a := range b.Keeper.Answers() {
		local, err := bfd.Decode(a.Ours[:])
		if remote, err2 := bfd.Decode(a.Theirs[:]); err == nil && err2 == nil {
			b.earlier[speaker.Key{Ifindex: int(a.Ifindex), Addr: netip.AddrFrom16(a.Peer).Unmap()}] = &speaker.Status{Local: local, Remote: remote, Port: uint16(a.Port)}
		}
	}
}

// bequeath tells the keeper of the sessions, once the speaker runs those that were inherited.
func (b *Subsystem) bequeath(statuses map[speaker.Key]speaker.Status) {
	var answers []pinned.Answer
	for key, r := range b.requests {
		s, runs := statuses[key]
		if !runs && r.Earlier != nil {
			return
		}
		if s.Local.State == bfd.Up {
			answers = append(answers, pinned.Answer{Ours: s.Local.Encode(), Theirs: s.Remote.Encode(), Peer: key.Addr.As16(), Ifindex: uint32(key.Ifindex), Port: uint32(s.Port)})
		}
	}
	b.Keeper.SetAnswers(answers)
}

// answerable reports whether answering each of the peer's packets is often enough for it.
func answerable(s speaker.Status) bool {
	return s.Interval+max(s.Remote.DesiredTx, s.Local.RequiredRx) <= s.Interval*time.Duration(s.Local.Multiplier)
}

// Failed lists the neighbours whose paths have failed, and have not come back.
func (b *Subsystem) Failed() (list []dataplane.NextHop) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for key := range b.failed {
		list = append(list, dataplane.NextHop{Ifindex: key.Ifindex, Addr: key.Addr})
	}
	return list
}
