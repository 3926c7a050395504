package sim

import "carom/control/internal/aodv"

type kind uint8

const (
	timer kind = iota
	channelAccess
	frameEnd
	jittered
	query
	generate
)

type event struct {
	at      aodv.Time
	kind    kind
	station *station
	frame   *frame
}

// events is a binary heap by time. container/heap would allocate for each event.
type events struct{ heap []event }

func (q *events) push(e event) {
	q.heap = append(q.heap, e)
	i := len(q.heap) - 1
	for ; i > 0 && q.heap[(i-1)/2].at > e.at; i = (i - 1) / 2 {
		q.heap[i] = q.heap[(i-1)/2]
	}
	q.heap[i] = e
}

func (q *events) pop() event {
	h, size := q.heap, len(q.heap)-1
	first, last, i := h[0], h[size], 0
	for child := 1; child < size; child = 2*i + 1 {
		if child+1 < size && h[child+1].at < h[child].at {
			child++
		}
		if h[child].at >= last.at {
			break
		}
		h[i], i = h[child], child
	}
	h[i], q.heap = last, h[:size]
	return first
}
