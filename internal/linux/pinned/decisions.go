package pinned

import (
	"hash/fnv"

	"github.com/cilium/ebpf"
	"github.com/gaissmai/bart"
	"golang.org/x/sys/unix"
)

// A restart holds routes, and not decisions. Each run pins a set of what it has
// decided: its filters, its blackholes and the host's addresses. While the next run
// has decided nothing else, the old program may go on alone. Otherwise that run judges every packet.

// Decision stands for one of those. A later version must give the same decision the same number.
type Decision uint64

// DecisionOf returns the number of a decision that is written out.
func DecisionOf(text string) Decision {
	h := fnv.New64a()
	_, _ = h.Write([]byte(text))
	return Decision(h.Sum64())
}

// decisionsName is the map's among the pins. A program without one cannot let its heir judge.
const decisionsName = "decisions"

// maxDecisions bounds the set. The next run takes one that found no room for new.
const maxDecisions = 1 << 17

func (k *Keeper) decisionsMap() (_ *ebpf.Map, err error) {
	if k.decisions == nil {
		k.decisions, err = ebpf.NewMap(&ebpf.MapSpec{
			Name: decisionsName, Type: ebpf.Hash, KeySize: 8, ValueSize: 1, MaxEntries: maxDecisions, Flags: unix.BPF_F_NO_PREALLOC,
		})
	}
	return k.decisions, err
}

// Decide records for the next run whether a decision is in force.
func (k *Keeper) Decide(d Decision, inForce bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	m, err := k.decisionsMap()
	switch {
	case err != nil || k.left.Load():
	case inForce:
		_ = m.Put(d, true)
	default:
		_ = m.Delete(d)
	}
}

// EarlierDecisions returns those of the run that still forwards. It reports false if that cannot let us judge.
func (k *Keeper) EarlierDecisions() (earlier map[Decision]bool, known bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if len(k.heirOf) != 1 || k.heirOf[0].maps[decisionsName] == nil {
		return nil, false
	}
	return read[Decision, bool](k.heirOf[0].maps[decisionsName]), true
}

// JudgeAll makes the earlier run's programs give our workers every packet, or stop doing so.
func (k *Keeper) JudgeAll(on bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, p := range k.heirOf {
		judge := uint32(0)
		if on {
			judge = p.life.Reader.Load()
		}
		p.life.Judge.Store(judge)
	}
}

// NewBlackholes returns those that the earlier run had not, or nil if no frame can come from its programs any more.
func (k *Keeper) NewBlackholes() *bart.Lite { return k.newBlackholes.Load() }

// SetNewBlackholes replaces them. They must not change afterwards.
func (k *Keeper) SetNewBlackholes(prefixes *bart.Lite) { k.newBlackholes.Store(prefixes) }
