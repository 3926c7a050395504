//go:build !amd64

package service

var hasAssembly = false

// Nothing calls these without assembly.

func (*Balancer) classifyInAssembly(*directory, *batch, int, [][]byte) int { panic("no assembly") }

func (*Balancer) rewriteInAssembly(*batch, int, [][]byte) int { panic("no assembly") }
