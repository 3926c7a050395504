package pinned

import (
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"carom/internal/linux/netdev"
)

// Port is an interface with the program of a run that has ended.
type Port struct {
	Ifindex int
	// Here means that it is in this network namespace.
	Here bool
	// Link is nil if it has gone. Whoever takes it over sets it to nil too.
	Link link.Link

	dir     string
	program ebpf.ProgramID
	life    *life // nil if that cannot be read
	// maps is nil unless the layout is ours.
	maps map[string]*ebpf.Map
}

// Left is how much longer it forwards, or 0.
func (p *Port) Left() time.Duration {
	if p.life == nil || p.Link == nil {
		return 0
	}
	return max(p.life.left(), 0)
}

// Layout is 0 if it is not known.
func (p *Port) Layout() uint32 {
	if p.life == nil {
		return 0
	}
	return p.life.Layout
}

// Readable reports whether this version can work with the program.
func (p *Port) Readable() bool { return p.maps != nil }

// SetSocket gives a socket of ours the packets of a queue that the program cannot forward.
func (p *Port) SetSocket(queue, fd int) error {
	if !p.Readable() {
		return nil
	}
	return p.maps["sockets"].Put(uint32(queue), uint32(fd))
}

// Remove detaches the program, unless its link was taken over, and deletes the pins.
func (p *Port) Remove() error {
	defer p.Close()
	if p.Link != nil {
		p.resetReceive()
		_ = p.Link.Detach() // without it, that happens some time after the last close
	}
	return os.RemoveAll(p.dir)
}

// resetReceive undoes the ended run's tuning, which a veth allows only while it has a program.
func (p *Port) resetReceive() {
	if iface, err := net.InterfaceByIndex(p.Ifindex); err == nil && p.Here {
		if device, err := netdev.Open(iface.Name); err == nil {
			device.Restore()
		}
	}
}

// Close lets go, and changes nothing.
func (p *Port) Close() {
	if p.Link != nil {
		_ = p.Link.Close()
	}
	if p.life != nil {
		p.life.unmap()
	}
	for _, m := range p.maps {
		_ = m.Close()
	}
	p.Link, p.life, p.maps = nil, nil, nil
}

func mapPath(dir string, program ebpf.ProgramID, name string) string {
	return filepath.Join(dir, fmt.Sprint(program, "-", name))
}

func (p *Port) open() error {
	l, err := link.LoadPinnedLink(filepath.Join(p.dir, "link"), nil)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	info, err := l.Info()
	if err != nil || info.XDP() == nil || info.XDP().Ifindex == 0 {
		return errors.Join(err, l.Close())
	}
	p.Link, p.program = l, info.Program
	maps := map[string]*ebpf.Map{}
	for _, name := range handedOn {
		m, err := ebpf.LoadPinnedMap(mapPath(p.dir, info.Program, name), nil)
		if err != nil {
			break
		}
		if maps[name] = m; name == "life" {
			p.life, _ = mapLife(m.FD())
		}
	}
	if len(maps) >= len(needed) && p.Layout() == Layout {
		p.maps = maps
		return nil
	}
	for _, m := range maps {
		_ = m.Close()
	}
	return nil
}

func routerOf(socket string) uint64 {
	socket, _ = filepath.Abs(socket)
	h := fnv.New64a()
	_, _ = h.Write([]byte(socket))
	return h.Sum64()
}

// namespace returns a number that no other network namespace has had since boot, or 0.
func namespace() uint64 {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0
	}
	defer unix.Close(fd)
	cookie, _ := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return cookie
}

// notePath is a file that names the folder, for commands that know only the socket.
func notePath(socket string) string { return socket + ".nonstop" }

// notedDirs returns the folder that a socket's router last used. If the note is
// damaged, it returns every folder with pins like ours on any BPF file system.
func notedDirs(socket string) (dirs []string) {
	note, err := os.ReadFile(notePath(socket))
	if socket == "" || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if dir := strings.TrimSpace(string(note)); filepath.IsAbs(dir) && exists(dir) && onBPFFS(dir) {
		return []string{dir}
	}
	mounts, _ := os.ReadFile("/proc/self/mounts")
	for line := range strings.Lines(string(mounts)) {
		if mount := strings.Fields(line); len(mount) > 2 && mount[2] == "bpf" {
			_ = filepath.WalkDir(strings.ReplaceAll(mount[1], `\040`, " "), func(path string, _ fs.DirEntry, _ error) error {
				if filepath.Base(path) == "link" {
					dirs = append(dirs, filepath.Dir(filepath.Dir(path)))
				}
				return nil
			})
		}
	}
	return dirs
}

// Find returns what ended runs have left in a folder, and in the one that the
// socket's router last used. It takes the ports of that router, those on some
// interfaces here, and those whose interface has gone. The caller closes them.
func Find(dir, socket string, ifindexes []int) (found []*Port, err error) {
	dirs, here := append(notedDirs(socket), dir), namespace()
	slices.Sort(dirs)
	dirs = slices.Compact(dirs)
	var others []*Port
	for _, dir := range dirs {
		if !onBPFFS(dir) {
			continue
		}
		entries, _ := os.ReadDir(dir)
		for _, e := range entries {
			p, ns := &Port{dir: filepath.Join(dir, e.Name())}, uint64(0)
			if _, err := fmt.Sscanf(e.Name(), "%d-%d", &ns, &p.Ifindex); err != nil || !e.IsDir() || e.Name() != folder(ns, p.Ifindex) {
				continue
			}
			failed := p.open()
			switch p.Here = ns == here; {
			case p.life != nil && (alive(&p.life.Runner) || alive(&p.life.Heir)):
				p.Close()
			case p.Here && slices.Contains(ifindexes, p.Ifindex), p.life != nil && p.life.Router == routerOf(socket):
				found, err = append(found, p), errors.Join(err, failed)
			case failed == nil && p.Link == nil && exists(filepath.Join(p.dir, "link")):
				found = append(found, p)
			default:
				others = append(others, p)
			}
		}
	}
	// A run's ports go together, also if the socket has changed.
	for _, p := range others {
		if p.Here && p.life != nil && slices.ContainsFunc(found, func(o *Port) bool { return o.Here && o.life != nil && o.life.Router == p.life.Router }) {
			found = append(found, p)
		} else {
			p.Close()
		}
	}
	return found, err
}

// Forget removes the note beside a socket.
func Forget(socket string) { _ = os.Remove(notePath(socket)) }

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func folder(namespace uint64, ifindex int) string { return fmt.Sprint(namespace, "-", ifindex) }

// onBPFFS reports whether a folder is on a BPF file system, or would be.
func onBPFFS(dir string) bool {
	var stat unix.Statfs_t
	for errors.Is(unix.Statfs(dir, &stat), unix.ENOENT) && dir != filepath.Dir(dir) {
		dir = filepath.Dir(dir)
	}
	return stat.Type == unix.BPF_FS_MAGIC
}

// CheckDir returns why a folder cannot hold the pins, or nil.
func CheckDir(dir string) error {
	if !onBPFFS(dir) {
		return fmt.Errorf("%s is not on a BPF file system that this process can see: run `mount -t bpf bpf /sys/fs/bpf`, or set dataplane.pin_dir to a folder on one", dir)
	}
	return nil
}

// pin is BPF_OBJ_PIN. The library would move an earlier pin of the same object.
func pin(fd int, path string) error {
	name, err := unix.BytePtrFromString(path)
	if err != nil {
		return err
	}
	attr := &struct {
		name      *byte
		fd, flags uint32
	}{name: name, fd: uint32(fd)}
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_OBJ_PIN, uintptr(unsafe.Pointer(attr)), unsafe.Sizeof(*attr))
	if runtime.KeepAlive(attr); errno != 0 && errno != unix.EEXIST {
		return fmt.Errorf("pin %s: %w", path, errno)
	}
	return nil
}
