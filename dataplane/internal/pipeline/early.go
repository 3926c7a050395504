package pipeline

import (
	"slices"
	"time"

	"carom/dataplane/internal/packet"
)

const (
	earlyLimit = BatchSize // fragments that one worker holds
	earlyTime  = 2 * time.Second
	earlyTick  = 2 * time.Millisecond
)

// earlyQueue has copies of the fragments that came before their first, which
// alone says how to translate them. It may come to another worker, so they are
// offered to the Translator again at each tick.
type earlyQueue struct {
	fragments []earlyFragment // oldest first; spare buffers lie beyond the length
	nextTick  time.Duration
}

type earlyFragment struct {
	ip       packet.IP
	in       uint16
	verdict  Verdict
	deadline time.Duration
}

func (p *Pipeline) holdEarly(in *Interface, d Desc, verdict Verdict) {
	q := &p.early
	if len(q.fragments) == earlyLimit {
		p.releaseEarly(0)
	}
	q.fragments = slices.Grow(q.fragments, 1)[:len(q.fragments)+1]
	f := &q.fragments[len(q.fragments)-1]
	*f = earlyFragment{append(f.ip[:0], p.IP(d)...), in.Slot, verdict, p.Now() + earlyTime}
	p.note("service", "held until the first fragment comes")
	p.Counters.held.Add(1)
	p.Frames.Put(d.Addr)
}

func (p *Pipeline) retryEarly() {
	q, now := &p.early, p.Now()
	q.nextTick = now + earlyTick
	packets, verdicts := p.services.packets[:len(q.fragments)], p.services.verdicts[:len(q.fragments)]
	for i, f := range q.fragments {
		packets[i], verdicts[i] = f.ip, Untouched
	}
	if p.Translator != nil {
		p.Translator.Translate(p.worker, packets, verdicts)
	}
	i := 0
	for _, verdict := range verdicts {
		if q.fragments[i].verdict = verdict; verdict >= EarlyRequest && now < q.fragments[i].deadline {
			i++
		} else {
			p.releaseEarly(i)
		}
	}
}

// releaseEarly acts on a fragment's verdict. One from a backend whose first never
// came may be the backend's own, and goes on as it is.
func (p *Pipeline) releaseEarly(i int) {
	q := &p.early
	f, last := q.fragments[i], len(q.fragments)-1
	copy(q.fragments[i:], q.fragments[i+1:])
	q.fragments[last], q.fragments = f, q.fragments[:last]
	p.Counters.released.Add(1)
	switch in := p.BySlot[f.in]; {
	case f.verdict > Translated && f.verdict != EarlyReply:
		p.discard(true, DropNoService)
	case in == nil || len(f.ip) > p.Frames.MaxPacket() || !p.Frames.Reserve(1):
		p.discard(true, DropNoFrame)
	default:
		p.slow(in, p.frameOf(f.ip))
	}
}
