//go:build !race

package speaker

const canStandIn = true
