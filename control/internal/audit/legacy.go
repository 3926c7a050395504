package audit

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"carom/control/internal/kernel"
)

// This reads the tables of iptables-legacy.

// legacyFamily is how a version of IP lays a rule out.
type legacyFamily struct {
	name          string
	number        uint8
	domain, level int
	addressLength int
	// Where a rule has its flags, the offset of its target, and its matches.
	flagsAt, targetAt, matchesAt int
	// goesTo is the flag of a jump that does not come back.
	goesTo uint8
}

var legacyFamilies = []*legacyFamily{
	{"ip", unix.NFPROTO_IPV4, unix.AF_INET, unix.SOL_IP, 4, 82, 88, 112, 2},
	{"ip6", unix.NFPROTO_IPV6, unix.AF_INET6, unix.SOL_IPV6, 16, 131, 140, 168, 4},
}

// legacyInfo is struct ipt_getinfo. A chain's rules lie between its entry and
// its underflow, which is its policy.
type legacyInfo struct {
	table             [32]byte
	hooks             uint32
	entry, underflow  [5]uint32
	entryCount, bytes uint32
}

type legacyTable struct {
	family *legacyFamily
	name   string
	legacyInfo
	// blob has the rules, with their counters cleared.
	blob []byte
}

func readLegacy() (tables []*legacyTable, err error) {
	for _, family := range legacyFamilies {
		names, _ := os.ReadFile("/proc/thread-self/net/" + family.name + "_tables_names")
		for name := range strings.FieldsSeq(string(names)) {
			table := &legacyTable{family: family, name: name}
			err := table.read()
			for tries := 0; errors.Is(err, unix.EAGAIN) && tries < 3; tries++ { // it is being changed
				err = table.read()
			}
			if err != nil {
				return tables, err
			}
			tables = append(tables, table)
		}
	}
	return tables, nil
}

func (l *legacyTable) read() error {
	const getInfo, getEntries, entriesAt, countersLength = 64, 65, 40, 16
	fd, err := unix.Socket(l.family.domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	get := func(option int, value unsafe.Pointer, size uint32) unix.Errno {
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(l.family.level), uintptr(option),
			uintptr(value), uintptr(unsafe.Pointer(&size)), 0)
		return errno
	}
	copy(l.table[:], l.name)
	if errno := get(getInfo, unsafe.Pointer(&l.legacyInfo), uint32(unsafe.Sizeof(l.legacyInfo))); errno != 0 {
		return errno
	}
	reply := append(binary.NativeEndian.AppendUint32(l.table[:], l.bytes), make([]byte, 4+l.bytes)...)
	if errno := get(getEntries, unsafe.Pointer(&reply[0]), uint32(len(reply))); errno != 0 {
		return errno
	}
	l.blob = reply[entriesAt:]
	for _, rule := range l.rules() {
		clear(rule[l.family.matchesAt-countersLength : l.family.matchesAt])
	}
	return nil
}

// rules yields each rule with its offset. The kernel has checked their lengths.
func (l *legacyTable) rules() iter.Seq2[uint32, []byte] {
	return func(yield func(uint32, []byte) bool) {
		for at := 0; at < len(l.blob); {
			length := int(binary.NativeEndian.Uint16(l.blob[at+l.family.targetAt+2:]))
			if !yield(uint32(at), l.blob[at:at+length]) {
				return
			}
			at += length
		}
	}
}

func (l *legacyTable) targetOf(rule []byte) []byte {
	return rule[binary.NativeEndian.Uint16(rule[l.family.targetAt:]):]
}

func (l *legacyTable) acceptsByPolicy(hook uint32) bool {
	return int32(binary.NativeEndian.Uint32(l.targetOf(l.blob[l.underflow[hook]:])[extensionData:])) == legacyAccept
}

// acts reports whether the table has a rule or a drop policy for transit traffic.
func (l *legacyTable) acts() bool {
	for _, hook := range transitHooks {
		if l.hooks&(1<<hook) != 0 && (l.entry[hook] != l.underflow[hook] || !l.acceptsByPolicy(hook)) {
			return true
		}
	}
	return false
}

// legacyConflicts names the tables that have rules for transit traffic.
func legacyConflicts(ports []kernel.Link) (conflicts []conflict, err error) {
	tables, err := readLegacy()
	for _, l := range tables {
		if l.acts() && len(ports) > 0 {
			what := fmt.Sprintf("the %s rules of %stables-legacy's table %s", kindOf(l.name), l.family.name, l.name)
			conflicts = append(conflicts, conflict{what: what, ports: namesOf(ports), witnessed: true})
		}
	}
	return conflicts, err
}
