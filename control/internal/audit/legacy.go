package audit

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"carom/control/internal/kernel"
)

// legacyInfo is struct ipt_getinfo. A chain's rules lie between its entry and
// its underflow, which is its policy.
type legacyInfo struct {
	name              [32]byte
	hooks             uint32
	entry, underflow  [5]uint32
	entryCount, bytes uint32
}

// legacyConflicts names the tables of iptables-legacy that have rules for transit traffic.
func legacyConflicts(ports []kernel.Link) (conflicts []conflict, err error) {
	for _, family := range []struct {
		name          string
		domain, level int
		targetAt      uint32 // where an entry has the offset of its target
	}{{"ip", unix.AF_INET, unix.SOL_IP, 88}, {"ip6", unix.AF_INET6, unix.SOL_IPV6, 140}} {
		tables, _ := os.ReadFile("/proc/net/" + family.name + "_tables_names")
		for table := range strings.FieldsSeq(string(tables)) {
			acts, err := legacyActs(table, family.domain, family.level, family.targetAt)
			if err != nil {
				return conflicts, err
			} else if acts && len(ports) > 0 {
				what := fmt.Sprintf("the %s rules of %stables-legacy's table %s", kindOf(table), family.name, table)
				conflicts = append(conflicts, conflict{what, namesOf(ports)})
			}
		}
	}
	return conflicts, nil
}

func legacyActs(table string, domain, level int, targetAt uint32) (bool, error) {
	const getInfo, getEntries, entriesAt, verdictAt, accept = 64, 65, 40, 32, -2
	fd, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false, err
	}
	defer unix.Close(fd)
	get := func(option int, value unsafe.Pointer, size uint32) unix.Errno {
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(level), uintptr(option), uintptr(value), uintptr(unsafe.Pointer(&size)), 0)
		return errno
	}
	var info legacyInfo
	copy(info.name[:], table)
	if errno := get(getInfo, unsafe.Pointer(&info), uint32(unsafe.Sizeof(info))); errno != 0 {
		return false, errno
	}
	var policies []uint32
	for _, hook := range transitHooks {
		if info.hooks&(1<<hook) == 0 {
			continue
		} else if info.entry[hook] != info.underflow[hook] {
			return true, nil
		}
		policies = append(policies, info.underflow[hook])
	}
	reply := append(binary.NativeEndian.AppendUint32(info.name[:], info.bytes), make([]byte, 4+info.bytes)...)
	if errno := get(getEntries, unsafe.Pointer(&reply[0]), uint32(len(reply))); errno == unix.EAGAIN { // it is being changed
		return true, nil
	} else if errno != 0 {
		return false, errno
	}
	for _, at := range policies {
		entry := reply[entriesAt+at:]
		if int32(binary.NativeEndian.Uint32(entry[binary.NativeEndian.Uint16(entry[targetAt:])+verdictAt:])) != accept {
			return true, nil
		}
	}
	return false, nil
}
