package packet

import (
	"math/bits"
	"unsafe"
)

// These read and write a header's words with one instruction each. Package
// binary falls back to single bytes wherever two words overlap, which made
// parsing far longer. The names give the byte order of the field; the processor
// must be little-endian, as amd64 and arm64 are.

func (f *Frame) le16(at int) uint16 { return *(*uint16)(unsafe.Pointer(&f[at])) }
func (f *Frame) le32(at int) uint32 { return *(*uint32)(unsafe.Pointer(&f[at])) }
func (f *Frame) le64(at int) uint64 { return *(*uint64)(unsafe.Pointer(&f[at])) }

func (f *Frame) be16(at int) uint16 { return bits.ReverseBytes16(*(*uint16)(unsafe.Pointer(&f[at]))) }
func (f *Frame) be32(at int) uint32 { return bits.ReverseBytes32(*(*uint32)(unsafe.Pointer(&f[at]))) }
func (f *Frame) be64(at int) uint64 { return bits.ReverseBytes64(*(*uint64)(unsafe.Pointer(&f[at]))) }

// These are little-endian.
func (f *Frame) put16(at int, v uint16) { *(*uint16)(unsafe.Pointer(&f[at])) = v }
func (f *Frame) put32(at int, v uint32) { *(*uint32)(unsafe.Pointer(&f[at])) = v }
func (f *Frame) put64(at int, v uint64) { *(*uint64)(unsafe.Pointer(&f[at])) = v }
