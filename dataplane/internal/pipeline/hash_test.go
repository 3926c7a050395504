package pipeline_test

import (
	"testing"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
)

// With one hash everywhere, the flows that a first router sends left would all go left at the next too.
func TestSaltsMakeRoutersChooseIndependently(t *testing.T) {
	hops := make([]pipeline.Hop, 2)
	for _, ends := range [][2]string{{"10.1.0.7", "10.2.0.1"}, {"2001:db8:1::7", "2001:db8:2::1"}} {
		var pairs [2][2]int
		for port := range uint16(8000) {
			var h packet.Frame
			copy(h[:], planetest.UDP(addr(ends[0]), addr(ends[1]), port, 30, nil))
			choice := func(salt uint64) int {
				if pipeline.Pick(hops, h.Hash(90, salt)) == &hops[0] {
					return 0
				}
				return 1
			}
			pairs[choice(1)][choice(2)]++
		}
		if n := min(pairs[0][0], pairs[0][1], pairs[1][0], pairs[1][1]); n < 1800 {
			t.Errorf("%s: %v", ends[0], pairs)
		}
	}
}
