package pinned

import (
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/cilium/ebpf/link"
)

// What a keeper does with the programs of an earlier run.

// Inherited lists their ports, until Sweep.
func (k *Keeper) Inherited() []*Port {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.Clone(k.inherited)
}

// Holding reports whether they should go on forwarding in our place.
func (k *Keeper) Holding() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.holding
}

// Holds reports whether one of them forwards in our place on an interface.
func (k *Keeper) Holds(ifindex int) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.holding && slices.ContainsFunc(k.inherited, func(p *Port) bool { return p.Ifindex == ifindex && p.Link != nil })
}

// Prolong moves their deadline on, so that they outlast this run as they did the last.
func (k *Keeper) Prolong() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, p := range k.heirOf {
		p.life.Deadline.Store(max(p.life.Deadline.Load(), int64(monotonic())+k.period.Load()))
	}
}

// Repin puts back the pins of one of them that someone has deleted.
func (k *Keeper) Repin(p *Port) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !p.Readable() || p.Link == nil {
		return nil
	}
	return pinAll(p.dir, p.program, p.Link, p.maps)
}

// Overdue reports whether they have reached a deadline that we could not suspend.
func (k *Keeper) Overdue() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.ContainsFunc(k.inherited, func(p *Port) bool { return p.Left() == 0 && (p.life == nil || !alive(&p.life.Heir)) })
}

// EndHold lets the dataplane take their ports over.
func (k *Keeper) EndHold() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.holding = false
}

// Answers returns the BFD sessions that they keep up.
func (k *Keeper) Answers() (all []Answer) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, p := range k.heirOf {
		all = slices.AppendSeq(all, maps.Values(read[[4]byte, Answer](p.maps["answers"])))
	}
	return all
}

// Avoid makes them give our workers the packets for some neighbours.
func (k *Keeper) Avoid(failed map[Neighbor]bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, p := range k.heirOf {
		_ = fill(p.maps["avoided"], failed) // what finds no room waits for the takeover
	}
}

// Succeeded says that a port's link now has our program, and is ours to close.
// If Pin has pinned that program, only the earlier run's pins go.
func (k *Keeper) Succeeded(p *Port, l link.Link, isPinned bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	dir := p.dir
	p.Link, p.dir = nil, ""
	info, err := l.Info()
	if !isPinned || dir != k.folder(p.Ifindex) {
		_ = os.RemoveAll(dir)
	} else if entries, _ := os.ReadDir(dir); err == nil {
		for _, e := range entries {
			path := filepath.Join(dir, e.Name())
			if e.Name() != "link" && !slices.ContainsFunc(handedOn, func(name string) bool { return path == mapPath(dir, info.Program, name) }) {
				_ = os.Remove(path)
			}
		}
	}
}

// Sweep removes those that have not been succeeded.
func (k *Keeper) Sweep() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.endHeirship()
	for _, p := range k.inherited {
		_ = p.Remove()
	}
	k.inherited, k.holding = nil, false
}

func (k *Keeper) endHeirship() {
	for _, release := range k.stopHeiring {
		release()
	}
	k.heirOf, k.stopHeiring = nil, nil
}
