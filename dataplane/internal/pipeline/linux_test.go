package pipeline_test

import (
	"net/netip"
	"testing"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
)

func TestClaimsSelectAsIPsecDoes(t *testing.T) {
	s, prefix := planetest.State(t), netip.MustParsePrefix
	s.Claims = []pipeline.Claim{
		{Source: prefix("10.1.0.0/24"), Destination: prefix("10.2.0.0/16")},
		{Source: prefix("10.1.9.0/24"), Destination: prefix("10.2.0.0/24")},
		{Source: prefix("0.0.0.0/0"), Destination: prefix("10.3.0.0/16"), Protocol: packet.ProtoUDP, SourcePort: 500},
		{Source: prefix("::/0"), Destination: prefix("2001:db8:2::/48"), Protocol: packet.ProtoTCP},
	}
	for _, c := range []struct {
		from, to string
		port     uint16
		edit     func(ip []byte)
		fate     string
	}{
		{"10.1.0.7", "10.2.0.1", 1, nil, "linux"}, {"10.1.9.7", "10.2.0.1", 1, nil, "linux"}, {"10.1.9.7", "10.2.1.1", 1, nil, "forwarded"},
		{"10.1.0.7", "10.3.0.1", 500, nil, "linux"}, {"10.1.0.7", "10.3.0.1", 501, nil, "forwarded"},
		{"10.1.0.7", "10.3.0.1", 501, func(ip []byte) { ip[7] = 9 }, "linux"},
		{"10.1.0.7", "10.3.0.1", 500, func(ip []byte) { ip[9] = packet.ProtoTCP }, "forwarded"},
		{"2001:db8:1::7", "2001:db8:2::1", 1, nil, "forwarded"},
		// Linux does not forward IPv6 here.
		{"2001:db8:1::7", "2001:db8:2::1", 1, func(ip []byte) { ip[6] = packet.ProtoFragment }, "egress_not_a_port"},
	} {
		r := planetest.NewRig(t, s)
		if out := r.Pass(planetest.Edge, planetest.UDP(addr(c.from), addr(c.to), c.port, 20, c.edit)); r.Fate() != c.fate || len(out) > 0 != (c.fate == "forwarded") {
			t.Errorf("%+v: %s, and %d frames left", c, r.Fate(), len(out))
		}
	}
}
