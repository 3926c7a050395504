package pipeline

import "carom/fib"

// facts are what the stages know of the packets in hand, beyond their bytes. Each
// kind of fact is an array, and a packet has the same row in all of them. A
// further fact, such as the number of a routing table, is a further array.
//
// Stages drop packets and reorder them, so a packet's row is found by its frame.
// It gets one only when a stage notes a fact, so plain forwarding pays nothing.
type facts struct {
	rows int
	// frame tells whose a row is.
	frame [BatchSize]uint32
	// ingress is the slot that a packet came in by, where a wire has several.
	ingress [BatchSize]uint16
	// decapsulated means that it has come out of a tunnel.
	decapsulated [BatchSize]bool
	// group is its route, while it waits for the filter of its way out.
	group [BatchSize]fib.Group
	// held is what an earlier run has said of it.
	held [BatchSize]Held
}

// rowOf returns a packet's row, if it has one. The pool remembers each frame's
// last row, which is right only while that row still names the frame.
func (p *Pipeline) rowOf(d Desc) (row uint8, ok bool) {
	frame := p.Frames.Number(d.Addr)
	row = p.Frames.Row[frame]
	return row, int(row) < p.facts.rows && p.facts.frame[row] == frame
}

// newRow returns the row of a packet of the batch, and starts one if it has none.
func (p *Pipeline) newRow(d Desc) uint8 {
	row, ok := p.rowOf(d)
	if ok {
		return row
	}
	f, frame := &p.facts, p.Frames.Number(d.Addr)
	row = uint8(f.rows)
	f.rows++
	f.frame[row], f.decapsulated[row], f.held[row].Mark = frame, false, 0
	p.Frames.Row[frame] = row
	return row
}

// forgetFacts is for a frame that gets another packet.
func (p *Pipeline) forgetFacts(d Desc) {
	if row, ok := p.rowOf(d); ok {
		p.facts.frame[row] = ^uint32(0)
	}
}

func (p *Pipeline) isDecapsulated(d Desc) bool {
	row, ok := p.rowOf(d)
	return ok && p.facts.decapsulated[row]
}

// heldFor returns what an earlier run has said of a packet, or nil.
func (p *Pipeline) heldFor(d Desc) *Held {
	if p.features&HeldRoute == 0 {
		return nil
	}
	if row, ok := p.rowOf(d); ok && p.facts.held[row].Mark != 0 {
		return &p.facts.held[row]
	}
	return nil
}
