package ospf

import (
	"fmt"
	"math"
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
)

func (k KeyConfig) key() wire.AuthKey {
	return wire.AuthKey{Algorithm: k.Algorithm, ID: uint16(k.ID), Secret: k.Secret, Swapped: k.SwapProtocolID}
}

func (k KeyConfig) swapped() KeyConfig {
	k.SwapProtocolID = !k.SwapProtocolID
	return k
}

func within(t, from, until time.Time) bool {
	return !t.Before(from) && (until.IsZero() || t.Before(until))
}

// sendEnd is when the key expires for sending. Neighbours with the same keys
// would refuse it after accept_until.
func (k KeyConfig) sendEnd() time.Time {
	if k.SendUntil.IsZero() || !k.AcceptUntil.IsZero() && k.AcceptUntil.Before(k.SendUntil) {
		return k.AcceptUntil
	}
	return k.SendUntil
}

// acceptedLast reports whether a key has expired with none to follow it yet.
func (c *InterfaceConfig) acceptedLast(t time.Time, k KeyConfig) bool {
	return !t.Before(k.AcceptFrom) && !slices.ContainsFunc(c.Keys, func(o KeyConfig) bool {
		return !t.Before(o.AcceptFrom) && (o.AcceptUntil.IsZero() || o.AcceptUntil.After(k.AcceptUntil))
	})
}

// sendKey picks the valid key that became so last, or the first of several.
// When none is valid it never falls back to no authentication, but keeps the
// one that expired last (RFC 2328 D.3), or else takes the first to come.
func (c *InterfaceConfig) sendKey(t time.Time) (key wire.AuthKey, overdue bool) {
	if c.Password != "" {
		return wire.AuthKey{Algorithm: wire.Simple, Secret: c.Password}, false
	}
	var valid, expired, coming *KeyConfig
	for i := range c.Keys {
		switch k := &c.Keys[i]; {
		case within(t, k.SendFrom, k.sendEnd()):
			if valid == nil || k.SendFrom.After(valid.SendFrom) {
				valid = k
			}
		case t.Before(k.SendFrom):
			if coming == nil || k.SendFrom.Before(coming.SendFrom) {
				coming = k
			}
		case expired == nil || k.sendEnd().After(expired.sendEnd()):
			expired = k
		}
	}
	for _, k := range []*KeyConfig{valid, expired, coming} {
		if k != nil {
			return k.key(), k != valid
		}
	}
	return wire.AuthKey{}, false
}

// authenticate says what is wrong with a packet's authentication, or "".
func (i *iface) authenticate(d wire.Datagram, p *wire.Packet) string {
	c, t, authType, id := &i.config, i.r.wall, p.AuthType, p.KeyID
	ours, overdue := c.sendKey(t)
	if authType != ours.Type() {
		return fmt.Sprintf("authentication mismatch: theirs is %v, ours is %v", authType, ours.Type())
	}
	if authType != wire.AuthCryptographic {
		if !i.r.dialect.Verify(d, ours) {
			return "authentication failed: the passwords differ"
		}
		return ""
	}
	for _, k := range c.Keys {
		switch {
		case k.ID != int(id):
		case !within(t, k.AcceptFrom, k.AcceptUntil) && (!overdue || id != ours.ID) && !c.acceptedLast(t, k):
			return fmt.Sprintf("authentication failed: key %d is outside its accept_from and accept_until", id)
		case i.r.dialect.Verify(d, k.key()):
			return ""
		case i.r.version == V3 && i.r.dialect.Verify(d, k.swapped().key()):
			return fmt.Sprintf("authentication failed: key %d needs swap_protocol_id = %v", id, !k.SwapProtocolID)
		default:
			return fmt.Sprintf("authentication failed: key %d has another secret, or another algorithm than %s", id,
				k.Algorithm)
		}
	}
	return fmt.Sprintf("authentication failed: they use key %d, which is not configured here", id)
}

// lastSequence returns where the number is kept that a packet's is compared with.
func (n *neighbor) lastSequence(t wire.PacketType) *uint64 {
	if !n.r.dialect.strictSequence {
		t = wire.TypeHello
	}
	return &n.cryptoSeqs[t]
}

// replayed is RFC 2328 D.5.2 and RFC 7166 4.6.
func (n *neighbor) replayed(p *wire.Packet) bool {
	last := *n.lastSequence(p.Type)
	return p.AuthType == wire.AuthCryptographic &&
		(p.Sequence < last || p.Sequence == last && last != 0 && n.r.dialect.strictSequence)
}

// Cryptographic sequence numbers never lag a clock that ticks four times a
// second from 2025 and lasts until 2059. A restarted router thus starts above
// its old numbers unless it had outrun that clock, which Options.SequenceFloor
// is there to cover.
const (
	sequenceEpochMilli = 1735689600_000
	sequenceTickMilli  = 250
)

func (i *iface) nextSequence() uint64 {
	clock := min(max(i.r.wall.UnixMilli()-sequenceEpochMilli, 0)/sequenceTickMilli, math.MaxUint32)
	i.cryptoSeq = max(i.cryptoSeq+1, uint64(clock))
	i.r.highestSeq = max(i.r.highestSeq, i.cryptoSeq)
	return i.cryptoSeq
}

// HighestSequence returns the highest cryptographic sequence number used.
func (r *Router) HighestSequence() uint64 { return r.highestSeq }
