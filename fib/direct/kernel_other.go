//go:build !amd64

package direct

import "carom/fib"

func kernels() []*kernel { return []*kernel{portable} }

// The portable kernel has no lanes, so nothing calls these.

func (*kernel) lookup4(*uint32, *fib.Addr4, *fib.Group, int) { panic("no vector kernel") }

func (*kernel) lookup6(*uint32, *fib.Addr6, *fib.Group, int) uint64 { panic("no vector kernel") }
