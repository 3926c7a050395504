package stagger

import "testing"

func TestBuffersStayInTheirFramesAndUseManySets(t *testing.T) {
	frames, starts := make([]uint64, 256), map[uint64]bool{}
	for i := range frames {
		frames[i] = uint64(i) * Frame
	}
	for i, buffer := range Buffers(frames) {
		if buffer/Frame != uint64(i) || (buffer+Buffer-1)/Frame != uint64(i) || buffer%cacheLine != 0 {
			t.Errorf("buffer %d starts at %d", i, buffer)
		}
		starts[buffer%Frame] = true
	}
	if len(starts) < 25 {
		t.Errorf("the buffers start at only %d places", len(starts))
	}
}
