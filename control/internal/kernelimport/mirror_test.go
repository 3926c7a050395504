package kernelimport

import (
	"net/netip"
	"slices"
	"testing"

	mdnetlink "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"carom/dataplane"
)

func attribute(kind uint16, value ...byte) []byte {
	return append(native.AppendUint16(native.AppendUint16(nil, uint16(4+len(value))), kind), value...)
}

var sample = slices.Concat([]byte{unix.AF_INET, 16, 0, 0, unix.RT_TABLE_MAIN, unix.RTPROT_STATIC, 0, unix.RTN_UNICAST, 0, 0, 0, 0},
	attribute(unix.RTA_DST, 198, 19, 0, 0), attribute(unix.RTA_GATEWAY, 198, 18, 1, 2), attribute(unix.RTA_OIF, native.AppendUint32(nil, 2)...))

func TestEncapsulatedRouteIsNotSentBare(t *testing.T) {
	for want, data := range map[dataplane.Action][]byte{
		dataplane.Forward: sample, dataplane.Unreachable: slices.Concat(sample, attribute(unix.RTA_ENCAP|unix.NLA_F_NESTED, 0, 0, 0, 0)),
	} {
		m, prefix := newMirror(false), netip.MustParsePrefix("198.19.0.0/16")
		m.event(mdnetlink.Message{Header: mdnetlink.Header{Type: unix.RTM_NEWROUTE}, Data: data})
		if first, _ := m.routes.Get(prefix); first.best() == nil || first.best().Action != want {
			t.Errorf("%v has %+v, want action %d", prefix, first.best(), want)
		}
	}
}

func FuzzEvents(f *testing.F) {
	f.Add(sample, slices.Concat(make([]byte, sizeofNhMsg), attribute(unix.NHA_ID, 1, 0, 0, 1), attribute(unix.NHA_GROUP, 1, 0, 0, 1, 0, 0, 0, 0)))
	f.Fuzz(func(t *testing.T, route, object []byte) {
		m := newMirror(false)
		m.event(mdnetlink.Message{Header: mdnetlink.Header{Type: unix.RTM_NEWNEXTHOP}, Data: object})
		m.event(mdnetlink.Message{Header: mdnetlink.Header{Type: unix.RTM_NEWROUTE}, Data: route})
		m.event(mdnetlink.Message{Header: mdnetlink.Header{Type: unix.RTM_DELROUTE}, Data: route})
		if m.routes.Size() > 0 {
			t.Error("a route outlives its own deletion")
		}
	})
}
