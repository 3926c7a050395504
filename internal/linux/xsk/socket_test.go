package xsk

import (
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

func inMemory[T Desc | uint64](size int) Ring[T] {
	return Ring[T]{items: make([]T, size), producer: new(atomic.Uint32), consumer: new(atomic.Uint32)}
}

// The model kernel sends any share of frames in a call, drops some, completes
// them at once or never, and publishes its index at once or only at the end.
func TestFlushSendsAllOnAnyKernel(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		s := &Socket{WhyCopy: NoZeroCopy(false), Tx: inMemory[Desc](1024), Completion: inMemory[uint64](1024)}
		share, lazy, completes, dropEvery := 1+rng.IntN(64), rng.IntN(2) == 0, rng.IntN(2) == 0, uint32(1+rng.IntN(300))
		written, taken, lost := s.Tx.Write(make([]Desc, 1+rng.IntN(1024))), uint32(0), 0
		dropped, err := s.flush(func() unix.Errno {
			for n := 0; int(taken) < written; n++ {
				if n == share {
					return unix.EAGAIN
				}
				if taken++; !lazy {
					s.Tx.consumer.Store(taken)
				}
				if completes {
					s.Completion.Write([]uint64{0})
				}
				if taken%dropEvery == 0 {
					lost++
					return unix.EBUSY
				}
			}
			s.Tx.consumer.Store(taken)
			return 0
		})
		if int(taken) != written || dropped != lost || err != 0 || s.Tx.Len() != 0 {
			t.Fatalf("share %d, lazy %v, completes %v: %d of %d were sent, and %d of %d drops seen", share, lazy, completes, taken, written, dropped, lost)
		}
	}
}

func TestFlushGivesUpOnABusyOrFailedDevice(t *testing.T) {
	s, calls := &Socket{WhyCopy: NoZeroCopy(false), Tx: inMemory[Desc](64), Completion: inMemory[uint64](64)}, 0
	s.Tx.Write(make([]Desc, 10))
	for range 5 {
		_, _ = s.flush(func() unix.Errno { calls++; return unix.EAGAIN })
	}
	if _, err := s.flush(func() unix.Errno { return unix.ENETDOWN }); calls != 15 || err != unix.ENETDOWN {
		t.Errorf("%d calls, and the error %v", calls, err)
	}
}
