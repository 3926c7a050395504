package pipeline

import (
	"math/rand/v2"
	"net/netip"
	"slices"

	"carom/balancer/service"
	"carom/bench/internal/packets"
	"carom/dataplane"
	"carom/fib"
	"carom/internal/tables/tablegen"
)

// serviceScenario has 100,000 established flows in a table of the default
// size. Each packet is of a random flow. The direction changes with each batch,
// because a batch comes from one port.
func serviceScenario(table fib.Table, prefixes []netip.Prefix, n int) (_ scenario, free func(), err error) {
	const flows, backends, capacity, batch, workers = 100_000, 16, 1_000_000, 256, 2
	b, err := service.New(capacity, workers)
	if err != nil {
		return scenario{}, nil, err
	}
	vip := service.Service{Address: netip.AddrPortFrom(netip.MustParseAddr("198.18.100.1"), packets.Port), UDP: true}
	for _, addr := range tablegen.Probes(2, prefixes, backends) {
		vip.Backends = append(vip.Backends, netip.AddrPortFrom(addr, 8080))
	}
	if err := b.Configure([]service.Service{vip}); err != nil {
		b.Close()
		return scenario{}, nil, err
	}
	translated := func(frame []byte) []byte {
		frame = slices.Clone(frame)
		b.Translate(0, [][]byte{frame[14:]}, make([]service.Verdict, 1))
		return frame
	}
	var byDirection [2][][]byte
	for i, client := range tablegen.Probes(1, prefixes, flows) {
		template := packets.Template{Source: client}
		request := make([]byte, template.Len(64))
		template.Write(request, &packets.Packet{Destination: vip.Address.Addr().As16(), SourcePort: uint16(1024 + i%60000), Mark: packets.Counted})
		reply := translated(request)
		swapHalves(reply[26:34]) // the addresses
		swapHalves(reply[34:38]) // the ports
		translated(reply)
		byDirection[0], byDirection[1] = append(byDirection[0], request), append(byDirection[1], reply)
	}
	size, random := len(byDirection[0][0]), rand.New(rand.NewPCG(1, 1))
	memory, frames := make([]byte, n*size), make([][]byte, n)
	for i := range frames {
		frames[i] = memory[i*size:][:size]
		copy(frames[i], byDirection[i/batch%2][random.IntN(flows)])
	}
	state := plainState(table, 1)
	state.Translator = dataplane.TranslatorOf(b)
	return scenario{state: state, frames: frames}, b.Close, nil
}

func swapHalves(b []byte) {
	for i := range len(b) / 2 {
		b[i], b[i+len(b)/2] = b[i+len(b)/2], b[i]
	}
}
