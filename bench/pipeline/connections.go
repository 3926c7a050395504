package pipeline

import (
	"math/rand/v2"
	"net/netip"

	"carom/bench/internal/packets"
	"carom/fib"
	"carom/internal/tables/tablegen"
	"carom/internal/traffic/conntable"
)

// natScenario has 100,000 masqueraded connections to all of the table. Each packet is of a random one.
// Their table is as large as it would have grown, and in ordinary pages, as the kernel's is.
func natScenario(table fib.Table, prefixes []netip.Prefix, n int) scenario {
	const connections, capacity, udp = 100_000, 1 << 17, 17
	state := plainState(table, 1)
	state.Ports[0].Tracked, state.Ports[1].Tracked = true, true
	state.Connections = conntable.New(make([]byte, conntable.Size(capacity)), capacity)
	template, outside := packets.Template{Source: netip.MustParseAddr("198.18.1.2")}, netip.MustParseAddr("198.18.2.1")
	var all []packets.Packet
	for i, server := range tablegen.Probes(1, prefixes, connections) {
		port, to := uint16(1024+i%60000), netip.AddrPortFrom(server, packets.Port)
		original := conntable.TupleOf(udp, netip.AddrPortFrom(template.Source, port), to)
		r := state.Connections.Add(original, conntable.TupleOf(udp, to, netip.AddrPortFrom(outside, ^port)))
		if r != nil {
			r.SetWay(conntable.Original, conntable.Way{In: in, Out: out})
			all = append(all, packets.Packet{Destination: server.As16(), SourcePort: port, Mark: packets.Counted})
		}
	}
	size, random := template.Len(64), rand.New(rand.NewPCG(1, 1))
	memory, frames := make([]byte, n*size), make([][]byte, n)
	for i := range frames {
		frames[i] = memory[i*size:][:size]
		template.Write(frames[i], &all[random.IntN(len(all))])
	}
	return scenario{state: state, frames: frames}
}
