// Package fabric is what the Caroms of an OSPF area tell each other in opaque
// LSAs, and the model of the area that each builds from them. docs/balancing.md
// and docs/energy.md give the formats.
package fabric

import (
	"encoding/binary"

	"carom/control/internal/ospf"
)

// The opaque types, from the range for private use. Each has one LSA, with ID 0.
const (
	TypeDemand   = 200
	TypeCapacity = 201
	TypeEnergy   = 202
	TypeHealth   = 203
	TypeLoads    = 204
	TypeRoutes   = 205
)

// version is the first byte of each. An LSA of another version is ignored.
const version = 1

// maxRate bounds a rate in bit/s, so that sums of them are exact.
const maxRate = 1 << 53

// Demand is a router's declared traffic.
type Demand struct {
	// Bounces means that the router ends tunnels at its router ID.
	Bounces bool
	// Scheme is the code of its configured scheme.
	Scheme          uint8
	Ingress, Egress uint64
	// Wishes is nil for a router of an older release.
	Wishes *Wishes
}

// Wishes follow the demands in their LSA, where older releases do not look.
type Wishes struct {
	// Pairs means lb-pair. Its Scheme is then that of lb-ecr, beside which it can run.
	Pairs bool
	// Advises means that it sends nothing on a detour, and Measured that its demands are its recent peaks.
	NoIntermediate, Advises, Measured bool
	// Headroom is a multiple of the demands, times HeadroomUnit.
	Headroom uint32
	// Behind has the demands of neighbours that declare none themselves.
	Behind []LinkRates
}

// HeadroomUnit is a headroom of 1.
const HeadroomUnit = 1000

// Capacity is that of a link out of a router, which Data names as its router-LSA does.
type Capacity struct {
	Data ospf.ID
	Rate uint64
}

// LinkState is how far a link is towards sleep.
type LinkState uint8

// The states. A link passes through them in order, in either direction.
const (
	Awake   LinkState = iota
	Moving            // its cost is raised
	Drained           // its cost is the highest
	Asleep            // it is out of the router-LSA
)

func (s LinkState) String() string { return [...]string{"awake", "moving", "drained", "asleep"}[s] }

// Energy is a router's part in energy saving.
type Energy struct {
	Willing, Overloaded bool
	// PowersDown means that it turns off the port of a sleeping link.
	PowersDown bool
	// Leaving means that it is about to stop, or is a stub router. Heeds means
	// that it wakes its links for a router that says so.
	Leaving, Heeds bool
	// Policy must be the same on two routers for the link between them to sleep.
	Policy Policy
	// Plan is a digest of the set of links that the router wants asleep.
	Plan  uint64
	Links []EnergyLink
	// Confirms means that the router sends InUse: the Costs of the model that it
	// forwards by, or 0 while that is changing or of no interest.
	Confirms bool
	InUse    uint64
}

// Policy is the settings that decide which links sleep.
type Policy struct {
	Method         uint8
	KeepRedundancy bool
	LoadPPM        uint32
}

// EnergyLink is a point-to-point link as it is when awake.
type EnergyLink struct {
	Data, Neighbor ospf.ID
	// NeighborData is the neighbour's address on the link.
	NeighborData ospf.ID
	Cost         uint16
	State        LinkState
	_            uint8
}

type demandWire struct {
	Version, Flags, Scheme, _ uint8
	Ingress, Egress           uint64
}

type wishesWire struct {
	Version, Flags, _, _ uint8
	Headroom             uint32
}

type capacityWire struct{ Version, _, _, _ uint8 }

type energyWire struct {
	Version, Flags, Method, _ uint8
	LoadPPM                   uint32
	Plan                      uint64
}

type header interface {
	demandWire | capacityWire | energyWire | healthWire | wishesWire | loadsWire
}

type entry interface {
	Capacity | EnergyLink | LinkRates
}

func flags(bits ...bool) (all uint8) {
	for i, set := range bits {
		if set {
			all |= 1 << i
		}
	}
	return all
}

func encode[H header, E entry](header H, entries []E) []byte {
	data, _ := binary.Append(nil, binary.BigEndian, header) // the types have fixed sizes
	data, _ = binary.Append(data, binary.BigEndian, entries)
	return data
}

// decode reads a header and the whole entries after it.
func decode[H header, E entry](data []byte) (header H, entries []E, ok bool) {
	n, err := binary.Decode(data, binary.BigEndian, &header)
	if err != nil || data[0] != version {
		return header, nil, false
	}
	entries = make([]E, (len(data)-n)/binary.Size(*new(E)))
	_, err = binary.Decode(data[n:], binary.BigEndian, entries)
	return header, entries, err == nil
}

// Encode returns the body of the LSA.
func (d Demand) Encode() []byte {
	header := demandWire{Version: version, Flags: flags(d.Bounces), Scheme: d.Scheme, Ingress: d.Ingress, Egress: d.Egress}
	data := encode[demandWire, Capacity](header, nil)
	if w := d.Wishes; w != nil {
		wishes := wishesWire{Version: version, Flags: flags(w.Pairs, w.NoIntermediate, w.Advises, w.Measured), Headroom: w.Headroom}
		data = append(data, encode(wishes, w.Behind)...)
	}
	return data
}

func decodeDemand(data []byte) *Demand {
	w, _, ok := decode[demandWire, Capacity](data)
	if !ok {
		return nil
	}
	return &Demand{w.Flags&1 != 0, w.Scheme, min(w.Ingress, maxRate), min(w.Egress, maxRate), decodeWishes(data[binary.Size(w):])}
}

func decodeWishes(data []byte) *Wishes {
	w, behind, ok := decode[wishesWire, LinkRates](data)
	if !ok {
		return nil
	}
	return &Wishes{
		Pairs: w.Flags&1 != 0, NoIntermediate: w.Flags&2 != 0, Advises: w.Flags&4 != 0, Measured: w.Flags&8 != 0,
		Headroom: w.Headroom, Behind: boundRates(behind),
	}
}

// EncodeCapacities returns the body of the LSA.
func EncodeCapacities(links []Capacity) []byte { return encode(capacityWire{Version: version}, links) }

func decodeCapacities(data []byte) map[ospf.ID]uint64 {
	_, links, _ := decode[capacityWire, Capacity](data)
	rates := map[ospf.ID]uint64{}
	for _, l := range links {
		rates[l.Data] = min(l.Rate, maxRate)
	}
	return rates
}

// Encode returns the body of the LSA.
func (e Energy) Encode() []byte {
	data := encode(energyWire{
		Version: version, Flags: flags(e.Willing, e.Overloaded, e.Policy.KeepRedundancy, e.PowersDown, e.Leaving, e.Heeds),
		Method: e.Policy.Method, LoadPPM: e.Policy.LoadPPM, Plan: e.Plan,
	}, e.Links)
	if e.Confirms {
		// It is shorter than an entry, so a reader that does not know it skips it.
		data = binary.BigEndian.AppendUint64(data, e.InUse)
	}
	return data
}

func decodeEnergy(data []byte) *Energy {
	w, links, ok := decode[energyWire, EnergyLink](data)
	if !ok {
		return nil
	}
	for i := range links {
		links[i].State = min(links[i].State, Asleep)
	}
	e := &Energy{
		Willing: w.Flags&1 != 0, Overloaded: w.Flags&2 != 0, PowersDown: w.Flags&8 != 0, Leaving: w.Flags&16 != 0, Heeds: w.Flags&32 != 0,
		Policy: Policy{w.Method, w.Flags&4 != 0, min(w.LoadPPM, 1e6)}, Plan: w.Plan, Links: links,
	}
	if rest := data[binary.Size(w)+binary.Size(links):]; len(rest) >= 8 {
		e.Confirms, e.InUse = true, binary.BigEndian.Uint64(rest)
	}
	return e
}
