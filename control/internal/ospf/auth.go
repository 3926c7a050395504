package ospf

import (
	"fmt"
	"math"
	"slices"
	"time"

	"carom/control/internal/ospf/wire"
)

func (k KeyConfig) key() wire.AuthKey {
	return wire.AuthKey{Algorithm: k.Algorithm, ID: uint8(k.ID), Secret: k.Secret}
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
func (c *InterfaceConfig) authenticate(t time.Time, authType wire.AuthType, payload []byte) string {
	ours, overdue := c.sendKey(t)
	if authType != ours.Type() {
		return fmt.Sprintf("authentication mismatch: theirs is %v, ours is %v", authType, ours.Type())
	}
	if authType != wire.AuthCryptographic {
		if !ours.Verify(payload) {
			return "authentication failed: the passwords differ"
		}
		return ""
	}
	id, _ := wire.CryptoFields(payload)
	for _, k := range c.Keys {
		switch {
		case k.ID != int(id):
		case !within(t, k.AcceptFrom, k.AcceptUntil) && (!overdue || id != ours.ID) && !c.acceptedLast(t, k):
			return fmt.Sprintf("authentication failed: key %d is outside its accept_from and accept_until", id)
		case !k.key().Verify(payload):
			return fmt.Sprintf("authentication failed: key %d has another secret, or another algorithm than %s", id, k.Algorithm)
		default:
			return ""
		}
	}
	return fmt.Sprintf("authentication failed: they use key %d, which is not configured here", id)
}

// Cryptographic sequence numbers never lag a clock that ticks four times a
// second from 2025 and lasts until 2059. A restarted router thus starts above
// its old numbers unless it had outrun that clock, which Options.SequenceFloor
// is there to cover.
const (
	sequenceEpochMilli = 1735689600_000
	sequenceTickMilli  = 250
)

func (i *iface) nextSequence() uint32 {
	clock := min(max(i.r.wall.UnixMilli()-sequenceEpochMilli, 0)/sequenceTickMilli, math.MaxUint32)
	i.cryptoSeq = max(i.cryptoSeq+1, uint32(clock))
	i.r.highestSeq = max(i.r.highestSeq, i.cryptoSeq)
	return i.cryptoSeq
}

// HighestSequence returns the highest cryptographic sequence number used.
func (r *Router) HighestSequence() uint32 { return r.highestSeq }
