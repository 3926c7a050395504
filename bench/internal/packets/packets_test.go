package packets

import (
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

func TestFramesAreValidAndReadBack(t *testing.T) {
	for _, text := range []string{"198.18.1.2", "2001:db8::2"} {
		addr := netip.MustParseAddr(text)
		template := Template{Source: addr}
		for _, size := range []int{64, 65, 1518} {
			frame := make([]byte, template.Len(size))
			want := Packet{Destination: addr.Next().As16(), SourcePort: 1234, Mark: Examined, Sequence: 0xdeadbeef, Time: 0xabcdef012345}
			template.Write(frame, &want)
			decoded := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
			if err := decoded.TransportLayer().(*layers.UDP).SetNetworkLayerForChecksum(decoded.NetworkLayer()); err != nil {
				t.Fatal(err)
			}
			if err, wrong := decoded.VerifyChecksums(); err != nil || len(wrong) > 0 || Read(frame) != want {
				t.Errorf("%s, %d bytes: %v, %v, %+v", text, size, err, wrong, Read(frame))
			}
		}
	}
}
