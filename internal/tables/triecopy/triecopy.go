// Package triecopy lets the direct FIB keep a live copy of its tries for
// readers that take no part in its reclamation, as XDP programs cannot.
package triecopy

// Copy is the memory of one trie's copy. The table's writer calls it.
type Copy interface {
	// Grow moves the readers to new memory that starts with words and has room
	// to spare, and returns it. If it returns nil, the readers have no copy any
	// more, and it is not called again.
	Grow(words []uint32) []uint32
	// Reuse is called before nodes that were unlinked are overwritten. A lookup
	// that is under way must then start again.
	Reuse()
}

// Source is a table that keeps copies.
type Source interface {
	// KeepCopies replaces the copies; nil ends them. Any goroutine may call it,
	// also after the table is closed.
	KeepCopies(v4, v6 Copy)
}
