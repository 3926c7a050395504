package pinned

import (
	"runtime"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// robustList is the kernel's robust_list_head, with one entry.
type robustList struct{ first, offset, pending, entry uintptr }

// escape keeps lists off the stack, which may move.
var escape atomic.Pointer[robustList]

// hold makes a word say that this process lives, until release or its death. It
// reports false if the word is another's.
//
// The kernel clears a robust futex first thing as its thread exits. Sockets close
// only after the process's memory is freed, which with a full table is far too late.
func hold(word *atomic.Uint32) (release func(), ok bool) {
	held, ended, done := make(chan bool), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()                                      // for good
		_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), -20) // to exit before the others
		list := new(robustList)
		escape.Store(list)
		list.first, list.entry = uintptr(unsafe.Pointer(&list.entry)), uintptr(unsafe.Pointer(list))
		list.offset = uintptr(unsafe.Pointer(word)) - list.first
		const headSize = unsafe.Offsetof(list.entry)
		_, _, errno := unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, uintptr(unsafe.Pointer(list)), headSize, 0)
		old := word.Load()
		ok := errno == 0 && !alive(word) && word.CompareAndSwap(old, uint32(unix.Gettid()))
		if held <- ok; ok {
			<-ended
			word.Store(0)
		}
		_, _, _ = unix.RawSyscall(unix.SYS_SET_ROBUST_LIST, 0, headSize, 0)
		runtime.KeepAlive(list)
	}()
	return func() { close(ended); <-done }, <-held
}
