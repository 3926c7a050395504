package afxdp

import (
	"net"
	"slices"

	"carom/bpf"
	"carom/dataplane/internal/pipeline"
	"carom/internal/traffic/abi"
)

// rulesFor gives a wire's program what it needs to decide as Snapshot.OwnerOf does.
// takesOnly reports whether Linux takes unicast frames there for no other than some addresses.
func rulesFor(wire *pipeline.Interface, s *pipeline.Snapshot, takesOnly func([]net.HardwareAddr) bool) bpf.Rules {
	r := bpf.Rules{Local: s.Local, Beyond: s.Beyond, Routed: s.Subnets(), Ports: []bpf.Port{}}
	if s.Fabric != nil {
		r.Tunnel = s.Fabric.Address
	}
	for _, id := range wire.Identities {
		port := bpf.Port{
			MAC: id.MAC, Tags: uint64(id.Tags), Slot: id.Receiver.Slot, Caution: id.Receiver.Caution, SampleRate: id.Receiver.SampleRate,
			Ignore4: id.Port.IPv4.Ignored || id.Receiver.Tracked, Ignore6: id.Port.IPv6.Ignored || id.Receiver.Tracked,
		}
		if s.Connections != nil {
			port.Ifindex, r.Connections = id.Receiver.Index, s.Connections
		}
		r.Ports = append(r.Ports, port)
	}
	// Linux may use a link, or a new MAC address, before we have heard of it.
	var anyMAC []bpf.Port
	var known []net.HardwareAddr
	for i, id := range slices.Concat(wire.Identities, wire.Idle) {
		known = append(known, id.MAC[:])
		if id.Receiver.Caution == abi.CautionNone {
			continue
		}
		anyMAC = append(anyMAC, bpf.Port{Tags: uint64(id.Tags), Caution: abi.CautionShut})
		if i >= len(wire.Identities) {
			r.Ports = append(r.Ports, bpf.Port{MAC: id.MAC, Tags: uint64(id.Tags), Caution: abi.CautionShut})
		}
	}
	if anyMAC != nil && takesOnly(known) {
		r.Ports = append(r.Ports, anyMAC...)
	}
	return r
}
