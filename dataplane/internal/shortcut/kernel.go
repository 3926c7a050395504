// Package shortcut forwards ordinary packets inside a port's XDP program.
//
// Where AF_XDP has no zero-copy, a trip to a worker costs a copy on the way in
// and a new socket buffer on the way out, which is several times the work of
// routing. The shortcut reads a live copy of the direct FIB and of the next
// hops, and redirects the frame that the driver already has.
package shortcut

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"unsafe"

	"carom/bpf"
	"carom/internal/traffic/abi"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// kernel is what the programs of all ports share. Its methods must not be
// called at the same time; those of its tries may be.
type kernel struct {
	// V4 and V6 are the copies of the table.
	V4, V6 *Trie

	spec     *ebpf.CollectionSpec
	objects  *ebpf.Collection
	links    []link.Link
	memory   []byte
	shared   *shared
	filters  filterCopy
	indices  [abi.Ports]int        // by slot, as the slots map has them
	counters map[netip.Addr]uint32 // of the intermediates
}

// portMaps are those that each port has for itself.
var portMaps = []string{"settings", "owners", "identities", "sockets", "arrivals", "connections", "samples", "drawings"}

// openKernel makes the maps, with no route in them, and starts counting.
func openKernel() (*kernel, error) {
	spec, err := bpf.ShortcutSpec()
	if err != nil {
		return nil, err
	}
	s := &kernel{spec: spec, counters: map[netip.Addr]uint32{}}
	if err := s.open(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *kernel) open() (err error) {
	spec := s.only("transmitted", "refused")
	for _, name := range portMaps {
		delete(spec.Maps, name)
	}
	if s.objects, err = ebpf.NewCollection(spec); err != nil {
		return fmt.Errorf("load the counting programs: %w", err)
	}
	for _, program := range s.objects.Programs {
		attached, err := link.AttachTracing(link.TracingOptions{Program: program})
		if err != nil {
			return fmt.Errorf("attach a counting program: %w", err)
		}
		s.links = append(s.links, attached)
	}
	if s.memory, err = mapMemory(s.objects.Maps["shared"]); err != nil {
		return err
	}
	s.shared = (*shared)(unsafe.Pointer(&s.memory[0]))
	s.V4, s.V6 = &Trie{owner: s, family: 0}, &Trie{owner: s, family: 1}
	return nil
}

func mapMemory(m *ebpf.Map) ([]byte, error) {
	return unix.Mmap(m.FD(), 0, int(m.ValueSize())*int(m.MaxEntries()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
}

// newArray puts an array of at least a size in its place, once fill has written it.
func (s *kernel) newArray(place uint32, size int, fill func([]byte)) ([]byte, error) {
	spec := s.spec.Maps["tries"].InnerMap.Copy()
	spec.MaxEntries = uint32(size/(4*abi.RowWords) + 1)
	inner, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, err
	}
	defer inner.Close() // the outer map holds it
	memory, err := mapMemory(inner)
	if err != nil {
		return nil, err
	}
	fill(memory)
	if err = s.objects.Maps["tries"].Put(place, inner); err != nil {
		_ = unix.Munmap(memory)
		return nil, err
	}
	return memory, nil
}

// only returns the specification with some of its programs.
func (s *kernel) only(names ...string) *ebpf.CollectionSpec {
	spec := s.spec.Copy()
	all := spec.Programs
	spec.Programs = map[string]*ebpf.ProgramSpec{}
	for _, name := range names {
		spec.Programs[name] = all[name]
	}
	return spec
}

// Program loads the program of a port, on the maps of its plain one.
// Unlike the other methods, this one may be called at any time before Close.
func (s *kernel) Program(own map[string]*ebpf.Map, p Port) (*ebpf.Program, error) {
	name := "shortcut"
	if p.AsksForTags {
		name = "shortcut_untagged"
	}
	spec, replacements := s.only(name), maps.Clone(s.objects.Maps)
	if p.AsksForTags {
		spec.Programs[name].Ifindex = uint32(p.Index)
		spec.Programs[name].Flags = unix.BPF_F_XDP_HAS_FRAGS | unix.BPF_F_XDP_DEV_BOUND_ONLY
	}
	delete(replacements, ".rodata")
	for _, name := range portMaps {
		replacements[name] = own[name]
	}
	if err := errors.Join(spec.Variables["in_slot"].Set(uint32(p.Slot)), spec.Variables["jumbo"].Set(p.Jumbo)); err != nil {
		return nil, err
	}
	objects, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: replacements})
	if err != nil {
		return nil, fmt.Errorf("load the XDP program: %w", err)
	}
	defer objects.Close()
	return objects.DetachProgram(name), nil
}

// Allow lets packets leave by an interface, which must take frames from XDP.
func (s *kernel) Allow(ifindex int, slot uint16) error {
	slots := s.objects.Maps["slots"]
	for other, index := range s.indices {
		if index != 0 && (index == ifindex) != (other == int(slot)) {
			s.Forbid(index)
			s.indices[other] = 0
			_ = slots.Delete(uint32(index))
		}
	}
	if err := slots.Put(uint32(ifindex), uint32(slot)); err != nil {
		return err
	}
	s.indices[slot], s.shared.refusing[slot] = ifindex, false
	return s.objects.Maps["outputs"].Put(uint32(ifindex), uint32(ifindex))
}

// Forbid leaves an interface's packets to the workers. Those on their way still count.
func (s *kernel) Forbid(ifindex int) { _ = s.objects.Maps["outputs"].Delete(uint32(ifindex)) }

// Traffic is an amount of it.
type Traffic struct{ Packets, Bytes uint64 }

func (t *Traffic) add(more Traffic) { t.Packets, t.Bytes = t.Packets+more.Packets, t.Bytes+more.Bytes }

// Tally is what the shortcut did on a port.
type Tally struct {
	Received Traffic
	Queued   Traffic
	Sent     Traffic
	// Dropped counts what the port would not take, and Finished the checksums of what it received.
	Dropped, Finished uint64
	// StackedIn and StackedOut are what a stacked port had of its wires' traffic.
	StackedIn, StackedOut Traffic
	// What the port's guard did not let be forwarded.
	GivenBack, Filtered, Policed, Reversed uint64
	// Wrapped and Unwrapped count what entered a tunnel, and what left one.
	Wrapped, Unwrapped uint64
	// Accelerated counts the packets of connections.
	Accelerated uint64
	_           uint64 // the turn
}

// Tally returns the counts of a slot since Open.
func (s *kernel) Tally(slot uint16) (sum Tally) {
	read := func() (perCPU []Tally) {
		_ = s.objects.Maps["tallies"].Lookup(uint32(slot), &perCPU) // the key exists
		return perCPU
	}
	perCPU := read()
	for cpu, t := range perCPU {
		// Frames are queued for microseconds. Those that stay were sent unreported; see tally.h.
		if t.Queued.Packets > 0 && read()[cpu] == t {
			sum.Sent.add(t.Queued)
		}
		sum.Received.add(t.Received)
		sum.Sent.add(t.Sent)
		sum.StackedIn.add(t.StackedIn)
		sum.StackedOut.add(t.StackedOut)
		sum.Wrapped, sum.Unwrapped = sum.Wrapped+t.Wrapped, sum.Unwrapped+t.Unwrapped
		sum.Accelerated += t.Accelerated
		sum.Dropped, sum.Finished = sum.Dropped+t.Dropped, sum.Finished+t.Finished
		sum.GivenBack, sum.Filtered, sum.Policed, sum.Reversed = sum.GivenBack+t.GivenBack, sum.Filtered+t.Filtered, sum.Policed+t.Policed, sum.Reversed+t.Reversed
	}
	return sum
}

// Err returns why a trie or the filters have no copy, if they have none.
func (s *kernel) Err() error { return errors.Join(s.V4.failure(), s.V6.failure(), s.filters.err) }

// Close releases everything. No table may still keep a copy here.
func (s *kernel) Close() {
	for _, l := range s.links {
		_ = l.Close()
	}
	if s.shared != nil {
		s.V4.unmap()
		s.V6.unmap()
		_ = unix.Munmap(s.memory)
	}
	if s.objects != nil {
		s.objects.Close()
	}
}
