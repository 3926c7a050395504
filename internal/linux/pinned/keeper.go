package pinned

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/gaissmai/bart"
)

// Keeper is one run's side of it, which the control plane and the dataplane
// share. It is safe for concurrent use.
type Keeper struct {
	// Salt is that of the flow hash. It is the earlier run's, if that can be read.
	Salt uint64

	dir, socket   string
	namespace     uint64
	period        atomic.Int64
	left          atomic.Bool
	newBlackholes atomic.Pointer[bart.Lite]

	mu sync.Mutex
	// maps and life are the shortcut's, once that is loaded.
	maps       map[string]*ebpf.Map
	life       *life
	stopLiving func()
	answers    map[[4]byte]Answer
	// unwritten is why the maps lack some of those.
	unwritten error
	// decisions is nil until it is first needed.
	decisions *ebpf.Map

	inherited []*Port
	holding   bool
	// heirOf has one inherited port for each run whose programs know of us.
	heirOf      []*Port
	stopHeiring []func()
	reasons     map[string]error
}

// Off returns a keeper that has inherited nothing.
func Off() *Keeper { return &Keeper{Salt: rand.Uint64()} }

// Open inherits what Find finds. While that still forwards, the keeper holds.
func Open(dir, socket string, ifindexes []int) (*Keeper, error) {
	k := Off()
	k.dir, k.socket, k.namespace = dir, socket, namespace()
	found, err := Find(dir, socket, ifindexes)
	for _, p := range found {
		if p.Link == nil && err == nil {
			_ = p.Remove()
			continue
		} else if !p.Here || err != nil {
			p.Close()
			continue
		}
		k.inherited, k.holding = append(k.inherited, p), k.holding || p.Left() > 0
		if !p.Readable() {
			continue
		}
		k.Salt = p.life.Salt
		if p.Left() > 0 && !alive(&p.life.Heir) {
			p.life.HeirSpeaks.Store(0)
			if release, ok := hold(&p.life.Heir); ok {
				k.heirOf, k.stopHeiring = append(k.heirOf, p), append(k.stopHeiring, release)
				p.life.Judge.Store(0)
				p.life.Reader.Store(holder(&p.life.Heir))
				k.newBlackholes.Store(&bart.Lite{})
			}
		}
	}
	if err != nil {
		return nil, fmt.Errorf("open what an earlier run left in %s: %w", dir, err)
	}
	return k, nil
}

// Configure sets how long forwarding outlasts the process, or with 0 turns that off.
func (k *Keeper) Configure(period time.Duration) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.period.Store(int64(period))
	k.write()
}

// Wanted reports whether forwarding should outlast the process.
func (k *Keeper) Wanted() bool { return k != nil && k.period.Load() > 0 }

// Use gives the keeper the shortcut's maps, which must stay open until Close or a Use of nil.
func (k *Keeper) Use(maps map[string]*ebpf.Map) (err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.die(); k.life != nil {
		k.life.unmap()
	}
	if k.maps, k.life = maps, nil; maps == nil {
		return nil
	}
	if k.life, err = mapLife(maps["life"].FD()); err == nil {
		k.life.Layout, k.life.Router, k.life.Salt = Layout, routerOf(k.socket), k.Salt
		k.write()
	}
	return err
}

func (k *Keeper) write() {
	k.unwritten = nil
	for _, p := range k.heirOf {
		if k.answers != nil {
			k.unwritten = cmp.Or(k.unwritten, fill(p.maps["answers"], k.answers))
		}
	}
	if k.life == nil || k.left.Load() || !k.Wanted() {
		return
	}
	if k.stopLiving == nil {
		if release, ok := hold(&k.life.Runner); ok {
			k.stopLiving = release
		} else {
			k.unwritten = errors.New("the kernel refused a robust futex")
		}
	}
	k.beat()
	k.unwritten = cmp.Or(k.unwritten, fill(k.maps["answers"], k.answers))
}

// fill makes a map hold what is wanted. It adds before it removes.
func fill[K, V comparable](m *ebpf.Map, want map[K]V) error {
	has := read[K, V](m)
	for key, value := range want {
		if old, ok := has[key]; !ok || old != value {
			if err := m.Put(key, value); err != nil {
				return fmt.Errorf("fill %v, which holds %d: %w", m, m.MaxEntries(), err)
			}
		}
		delete(has, key)
	}
	for key := range has {
		_ = m.Delete(key)
	}
	return nil
}

func read[K comparable, V any](m *ebpf.Map) map[K]V {
	var key K
	var value V
	all := map[K]V{}
	for entries := m.Iterate(); entries.Next(&key, &value); {
		all[key] = value
	}
	return all
}

// Beat moves the deadline on.
func (k *Keeper) Beat() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.beat()
}

func (k *Keeper) beat() {
	if k.stopLiving != nil {
		k.life.Deadline.Store(int64(monotonic()) + k.period.Load())
	}
}

func (k *Keeper) die() {
	if k.beat(); k.stopLiving != nil {
		k.stopLiving()
		k.stopLiving = nil
	}
}

// SetAnswers replaces the BFD sessions that are kept up without the process.
// From the first call on, an earlier run's programs leave BFD to us.
func (k *Keeper) SetAnswers(answers []Answer) {
	k.mu.Lock()
	defer k.mu.Unlock()
	all := map[[4]byte]Answer{}
	for _, a := range answers {
		all[a.discriminator()] = a
	}
	if k.left.Load() || k.answers != nil && maps.Equal(all, k.answers) {
		return
	}
	for _, p := range k.heirOf {
		p.life.HeirSpeaks.Store(1)
	}
	k.answers = all
	k.write()
}

// Leave makes the programs go on by themselves, as the process's death would.
func (k *Keeper) Leave() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.left.Store(true)
	k.die()
	k.endHeirship()
}

// Left reports whether Leave was called. The tables must not change any more.
func (k *Keeper) Left() bool { return k != nil && k.left.Load() }

// Attachment is a port's program, with its own maps.
type Attachment struct {
	Ifindex int
	Link    link.Link
	Program *ebpf.Program
	Maps    map[string]*ebpf.Map
}

func (k *Keeper) folder(ifindex int) string {
	return filepath.Join(k.dir, folder(k.namespace, ifindex))
}

// Pin keeps a port's program. The link need not have it yet: the maps are pinned
// under its id, so whichever program a crash leaves is found with its own.
func (k *Keeper) Pin(a Attachment) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	info, err := a.Program.Info()
	if err != nil {
		return err
	}
	decisions, err := k.decisionsMap()
	if err != nil {
		return err
	}
	all := map[string]*ebpf.Map{decisionsName: decisions}
	for _, name := range needed {
		all[name] = cmp.Or(a.Maps[name], k.maps[name])
	}
	id, _ := info.ID()
	return cmp.Or(k.writeNote(), pinAll(k.folder(a.Ifindex), id, a.Link, all))
}

// pinAll leaves alone what is pinned already. The link comes last, so that it is never found without its maps.
func pinAll(dir string, program ebpf.ProgramID, l link.Link, maps map[string]*ebpf.Map) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for name, m := range maps {
		if err := pin(m.FD(), mapPath(dir, program, name)); err != nil {
			return err
		}
	}
	return pin(l.(interface{ FD() int }).FD(), filepath.Join(dir, "link"))
}

func (k *Keeper) hasNote() bool {
	note, _ := os.ReadFile(notePath(k.socket))
	return string(note) == k.dir+"\n"
}

func (k *Keeper) writeNote() error {
	if k.hasNote() {
		return nil
	}
	return os.WriteFile(notePath(k.socket), []byte(k.dir+"\n"), 0o644)
}

// IsPinned reports whether all that Pin made for a port's program is still there.
func (k *Keeper) IsPinned(ifindex int, program *ebpf.Program) bool {
	info, err := program.Info()
	if err != nil {
		return false
	}
	id, _ := info.ID()
	dir := k.folder(ifindex)
	missing := func(name string) bool { return !exists(mapPath(dir, id, name)) }
	return k.hasNote() && exists(filepath.Join(dir, "link")) && !slices.ContainsFunc(handedOn, missing)
}

// Unpin lets a port's program go with its link.
func (k *Keeper) Unpin(ifindex int) { _ = os.RemoveAll(k.folder(ifindex)) }

// Report records, for each interface on XDP, why its traffic would not outlast the process, or nil.
func (k *Keeper) Report(reasons map[string]error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.reasons = reasons
}

// Reasons returns what was last reported, and any fault of the keeper's own.
func (k *Keeper) Reasons() (map[string]error, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.reasons, k.unwritten
}

// Close removes what is still inherited, unless Leave was called.
func (k *Keeper) Close() {
	if !k.Left() {
		k.Sweep()
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.reasons != nil && !k.Left() { // a run that never started may be another's double
		Forget(k.socket)
	}
	k.endHeirship()
	for _, p := range k.inherited {
		p.Close()
	}
	k.inherited = nil
	if k.decisions != nil {
		_ = k.decisions.Close()
		k.decisions = nil
	}
}
