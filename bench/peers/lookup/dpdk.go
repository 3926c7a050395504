package main

import (
	"bytes"
	"cmp"
	"context"
	_ "embed"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"

	"carom/bench/internal/lookupload"
	"carom/internal/tables/tablegen"
)

//go:embed rtefib/rtefib.c
var dpdkSource string

// startDPDK loads a family's workload into a process of the program, and returns
// its lookup functions. They work until stop.
func startDPDK(ctx context.Context, program string, input []byte, cpu int) (list []*contender, stop func(), err error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, strconv.Itoa(cpu), strconv.Itoa(lookupload.Batch))
	cmd.Stderr, cmd.Env = &stderr, append(os.Environ(), "RUNTIME_DIRECTORY="+filepath.Dir(program))
	requests, err1 := cmd.StdinPipe()
	stdout, err2 := cmd.StdoutPipe()
	if err := cmp.Or(err1, err2, cmd.Start()); err != nil {
		return nil, nil, err
	}
	stop = func() { _, _ = requests.Close(), cmd.Wait() }
	answers := json.NewDecoder(stdout)
	for _, err = requests.Write(input); err == nil; {
		var offer struct {
			result
			Function int `json:"function"`
		}
		if err = answers.Decode(&offer); err == nil && offer.Name == "" {
			return list, stop, nil
		}
		list = append(list, &contender{result: offer.result, pass: func(probes int) (ns float64, err error) {
			if _, err = fmt.Fprintln(requests, offer.Function, probes); err == nil {
				err = answers.Decode(&ns)
			}
			return ns, err
		}})
	}
	stop()
	return nil, nil, fmt.Errorf("rtefib: %w\n%s", err, &stderr)
}

// dpdkInputs encodes the workload of each family as rtefib.c reads it.
func dpdkInputs(w *lookupload.Workload) (inputs [2][]byte) {
	v4, v6 := tablegen.Split(w.Prefixes)
	if len(v4) > 0 {
		inputs[0] = encodeRoutes(w, 4, v4, 0, len(w.IPv4))
		for _, a := range w.IPv4 {
			inputs[0] = binary.NativeEndian.AppendUint32(inputs[0], uint32(a))
		}
	}
	if len(v6) > 0 {
		inputs[1] = encodeRoutes(w, 6, v6, len(v4), len(w.IPv6))
		for _, a := range w.IPv6 {
			inputs[1] = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(inputs[1], a.Hi), a.Lo)
		}
	}
	return inputs
}

func encodeRoutes(w *lookupload.Workload, family int, prefixes []netip.Prefix, firstIndex, probes int) (b []byte) {
	groups, reserved := map[netip.Prefix]bool{}, 0 // DPDK has a tbl8 for each byte past 24 bits
	for _, p := range prefixes {
		for bits := 24; bits < p.Bits(); bits += 8 {
			groups[netip.PrefixFrom(p.Addr(), bits).Masked()] = true
			reserved++
		}
	}
	for _, n := range []int{family, len(prefixes), probes, len(groups), reserved} {
		b = binary.NativeEndian.AppendUint32(b, uint32(n))
	}
	for i, p := range prefixes {
		route := [18]byte{16: byte(p.Bits())}
		copy(route[:], p.Addr().AsSlice())
		b = binary.NativeEndian.AppendUint16(append(b, route[:]...), uint16(w.GroupOf(firstIndex+i)))
	}
	return b
}
