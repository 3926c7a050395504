//go:build race

package speaker

// The race detector turns each atomic operation into a call that needs the runtime, so the stand-in cannot run.
const canStandIn = false
