package speaker

import "math/bits"

const slabChunk = 1024

// slab numbers its items from 1, and never moves them. If they hold no
// pointers, the garbage collector does not look at them.
type slab[T any] struct {
	chunks []*[slabChunk]T
	free   []uint32
	last   uint32
}

func (s *slab[T]) at(id uint32) *T { return &s.chunks[id/slabChunk][id%slabChunk] }

func (s *slab[T]) len() int { return int(s.last) - len(s.free) }

func (s *slab[T]) add(item T) (id uint32) {
	if n := len(s.free); n > 0 {
		id, s.free = s.free[n-1], s.free[:n-1]
	} else {
		s.last++
		id = s.last
		if int(id/slabChunk) == len(s.chunks) {
			s.chunks = append(s.chunks, new([slabChunk]T))
		}
	}
	*s.at(id) = item
	return id
}

func (s *slab[T]) remove(id uint32) {
	var zero T
	*s.at(id) = zero
	s.free = append(s.free, id)
}

const pageWords = 64

// bitset is a set of a slab's numbers. It takes memory only for the ranges that it has used.
type bitset struct {
	pages []*[pageWords]uint64
	n     int
	// cursor is the word at which pop goes on.
	cursor uint32
}

func (b *bitset) has(id uint32) bool {
	page := int(id / 64 / pageWords)
	return page < len(b.pages) && b.pages[page] != nil && b.pages[page][id/64%pageWords]&(1<<(id%64)) != 0
}

func (b *bitset) page(i int) *[pageWords]uint64 {
	for i >= len(b.pages) {
		b.pages = append(b.pages, nil)
	}
	if b.pages[i] == nil {
		b.pages[i] = new([pageWords]uint64)
	}
	return b.pages[i]
}

// add reports whether the number is new.
func (b *bitset) add(id uint32) bool {
	word, bit := &b.page(int(id / 64 / pageWords))[id/64%pageWords], uint64(1)<<(id%64)
	if *word&bit != 0 {
		return false
	}
	*word |= bit
	b.n++
	return true
}

// remove reports whether the number was there.
func (b *bitset) remove(id uint32) bool {
	if !b.has(id) {
		return false
	}
	b.pages[id/64/pageWords][id/64%pageWords] &^= 1 << (id % 64)
	b.n--
	return true
}

func (b *bitset) addAll(other *bitset) {
	for i, from := range other.pages {
		if from == nil {
			continue
		}
		to := b.page(i)
		for w, word := range from {
			b.n += bits.OnesCount64(word &^ to[w])
			to[w] |= word
		}
	}
}

func (b *bitset) clone() (c bitset) {
	c.addAll(b)
	return c
}

// pop removes the next number of a pass upwards through the set. At the end
// of the pass it returns 0, and the next call begins another.
func (b *bitset) pop() uint32 {
	for b.n > 0 && int(b.cursor/pageWords) < len(b.pages) {
		page := b.pages[b.cursor/pageWords]
		if page == nil {
			b.cursor += pageWords - b.cursor%pageWords
			continue
		}
		if word := &page[b.cursor%pageWords]; *word != 0 {
			bit := uint32(bits.TrailingZeros64(*word))
			*word &^= 1 << bit
			b.n--
			return b.cursor*64 + bit
		}
		b.cursor++
	}
	b.cursor = 0
	return 0
}
