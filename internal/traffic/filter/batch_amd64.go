package filter

import (
	"unsafe"

	"golang.org/x/sys/cpu"

	"carom/internal/traffic/abi"
)

// For the assembly.
//
//nolint:unused // which the linter does not read
const mixFirst, mixSecond, mixFinal, keySpares = abi.MixFirst, abi.MixSecond, abi.MixFinal, abi.KeySpares

func init() {
	if cpu.X86.HasBMI1 && cpu.X86.HasBMI2 {
		loops4.compare, loops6 = compare4BMI, loops{probe6BMI, compare6BMI}
	}
	if cpu.X86.HasAVX2 && cpu.X86.HasBMI2 && cpu.X86.HasPOPCNT {
		loops4.probe = probeAVX2
	}
	if cpu.X86.HasAVX512F && cpu.X86.HasAVX512DQ && cpu.X86.HasAVX512VL && cpu.X86.HasBMI2 {
		loops4 = loops{probeAVX512, compareAVX512}
	}
}

// chosenLanes has, for each set of eight lanes, the numbers of its members.
//
//nolint:unused // The linter reads no assembly.
var chosenLanes = func() (all [256][8]uint8) {
	for set := range all {
		chosen := all[set][:0]
		for lane := range uint8(8) {
			if set>>lane&1 != 0 {
				chosen = append(chosen, lane)
			}
		}
	}
	return all
}()

//go:noescape
func probeAVX2(b *Batch, n int, t *table, slots unsafe.Pointer, work int) int

//go:noescape
func probeAVX512(b *Batch, n int, t *table, slots unsafe.Pointer, work int) int

//go:noescape
func compareAVX512(b *Batch, work int, lines unsafe.Pointer) (left int)

//go:noescape
func compare4BMI(b *Batch, work int, lines unsafe.Pointer) (left int)

//go:noescape
func compare6BMI(b *Batch, work int, lines unsafe.Pointer) (left int)

//go:noescape
func probe6BMI(b *Batch, n int, t *table, slots unsafe.Pointer, work int) int
