package gen

import (
	"bytes"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

func FuzzReadCapture(f *testing.F) {
	var classic bytes.Buffer
	w := pcapgo.NewWriter(&classic)
	_ = w.WriteFileHeader(20, layers.LinkTypeEthernet)
	_ = w.WritePacket(gopacket.CaptureInfo{CaptureLength: 20, Length: 60}, make([]byte, 20))
	if frames, err := readCapture(bytes.NewReader(classic.Bytes())); err != nil || len(frames) != 1 || len(frames[0]) != 60 {
		f.Fatalf("%x, %v", frames, err)
	}
	f.Add(classic.Bytes())
	f.Add(classic.Bytes()[:50])
	f.Fuzz(func(t *testing.T, data []byte) {
		if frames, err := readCapture(bytes.NewReader(data)); (err == nil) != (len(frames) > 0) {
			t.Fatalf("%d frames, %v", len(frames), err)
		}
	})
}

func TestPercentiles(t *testing.T) {
	var h histogram
	for us := range uint64(1000) {
		h.add(1000 * (us + 1))
	}
	for fraction, want := range map[float64]float64{0.5: 500, 0.99: 990, 1: 1000} {
		if got := h.microseconds(fraction); got < 0.98*want || got > 1.02*want {
			t.Errorf("%v: got %v, want %v", fraction, got, want)
		}
	}
}
