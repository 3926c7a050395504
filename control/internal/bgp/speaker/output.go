package speaker

import (
	"net/netip"
	"slices"
	"sync"

	"carom/control/internal/bgp/wire"
)

// The size of what is pulled for a neighbour at once.
const (
	batchDests = 4096
	batchBytes = 128 << 10
)

// output is what one session is sent of one family. Without ADD-PATH it keeps a
// bit for each destination, and works the attributes out again when they are needed.
type output struct {
	follower
	speaker  *Speaker
	neighbor *neighbor
	peer     *Peer
	// self is our address as a next hop.
	self           netip.Addr
	takesLongLived bool
	// sendMax is 0 without ADD-PATH. With it, sent has what each destination was sent.
	sendMax int
	sent    map[uint32][]sentPath
	count   int
	// asked has the destinations whose paths ADD-PATH must send again, though they have not changed.
	asked bitset

	// waitsForImport holds a new export policy back until the import policies that came with it have run.
	waitsForImport bool
	endOfRIBSent   bool
	// comparing finds what a new export policy changes.
	comparing *job
	closed    bool
}

// sentPath is a path as ADD-PATH sent it. Its identifier is the path's number.
type sentPath struct{ id, attrs uint32 }

func (s *Speaker) newOutput(c *conn, f wire.Family) *output {
	o := &output{
		follower: follower{table: s.tables[f], wake: c.wake}, speaker: s, neighbor: c.neighbor, peer: c.peer,
		self: s.selfFor(f, c.peer), takesLongLived: c.machine.Theirs.LongLived,
	}
	if c.peer.Out.AddPath[f] {
		o.sendMax, o.sent = int(c.neighbor.config.Families[f].SendMax), map[uint32][]sentPath{}
	}
	o.subscribe()
	o.repeat()
	return o
}

func (o *output) silent() bool {
	policy := o.neighbor.config.Export
	return policy != nil && policy.RejectsAll()
}

// subscribe makes it hear of the changes that can matter under the present policy.
func (o *output) subscribe() {
	o.stopListening()
	if !o.silent() {
		o.listen(o.sendMax > 0)
	}
	delete(o.speaker.validating[o.table.family], o)
	if validates(o.neighbor.config.Export) {
		o.speaker.validating[o.table.family][o] = true
	}
}

// repeat has everything sent again.
func (o *output) repeat() {
	if o.sendMax > 0 {
		o.asked.addAll(&o.told)
	}
	o.markAll(&o.told)
	if !o.silent() {
		o.markAll(&o.table.live)
	} else if o.sendsOwnDefault(defaultDest) {
		o.mark(defaultDest)
	}
}

func (o *output) close() {
	o.closed = true
	delete(o.speaker.validating[o.table.family], o)
	o.speaker.dismiss(&o.follower, func(dest uint32) {
		for _, old := range o.sent[dest] {
			o.speaker.sets.release(old.attrs)
		}
	})
}

// policyChanged has the neighbour sent what differs between an old export policy and the present one.
func (o *output) policyChanged(old Policy) {
	s := o.speaker
	o.subscribe()
	o.waitsForImport = true
	if o.sendMax > 0 {
		o.markAll(&o.table.live)
		return
	}
	if o.comparing != nil { // the rest was sent under a policy that is older still
		o.markAll(&o.comparing.dests)
		o.comparing.dests = bitset{}
	}
	before, after := exporter{output: o, policy: old}, exporter{output: o, policy: o.neighbor.config.Export}
	j := &job{table: o.table, dests: o.table.live.clone()}
	j.visit = func(dest uint32) {
		if o.closed || o.due.has(dest) {
			return
		}
		was, is := before.best(dest), after.best(dest)
		if is.Accept != o.told.has(dest) || is.Accept && (!was.Accept || was.Attrs != is.Attrs) {
			o.mark(dest)
		}
	}
	j.pause = func() { before.last, after.last = exportKey{}, exportKey{} }
	j.done = func() {
		if o.comparing == j {
			o.comparing = nil
		}
	}
	o.comparing = s.start(j)
}

// resumeOutput lets the neighbours be sent routes again, unless paths are still being judged.
func (s *Speaker) resumeOutput() {
	if s.judging > 0 {
		return
	}
	for o := range s.outputs() {
		if o.waitsForImport {
			o.waitsForImport = false
			signal(o.wake)
		}
	}
}

// exporter runs a policy once for a run of destinations with the same attributes. It must not outlive the lock.
type exporter struct {
	*output
	policy  Policy
	last    exportKey
	verdict Verdict
}

type exportKey struct{ source, attrs uint32 }

func (e *exporter) path(dest, id uint32) Verdict {
	p := e.speaker.paths.at(id)
	if key := (exportKey{p.source, p.accepted}); key != e.last || e.verdict.ByPrefix {
		c := e.speaker.candidate(e.table, id)
		e.last, e.verdict = key, e.offer(&c, e.table.nlri(dest), e.policy)
	}
	return e.verdict
}

// best is what a neighbour without ADD-PATH is to have for a destination.
func (e *exporter) best(dest uint32) Verdict {
	if e.sendsOwnDefault(dest) {
		return e.ownDefault()
	} else if d := e.table.dests.at(dest); d.hasBest {
		return e.path(dest, d.head)
	}
	return Verdict{}
}

// batch is what was pulled for a neighbour, with the routes grouped by their attributes.
type batch struct {
	withdrawn []wire.NLRI
	groups    []group
	index     map[wire.Attrs]int
	last      int
	size      int
}

type group struct {
	attrs wire.Attrs
	list  []wire.NLRI
}

var batches = sync.Pool{New: func() any { return &batch{index: map[wire.Attrs]int{}} }}

func (b *batch) announce(attrs wire.Attrs, n wire.NLRI) {
	if len(b.groups) == 0 || b.groups[b.last].attrs != attrs {
		i, ok := b.index[attrs]
		if !ok {
			i = len(b.groups)
			b.groups = slices.Grow(b.groups, 1)[:i+1]
			b.groups[i] = group{attrs, b.groups[i].list[:0]}
			b.index[attrs] = i
			b.size += len(attrs)
		}
		b.last = i
	}
	b.groups[b.last].list = append(b.groups[b.last].list, n)
	b.size += 4 + len(n.Flow)
}

func (b *batch) withdraw(n wire.NLRI) {
	b.withdrawn = append(b.withdrawn, n)
	b.size += 4 + len(n.Flow)
}

// encode appends the messages, and empties the batch. Announcements go first, so that
// a neighbour with ADD-PATH has the new path before it loses the old one.
func (b *batch) encode(out []byte, f wire.Family, format wire.Format, sent *Messages) []byte {
	for i := range b.groups {
		out, _ = format.AppendUpdates(out, f, b.groups[i].attrs, b.groups[i].list) // offer has checked that they fit
	}
	announcements := len(out)
	out = format.AppendWithdrawals(out, f, b.withdrawn)
	sent.WithdrawUpdates += countMessages(out[announcements:])
	sent.WithdrawnPrefixes += uint64(len(b.withdrawn))
	clear(b.index)
	b.withdrawn, b.groups, b.size = b.withdrawn[:0], b.groups[:0], 0
	return out
}

func countMessages(b []byte) (n uint64) {
	for ; len(b) > 0; n++ {
		b = b[int(b[16])<<8|int(b[17]):]
	}
	return n
}

// pull fills a batch with some of what is due, and reports whether the End-of-RIB is to follow it.
func (o *output) pull(b *batch) (endOfRIB bool) {
	e := exporter{output: o, policy: o.neighbor.config.Export}
	for i, limit := 0, o.speaker.effort+sliceEffort; i < batchDests && b.size < batchBytes && o.speaker.effort < limit; i++ {
		dest := o.next()
		if dest == 0 {
			endOfRIB, o.endOfRIBSent = !o.endOfRIBSent, true
			break
		}
		if o.sendMax > 0 {
			o.pullPaths(&e, dest, b)
			continue
		}
		n, verdict := o.table.nlri(dest), o.noted(e.best(dest))
		had := o.book(dest, verdict.Accept)
		if verdict.Accept {
			b.announce(verdict.Attrs, n)
		} else if had {
			b.withdraw(n)
		}
		o.count = o.told.n
	}
	return endOfRIB
}

func (o *output) noted(v Verdict) Verdict {
	if !v.Accept && v.By == unsendable {
		o.neighbor.unsendable++
	}
	return v
}

// pullPaths sends the best paths that the policy allows, up to sendMax (RFC 7911).
func (o *output) pullPaths(e *exporter, dest uint32, b *batch) {
	s, n, old := o.speaker, o.table.nlri(dest), o.sent[dest]
	repeats := o.asked.remove(dest)
	var now []sentPath
	add := func(id uint32, verdict Verdict) {
		if !o.noted(verdict).Accept {
			return
		}
		p := sentPath{id, s.sets.intern(verdict.Attrs)}
		if now = append(now, p); repeats || !slices.Contains(old, p) {
			n.ID = id
			b.announce(verdict.Attrs, n)
		}
	}
	if o.sendsOwnDefault(dest) {
		add(^uint32(0), o.ownDefault())
	} else {
		all := s.candidates(o.table, dest)
		for i := 0; i < len(all) && len(now) < o.sendMax; i++ {
			if len(all) > o.sendMax {
				s.bringForward(all, i)
			}
			add(all[i].id, e.path(dest, all[i].id))
		}
	}
	for _, was := range old {
		if !slices.ContainsFunc(now, func(p sentPath) bool { return p.id == was.id }) {
			n.ID = was.id
			b.withdraw(n)
		}
		s.sets.release(was.attrs)
	}
	o.count += len(now) - len(old)
	if o.sent[dest] = now; now == nil {
		delete(o.sent, dest)
	}
	o.book(dest, now != nil)
}
