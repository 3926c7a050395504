package connections

import (
	"testing"

	"github.com/mdlayher/netlink"
)

func FuzzSighting(f *testing.F) {
	udp := []byte{0x45, 9: 17, 12: 10, 16: 11, 21: 1, 23: 2}
	attributes, _ := netlink.MarshalAttributes([]netlink.Attribute{{Type: logIn, Data: []byte{0, 0, 0, 3}}, {Type: logPayload, Data: udp}})
	seed := append(make([]byte, 4), attributes...)
	if s, ok := parseSighting(seed); !ok || s.way.In != 3 || s.leaving.Destination().String() != "11.0.0.0:2" {
		f.Fatalf("got %+v, %t", s, ok)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, ok := parseSighting(data); ok && s.leaving.Inverse().Inverse() != s.leaving {
			t.Errorf("%+v is no tuple", s.leaving)
		}
	})
}
