package planetest

import (
	"fmt"
	"slices"

	"carom/dataplane/internal/pipeline"
)

// The tags of Stacked: what Edge has, a second VLAN beside it that is no port, and what Core has.
var (
	EdgeTag  = []byte{0x81, 0, 0, 5}
	OtherTag = []byte{0x81, 0, 0, 6}
	CoreTags = []byte{0x88, 0xa8, 0x0f, 0xfe, 0x81, 0, 0, 7}
)

// Stacked returns a state whose ports lie on three wires, which take their
// places: Edge is a VLAN, Core is QinQ on a bond, and the third is untagged beside Edge.
func Stacked(s *pipeline.State) *pipeline.State {
	stacked := *s
	stacked.Ports = nil
	for i, p := range s.Ports {
		stacked.Ports = append(stacked.Ports, pipeline.Port{Name: fmt.Sprint("w", i), Index: i + 1, Up: true, MTU: 1508, WireOnly: true, Offloaded: p.Offloaded})
	}
	for i, stack := range []pipeline.Stack{
		{Wires: []string{"w0"}, VLANs: []pipeline.VLAN{{EtherType: 0x8100, ID: 5}}},
		{Wires: []string{"w1", "w2"}, VLANs: []pipeline.VLAN{{EtherType: 0x88a8, ID: 4094}, {EtherType: 0x8100, ID: 7}}},
		{Wires: []string{"w0"}},
	} {
		port := s.Ports[i]
		stack.Active, port.Stack = stack.Wires, &stack
		stacked.Ports = append(stacked.Ports, port)
	}
	return &stacked
}

// Tagged returns a frame with tags after its MAC addresses.
func Tagged(frame, tags []byte) []byte { return slices.Concat(frame[:12], tags, frame[12:]) }
