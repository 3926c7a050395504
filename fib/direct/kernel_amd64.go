package direct

import (
	"golang.org/x/sys/cpu"

	"carom/fib"
)

var (
	avx512 = &kernel{name: "avx512", lanes: 16, chunk4: chunk}
	avx2   = &kernel{name: "avx2", lanes: 8, chunk4: 4 * chunk}
)

// kernels lists what this processor can run, the fastest first.
// GODEBUG=cpu.avx512f=off or cpu.avx2=off hides one.
func kernels() []*kernel {
	var list []*kernel
	if cpu.X86.HasAVX512F && cpu.X86.HasAVX512BW {
		list = append(list, avx512)
	}
	if cpu.X86.HasAVX2 {
		list = append(list, avx2)
	}
	return append(list, portable)
}

func (k *kernel) lookup4(words *uint32, addrs *fib.Addr4, groups *fib.Group, n int) {
	if k == avx512 {
		lookup4AVX512(words, addrs, groups, n)
	} else {
		lookup4AVX2(words, addrs, groups, n)
	}
}

// lookup6 returns a bit for each address whose answer lies beyond 64 bits.
func (k *kernel) lookup6(words *uint32, addrs *fib.Addr6, groups *fib.Group, n int) uint64 {
	if k == avx512 {
		return lookup6AVX512(words, addrs, groups, n)
	}
	return lookup6AVX2(words, addrs, groups, n)
}

//go:noescape
func lookup4AVX2(words *uint32, addrs *fib.Addr4, groups *fib.Group, n int)

//go:noescape
func lookup6AVX2(words *uint32, addrs *fib.Addr6, groups *fib.Group, n int) uint64

//go:noescape
func lookup4AVX512(words *uint32, addrs *fib.Addr4, groups *fib.Group, n int)

//go:noescape
func lookup6AVX512(words *uint32, addrs *fib.Addr6, groups *fib.Group, n int) uint64
