package pipeline

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"carom/bench/internal/classbench"
	"carom/dataplane"
	"carom/fib"
	"carom/internal/tables/tablegen"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/checksum"
	"carom/internal/traffic/filter"
)

// guardScenarios has the reverse-path check, with sources from all over the
// table, and filters, with traffic that hits all of their rules.
func guardScenarios(table fib.Table, prefixes []netip.Prefix, plain [][]byte) (list []scenario) {
	const ip, source, destination, ports, protocol = 14, 26, 30, 34, 23
	hosts := tablegen.Probes(3, prefixes, len(plain))
	edited := func(edit func(i int, frame []byte)) [][]byte {
		frames := slices.Collect(slices.Chunk(slices.Concat(plain...), len(plain[0])))
		for i, frame := range frames {
			edit(i, frame)
			checksum.SetIPv4(frame[ip:])
		}
		return frames
	}
	// Every route leads out by the port that the packets come in on, so a strict check passes them.
	state := plainState(table, 1)
	state.Ports, state.Guards = []dataplane.Port{state.Ports[1], state.Ports[0]}, map[string]dataplane.Guard{"out": {Reverse: abi.ReverseStrict}}
	list = append(list, scenario{"ipv4-urpf", state, edited(func(i int, frame []byte) { copy(frame[source:], hosts[i].AsSlice()) })})
	for _, n := range []int{1000, 10_000} {
		rules := classbench.Rules(n, hosts)
		headers := slices.DeleteFunc(classbench.Traffic(rules, hosts, len(plain)), func(h classbench.Header) bool { return table.Lookup(h.Destination) == 0 })
		state := plainState(table, 1)
		state.Guards = map[string]dataplane.Guard{"in": {In: []*filter.Filter{classbench.Filter(rules)}}}
		list = append(list, scenario{fmt.Sprint("ipv4-filter-", n), state, edited(func(i int, frame []byte) {
			h := headers[i%len(headers)]
			copy(frame[source:], h.Source.AsSlice())
			copy(frame[destination:], h.Destination.AsSlice())
			binary.BigEndian.PutUint32(frame[ports:], uint32(h.SourcePort)<<16|uint32(h.DestinationPort))
			frame[protocol] = h.Protocol
		})})
	}
	return list
}
