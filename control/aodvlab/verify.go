package aodvlab

import (
	"context"
	"time"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/verify"
)

// Bounds say what the model checker explores.
type Bounds struct {
	Variant string
	// Without names a loop-freedom rule to remove: "fresher", "raise", "reverse" or "reboot".
	Without string
	Nodes   int
	Packets int
	// Changes is how many links may break or appear.
	Changes int
	// Delays is how often time may pass, by up to 40 ms, with messages on their way.
	Delays int
	Hellos bool
	// Horizon is the time after which no packet is sent and no link changes.
	Horizon time.Duration
	// MaxStates bounds the search of each topology. Reaching it is an error.
	MaxStates int
	// Reboots is how often a node may lose its memory before the horizon.
	Reboots int
	// Stream is for how long the source goes on sending after the horizon, while
	// routes are deleted and nodes ask for them again.
	Stream time.Duration
	// Links, such as "S-A,A-D", is the only topology to search, unless it is empty.
	Links string
}

// DefaultBounds returns the bounds of `carom aodv verify`.
func DefaultBounds() Bounds {
	return Bounds{Variant: "rfc3561", Nodes: 4, Packets: 1, Changes: 1, Horizon: time.Second, MaxStates: 5_000_000}
}

// Property is the verdict on one property.
type Property struct {
	Name     string `json:"name"`
	SomePath bool   `json:"some_path"`
	AllPaths bool   `json:"all_paths"`
	// Counterexample is a shortest run that breaks the property, a line for each event.
	Counterexample []string `json:"counterexample,omitempty"`
}

// Verification is the outcome of a complete search.
type Verification struct {
	Topologies int        `json:"topologies"`
	States     int        `json:"states"`
	LoopFree   bool       `json:"loop_free"`
	Properties []Property `json:"properties"`
}

func (b Bounds) options() (verify.Options, error) {
	variant, err := parseVariant(b.Variant)
	if err != nil {
		return verify.Options{}, err
	}
	o := verify.Options{
		Variant: variant, Without: aodv.Rule(b.Without), Nodes: b.Nodes, Packets: b.Packets, Changes: b.Changes, Delays: b.Delays,
		Hellos: b.Hellos, Horizon: b.Horizon, MaxStates: b.MaxStates, Reboots: b.Reboots, Stream: b.Stream, Links: b.Links,
	}
	return o, o.Validate()
}

// Validate reports the first bound that is out of range.
func (b Bounds) Validate() error {
	_, err := b.options()
	return err
}

// Verify explores every run within the bounds, on every topology. progress may be nil.
func Verify(ctx context.Context, b Bounds, progress func(done, total int64)) (Verification, error) {
	o, err := b.options()
	if err != nil {
		return Verification{}, err
	}
	r, err := verify.Run(ctx, o, stepper(progress))
	if err != nil {
		return Verification{}, err
	}
	property := func(name string, v verify.Verdict) Property {
		return Property{name, v.SomePath, v.Counterexample == nil, v.Counterexample}
	}
	return Verification{r.Topologies, r.States, r.LoopFreedom.Counterexample == nil, []Property{
		property("loop freedom", r.LoopFreedom), property("route ordering", r.Ordering),
		property("route discovery", r.Discovery), property("packet delivery", r.Delivery),
	}}, nil
}
