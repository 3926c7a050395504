package checksum

import (
	"bytes"
	"testing"
)

func FuzzSum(f *testing.F) {
	f.Add([]byte{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7}, uint16(0))
	for n := range 100 {
		f.Add(bytes.Repeat([]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xfe}, 15)[:n], uint16(n*661))
		f.Add(bytes.Repeat([]byte{0xff}, n), uint16(0xffff))
	}
	f.Fuzz(func(t *testing.T, b []byte, initial uint16) {
		want := uint32(initial)
		for i, c := range b {
			if want += uint32(c) << (8 * (1 - i%2)); want > 0xffff {
				want -= 0xffff
			}
		}
		if got := Sum(b, initial); uint32(got) != want {
			t.Fatalf("got %#x, want %#x", got, want)
		}
	})
}
