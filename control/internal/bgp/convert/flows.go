package convert

import (
	"errors"
	"fmt"
	"net/netip"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	codec "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"google.golang.org/protobuf/types/known/anypb"

	"carom/control/internal/bgp/wire"
)

// FlowSpec rules are converted a component at a time. GoBGP's codec has the length
// of a long rule wrong, and the bits of an IPv6 prefix with an offset (RFC 8956, 3.1).

// copyBits copies n bits, from and to offsets.
func copyBits(to []byte, at int, from []byte, start, n int) {
	for i := range n {
		bit := from[(start+i)/8] >> (7 - (start+i)%8) & 1
		to[(at+i)/8] |= bit << (7 - (at+i)%8)
	}
}

func readFlow(f wire.Family, packed *anypb.Any) (wire.NLRI, error) {
	var m gobgp.FlowSpecNLRI
	if err := packed.UnmarshalTo(&m); err != nil {
		return wire.NLRI{}, fmt.Errorf("the NLRI is not a FlowSpec rule: %w", err)
	}
	// The wire has the components in the order of their types.
	var byType [256][]byte
	for _, rule := range m.Rules {
		raw, err := readComponent(f, rule)
		if err != nil {
			return wire.NLRI{}, err
		}
		byType[raw[0]] = append(byType[raw[0]], raw...)
	}
	var flow []byte
	for _, raw := range byType {
		flow = append(flow, raw...)
	}
	const longest = 4095
	if len(flow) > longest || !wire.WellFormedFlow(f, string(flow)) {
		return wire.NLRI{}, fmt.Errorf("the FlowSpec rule is malformed, or longer than %d bytes", longest)
	}
	return wire.NLRI{Flow: string(flow)}, nil
}

func readComponent(f wire.Family, rule *anypb.Any) ([]byte, error) {
	var m gobgp.FlowSpecIPPrefix
	if rule.UnmarshalTo(&m) != nil {
		components, err := apiutil.UnmarshalFlowSpecRules([]*anypb.Any{rule})
		if err != nil {
			return nil, err
		}
		return components[0].Serialize()
	}
	prefix, err := prefixOf(f, m.Prefix, m.PrefixLen)
	if err != nil {
		return nil, err
	} else if m.Offset > m.PrefixLen || m.Offset > 0 && !f.Is6() || m.Type != 1 && m.Type != 2 {
		return nil, fmt.Errorf("the FlowSpec prefix %s has type %d and offset %d", prefix, m.Type, m.Offset)
	}
	raw, n := []byte{byte(m.Type), byte(m.PrefixLen)}, int(m.PrefixLen-m.Offset)
	if f.Is6() {
		raw = append(raw, byte(m.Offset))
	}
	pattern := make([]byte, (n+7)/8)
	copyBits(pattern, 0, prefix.Addr().AsSlice(), int(m.Offset), n)
	return append(raw, pattern...), nil
}

// writeFlow returns a rule's message and its text.
func writeFlow(f wire.Family, flow string) (*anypb.Any, string, error) {
	var text string
	packed, err := Safely(func() (*anypb.Any, error) {
		var components []codec.FlowSpecComponentInterface
		for rest := []byte(flow); len(rest) > 0; {
			component, size, err := cutComponent(f, rest)
			if err != nil {
				return nil, err
			}
			components, rest = append(components, component), rest[size:]
		}
		var nlri codec.AddrPrefixInterface = codec.NewFlowSpecIPv4Unicast(components)
		if f.Is6() {
			nlri = codec.NewFlowSpecIPv6Unicast(components)
		}
		text = nlri.String()
		return apiutil.MarshalNLRI(nlri)
	})
	return packed, text, err
}

func cutComponent(f wire.Family, raw []byte) (_ codec.FlowSpecComponentInterface, size int, _ error) {
	kind := codec.BGPFlowSpecType(raw[0])
	if kind > codec.FLOW_SPEC_TYPE_LABEL {
		return nil, 0, errors.New("the FlowSpec rule has a component that is not known")
	} else if kind > codec.FLOW_SPEC_TYPE_SRC_PREFIX {
		component := codec.NewFlowSpecComponent(kind, nil)
		if err := component.DecodeFromBytes(raw); err != nil {
			return nil, 0, err
		}
		return component, component.Len(), nil
	}
	bits, offset, start, address := raw[1], uint8(0), 2, make([]byte, 4)
	if f.Is6() {
		offset, start, address = raw[2], 3, make([]byte, 16)
	}
	copyBits(address, int(offset), raw[start:], 0, int(bits-offset))
	addr, _ := netip.AddrFromSlice(address)
	size = start + (int(bits-offset)+7)/8
	switch destination := kind == codec.FLOW_SPEC_TYPE_DST_PREFIX; {
	case f.Is6() && destination:
		return codec.NewFlowSpecDestinationPrefix6(codec.NewIPv6AddrPrefix(bits, addr.String()), offset), size, nil
	case f.Is6():
		return codec.NewFlowSpecSourcePrefix6(codec.NewIPv6AddrPrefix(bits, addr.String()), offset), size, nil
	case destination:
		return codec.NewFlowSpecDestinationPrefix(codec.NewIPAddrPrefix(bits, addr.String())), size, nil
	}
	return codec.NewFlowSpecSourcePrefix(codec.NewIPAddrPrefix(bits, addr.String())), size, nil
}
