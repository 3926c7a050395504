package convert

import (
	"net/netip"
	"strings"
	"testing"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	codec "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"google.golang.org/protobuf/proto"

	"carom/control/internal/bgp/policy"
	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
	"carom/internal/lab/labtest"
)

// samples are paths as GoBGP's own library writes them, with the text of their destinations.
func samples(t testing.TB) map[string]*gobgp.Path {
	flow := func(family codec.RouteFamily, text string) []codec.FlowSpecComponentInterface {
		components, err := codec.ParseFlowSpecComponents(family, text)
		labtest.Check(t, err)
		return components
	}
	all := map[string]*gobgp.Path{}
	for hop, nlri := range map[string]codec.AddrPrefixInterface{
		"198.18.0.1":  codec.NewIPAddrPrefix(24, "10.0.1.0"),
		"2001:db8::1": codec.NewIPv6AddrPrefix(48, "2001:db8:1::"),
		"2001:db8::2": codec.NewIPAddrPrefix(0, "0.0.0.0"),
		"0.0.0.0":     codec.NewFlowSpecIPv4Unicast(flow(codec.RF_FS_IPv4_UC, "destination 10.0.0.0/8 port"+strings.Repeat(" ==1000", 150))),
		"::":          codec.NewFlowSpecIPv6Unicast(flow(codec.RF_FS_IPv6_UC, "destination ::1234:5678:9a00:0/104/65 protocol tcp")),
	} {
		attrs := []codec.PathAttributeInterface{
			codec.NewPathAttributeOrigin(1),
			codec.NewPathAttributeAsPath([]codec.AsPathParamInterface{codec.NewAs4PathParam(2, []uint32{7, 100000})}),
			codec.NewPathAttributeNextHop(hop),
			codec.NewPathAttributeLargeCommunities([]*codec.LargeCommunity{codec.NewLargeCommunity(1, 2, 3)}),
		}
		if hop != "198.18.0.1" {
			attrs[2] = codec.NewPathAttributeMpReachNLRI(hop, []codec.AddrPrefixInterface{nlri})
		}
		p, err := apiutil.NewPath(nlri, false, attrs, oc.ProtoTimestamp(1).AsTime())
		labtest.Check(t, err)
		all[nlri.String()] = p
	}
	return all
}

func TestPathsComeBackAsGoBGPWroteThem(t *testing.T) {
	for want, m := range samples(t) {
		local, err := new(Reader).Path(m, false)
		labtest.Check(t, err)
		back, text, err := new(Writer).Path(&speaker.Path{Family: local.Family, NLRI: local.NLRI, Attrs: local.Attrs})
		labtest.Check(t, err)
		if text != want || !proto.Equal(back.Nlri, m.Nlri) || !proto.Equal(&gobgp.Path{Pattrs: back.Pattrs}, &gobgp.Path{Pattrs: m.Pattrs}) {
			t.Errorf("%s:\n%v\nwant %s:\n%v", text, back, want, m)
		}
		// The second example of RFC 8956, 3.8.
		if local.Family == wire.Flow6 && !strings.HasPrefix(local.NLRI.Flow, "\x01\x68\x41\x24\x68\xac\xf1\x34") {
			t.Errorf("the prefix with an offset is %x", local.NLRI.Flow)
		}
	}
}

// FuzzReader checks that what a client may add, it can list and add again.
func FuzzReader(f *testing.F) {
	for _, m := range samples(f) {
		raw, _ := proto.Marshal(m)
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		var m gobgp.Path
		if proto.Unmarshal(raw, &m) != nil {
			return
		}
		local, err := new(Reader).Path(&m, false)
		if err != nil {
			return
		}
		binary, _, err := (&Writer{OnlyBinary: true}).Path(&speaker.Path{Family: local.Family, NLRI: local.NLRI, Attrs: local.Attrs})
		labtest.Check(t, err)
		again, err := new(Reader).Path(binary, false)
		if err != nil || again.NLRI != local.NLRI || again.Attrs.WithNextHop(netip.Addr{}) != local.Attrs.WithNextHop(netip.Addr{}) {
			t.Fatalf("%+v comes back as %+v, %v", local, again, err)
		}
	})
}

// FuzzWriter checks that whatever a neighbour gets into the table can be listed, and read by a client.
func FuzzWriter(f *testing.F) {
	f.Add([]byte("\x40\x01\x01\x00\xc0\x28\x03\x05\xff\xff\xc0\x17\x05\x00\x0f\x00\x01\x80\xc0\x16\x01\x00"), "\x01\x18\x0a\x00\x00\x03\x81\x06")
	f.Fuzz(func(t *testing.T, raw []byte, flow string) {
		attrs, err := wire.ParseAttrs(raw)
		if err != nil {
			return
		}
		p := speaker.Path{NLRI: wire.NLRI{Prefix: netip.MustParsePrefix("10.0.0.0/8")}, Attrs: attrs.WithNextHop(netip.MustParseAddr("198.18.0.1"))}
		m, _, err := new(Writer).Path(&p)
		labtest.Check(t, err)
		_, err = apiutil.GetNativePathAttributes(m)
		labtest.Check(t, err)
		for _, p.Family = range []wire.Family{wire.Flow4, wire.Flow6} {
			p.NLRI = wire.NLRI{Flow: flow}
			_, _, _ = new(Writer).Path(&p)
		}
	})
}

// FuzzPolicy checks that a policy that compiles runs, and is listed as it was given.
func FuzzPolicy(f *testing.F) {
	raw, _ := proto.Marshal(&gobgp.RoutingPolicy{
		DefinedSets: []*gobgp.DefinedSet{
			{Name: "s", Prefixes: []*gobgp.Prefix{{IpPrefix: "10.0.0.0/8", MaskLengthMax: 300}}},
			{Name: "s", DefinedType: gobgp.DefinedType_EXT_COMMUNITY, List: []string{"rt:1:.*"}},
		},
		Policies: []*gobgp.Policy{{Name: "p", Statements: []*gobgp.Statement{{
			Conditions: &gobgp.Conditions{PrefixSet: &gobgp.MatchSet{Name: "s"}, Origin: 1, AsPathLength: &gobgp.AsPathLength{Type: 2, Length: 3}},
			Actions: &gobgp.Actions{
				ExtCommunity: &gobgp.CommunityAction{Communities: []string{"rt:1:1", "lb:1:100", "valid", "encap:vxlan"}},
				Med:          &gobgp.MedAction{Value: -3}, AsPrepend: &gobgp.AsPrependAction{Asn: 1, Repeat: 255},
			},
		}}}},
	})
	f.Add(raw)
	f.Fuzz(func(t *testing.T, raw []byte) {
		var m gobgp.RoutingPolicy
		if proto.Unmarshal(raw, &m) != nil || len(m.Policies) == 0 {
			return
		}
		sets, badSets := SetsOf(m.DefinedSets)
		p, badPolicy := PolicyOf(m.Policies[0])
		library, err := policy.Compile(&sets, []oc.PolicyDefinition{p}, nil)
		if badSets != nil || badPolicy != nil || err != nil {
			return
		}
		again, err := PolicyOf(Policy(&p))
		if err != nil || !proto.Equal(Policy(&again), Policy(&p)) {
			t.Fatalf("%v comes back as %v, %v", Policy(&p), Policy(&again), err)
		}
		filter := library.Filters(nil, nil).For(policy.Rules{Own: policy.Chain{Policies: []string{p.Name}}})
		if !filter.Validates() {
			filter.Judge(&speaker.Route{NLRI: wire.NLRI{Prefix: netip.MustParsePrefix("10.0.0.0/32")}, Attrs: wire.Attrs("").WithOrigin(0)})
		}
	})
}
