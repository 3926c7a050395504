// Package offline fills a forwarding table from route files, without a router.
package offline

import (
	"fmt"
	"net/netip"

	"carom/fib"
	"carom/internal/tables/routefile"
)

// Answers is a forwarding table whose groups are texts.
type Answers struct {
	table  fib.Table
	names  []string
	groups map[string]fib.Group
}

// NewAnswers takes an empty table.
func NewAnswers(table fib.Table) *Answers {
	return &Answers{table: table, names: []string{"-"}, groups: map[string]fib.Group{}}
}

// Lookup returns an address's next hops, or "-".
func (a *Answers) Lookup(addr netip.Addr) (nextHops string, found bool) {
	group := a.table.Lookup(addr)
	return a.names[group], group != fib.NoRoute
}

// Apply makes a file's changes.
func (a *Answers) Apply(routes *routefile.Routes) error {
	known := map[*routefile.Target]fib.Group{}
	for prefix, target := range routes.All() {
		if target == nil {
			a.table.Delete(prefix)
			continue
		}
		if known[target] == fib.NoRoute {
			name := target.String()
			if a.groups[name] == fib.NoRoute {
				if len(a.names) > int(fib.MaxGroup) {
					return fmt.Errorf("more than the limit of %d different sets of next hops", fib.MaxGroup)
				}
				a.groups[name], a.names = fib.Group(len(a.names)), append(a.names, name)
			}
			known[target] = a.groups[name]
		}
		if err := a.table.Insert(prefix, known[target]); err != nil {
			return err
		}
	}
	return nil
}
