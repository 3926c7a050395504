// Package algorithms lists the forwarding tables that users can select by name.
package algorithms

import (
	"fmt"
	"strings"

	"carom/fib"
	"carom/fib/bpfl"
	"carom/fib/direct"
	"carom/fib/polp"
	"carom/fib/prioritytrie"
)

// Default is the algorithm used unless another is named.
const Default = "direct"

var all = []struct {
	name string
	open func(fib.Options) (fib.Table, error)
}{
	{Default, direct.New},
	{"bpfl", bpfl.New},
	{"polp", polp.New},
	{"priority-trie", prioritytrie.New},
}

// Names lists the algorithms, the default first.
func Names() (names []string) {
	for _, a := range all {
		names = append(names, a.name)
	}
	return names
}

// New returns an empty table of the named algorithm.
func New(name string, opts fib.Options) (fib.Table, error) {
	for _, a := range all {
		if a.name == name {
			return a.open(opts)
		}
	}
	return nil, fmt.Errorf("unknown FIB %q: use one of %s", name, strings.Join(Names(), ", "))
}
