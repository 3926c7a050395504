package ospf

import (
	"errors"
	"fmt"

	"carom/control/internal/ospf/wire"
)

// MaxOpaqueData is the most that one opaque LSA can carry. IP fragments an LSA
// that is larger than the MTU, so several small ones flood better.
const MaxOpaqueData = maxBody

// Opaque is a live area-scope opaque LSA (RFC 5250).
type Opaque struct {
	Router ID
	Type   uint8
	ID     uint32 // 24 bits
	// Data is padded with zeros to a multiple of 4 bytes. It must not be changed.
	Data []byte
}

type opaqueKey struct{ area, id ID }

func opaqueID(opaqueType uint8, id uint32) ID { return ID(opaqueType)<<24 | ID(id) }

// Originate announces or replaces an area-scope opaque LSA. It is kept
// refreshed until it is withdrawn.
func (r *Router) Originate(area ID, opaqueType uint8, id uint32, data []byte) error {
	switch {
	case r.version != V2:
		return errors.New("only OSPFv2 has opaque LSAs")
	case r.area(area) == nil:
		return fmt.Errorf("no OSPF interface is in area %v", area)
	case id >= 1<<24:
		return fmt.Errorf("opaque ID %d does not fit 24 bits", id)
	case len(data) > MaxOpaqueData:
		return fmt.Errorf("an opaque LSA carries at most %d bytes, not %d", MaxOpaqueData, len(data))
	}
	body := make([]byte, (len(data)+3)&^3)
	copy(body, data)
	r.opaques[opaqueKey{area, opaqueID(opaqueType, id)}] = body
	r.wantOpaques()
	return nil
}

// Withdraw flushes an opaque LSA of ours, if there is one.
func (r *Router) Withdraw(area ID, opaqueType uint8, id uint32) {
	if id < 1<<24 {
		delete(r.opaques, opaqueKey{area, opaqueID(opaqueType, id)})
		r.wantOpaques()
	}
}

func (r *Router) wantOpaques() {
	for _, a := range r.areas {
		bodies := contents{}
		for key, body := range r.opaques {
			if key.area == a.ID {
				bodies[r.key(wire.TypeOpaqueArea, key.id)] = wire.Content{Body: body}
			}
		}
		a.db.want(bodies, wire.TypeOpaqueArea)
	}
}

// HasOpaque reports whether any area holds an opaque LSA of a type. It costs far less than a Snapshot.
func (r *Router) HasOpaque(opaqueType uint8) bool {
	for _, a := range r.areas {
		for key, e := range a.db.entries {
			if key.Type() == wire.TypeOpaqueArea && uint8(key.ID>>24) == opaqueType && e.live() {
				return true
			}
		}
	}
	return false
}
