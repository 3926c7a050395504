package service

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/cpu"

	"carom/balancer/service/internal/flowtable"
	"carom/balancer/service/internal/packet"
)

var hasAssembly = cpu.X86.HasBMI2

// What the assembly takes from elsewhere.
//
//nolint:unused // The linter reads no assembly.
const (
	entryLo, entryTags = unsafe.Offsetof(flowtable.Entry{}.Lo), unsafe.Offsetof(flowtable.Entry{}.Tags)
	entryState         = unsafe.Offsetof(flowtable.Entry{}.State)
	entryNext          = flowtable.NextOffset
	entryPackets       = flowtable.PacketsOffset
)

// leastLength has, by protocol, the length of the shortest plain packet. None is that long if it is not TCP or UDP.
//
//nolint:unused // The linter reads no assembly.
var leastLength = func() (all [256]uint32) {
	for protocol := range all {
		all[protocol] = 1 << 16
	}
	all[packet.UDP], all[packet.TCP] = ipv4Header+udpHeader, ipv4Header+tcpHeader
	return all
}()

// job is what the assembly works on.
type job struct {
	packets        [][]byte
	notes          *batch
	shortcuts      *shortcuts
	targets        *atomic.Uint64
	heads, entries unsafe.Pointer
	seed           [2]uint64
	bucketMask     uint32
}

func (b *Balancer) classifyInAssembly(d *directory, w *batch, i int, packets [][]byte) int {
	j := job{packets: packets, notes: w, shortcuts: &d.shortcuts[w.direction&1]}
	j.heads, j.seed, j.bucketMask = b.table.Buckets()
	return classify4BMI(&j, i)
}

func (b *Balancer) rewriteInAssembly(w *batch, i int, packets [][]byte) int {
	j := job{packets: packets, notes: w, targets: &b.targets[0], entries: unsafe.Pointer(b.table.At(0))}
	return rewrite4BMI(&j, i)
}

//go:noescape
func classify4BMI(j *job, i int) int

//go:noescape
func rewrite4BMI(j *job, i int) int
