package control_test

import (
	"context"
	"log"
	"net/netip"

	"carom/control"
	"carom/fib"
	"carom/fib/polp"
)

// loggingTable is one of Carom's tables, with a change of our own. Any fib.Table will do.
type loggingTable struct{ fib.Table }

func (t loggingTable) Insert(prefix netip.Prefix, group fib.Group) error {
	log.Println(prefix, "goes to group", group)
	return t.Table.Insert(prefix, group)
}

// A program can run the router on a forwarding table of its own.
func ExampleOptions_newFIB() {
	newTable := func(options fib.Options) (fib.Table, error) {
		table, err := polp.New(options)
		return loggingTable{table}, err
	}
	if err := control.Run(context.Background(), "carom.toml", control.Options{NewFIB: newTable}); err != nil {
		log.Fatal(err)
	}
}
