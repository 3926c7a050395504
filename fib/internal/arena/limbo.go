package arena

import "carom/fib"

// limboBatch is how many items share one grace period.
const limboBatch = 64

// Limbo holds what a writer has unlinked until no lookup can still see it.
type Limbo[T any] struct {
	retired []T // unlinked since mark
	waiting []T // unlinked before mark
	mark    fib.Epoch
}

// Add takes an item that the current update unlinks.
func (l *Limbo[T]) Add(item T) { l.retired = append(l.retired, item) }

// Collect returns items that are safe to use again, in a slice that is valid
// until the next Add. Call it between updates, never in the middle of one.
func (l *Limbo[T]) Collect(readers *fib.Readers) []T {
	if len(l.retired) < limboBatch || !readers.Passed(l.mark) {
		return nil
	}
	safe := l.waiting
	l.waiting, l.retired, l.mark = l.retired, safe[:0], readers.Mark()
	return safe
}
