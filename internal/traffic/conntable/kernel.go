package conntable

import (
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Shared is a table in the kernel's memory, where XDP can read it.
type Shared struct {
	*Table
	array *ebpf.Map
	// holder is a map of maps that no program reads. See WaitForXDP.
	holder *ebpf.Map
	memory []byte
}

// NewShared returns an empty one.
func NewShared(capacity int) (*Shared, error) {
	s := &Shared{}
	if err := s.open(Size(capacity)); err != nil {
		s.Close()
		return nil, fmt.Errorf("take %d KiB of kernel memory for %d connections: %w", Size(capacity)>>10, capacity, err)
	}
	s.Table = New(s.memory, capacity)
	s.FD = s.array.FD()
	return s, nil
}

func (s *Shared) open(size int) (err error) {
	spec := &ebpf.MapSpec{
		Name: "connections", Type: ebpf.Array, KeySize: 4, ValueSize: rowSize, MaxEntries: uint32(size / rowSize),
		Flags: unix.BPF_F_MMAPABLE | unix.BPF_F_INNER_MAP,
	}
	s.array, err = ebpf.NewMap(spec)
	if err != nil {
		return err
	}
	model := spec.Copy()
	model.MaxEntries = 1
	s.holder, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.ArrayOfMaps, KeySize: 4, ValueSize: 4, MaxEntries: 1, InnerMap: model})
	if err != nil {
		return err
	}
	s.memory, err = unix.Mmap(s.array.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	return err
}

// WaitForXDP returns when every XDP program that was running has finished.
// The kernel waits for that at each change of a map of maps.
func (s *Shared) WaitForXDP() { _ = s.holder.Put(uint32(0), s.array) }

// Close frees the table, which no worker may still read. A port's program keeps it for as long as it needs.
func (s *Shared) Close() {
	if s.memory != nil {
		_ = unix.Munmap(s.memory)
	}
	_ = s.holder.Close()
	_ = s.array.Close()
}
