package main

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strconv"

	"carom/bench/internal/lookupload"
	"carom/bench/peers/internal/dpdk"
	"carom/internal/tablegen"
)

//go:embed rtefib/rtefib.c
var dpdkSource string

// measureDPDK adds the fastest of DPDK's lookup functions of each kind.
func (c *comparison) measureDPDK(ctx context.Context, w *lookupload.Workload, cpu int) error {
	dir, err := os.MkdirTemp("", "rtefib")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	program, err := dpdk.Build(ctx, dpdkSource, dir)
	if err != nil {
		return err
	}
	for family, input := range dpdkInputs(w) {
		if input == nil {
			continue
		}
		var stderr bytes.Buffer
		cmd := exec.CommandContext(ctx, program, strconv.Itoa(cpu), strconv.Itoa(lookupload.Batch), strconv.Itoa(lookupload.Passes))
		cmd.Stdin, cmd.Stderr, cmd.Env = bytes.NewReader(input), &stderr, append(os.Environ(), "RUNTIME_DIRECTORY="+dir)
		out, err := cmd.Output()
		if err != nil {
			return fmt.Errorf("rtefib: %w\n%s", err, &stderr)
		}
		list := c.families()[family]
		for line := range bytes.Lines(out) {
			var r result
			if err := json.Unmarshal(line, &r); err != nil {
				return fmt.Errorf("rtefib printed %q: %w", line, err)
			}
			if i := slices.IndexFunc(*list, func(other result) bool { return other.Name == r.Name }); i < 0 {
				*list = append(*list, r)
			} else if r.NS < (*list)[i].NS {
				(*list)[i] = r
			}
		}
	}
	return nil
}

// dpdkInputs encodes the workload of each family as rtefib.c reads it.
func dpdkInputs(w *lookupload.Workload) (inputs [2][]byte) {
	v4, v6 := tablegen.Split(w.Prefixes)
	if len(v4) > 0 {
		inputs[0] = encodeRoutes(4, v4, 0, len(w.IPv4))
		for _, a := range w.IPv4 {
			inputs[0] = binary.NativeEndian.AppendUint32(inputs[0], uint32(a))
		}
	}
	if len(v6) > 0 {
		inputs[1] = encodeRoutes(6, v6, len(v4), len(w.IPv6))
		for _, a := range w.IPv6 {
			inputs[1] = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(inputs[1], a.Hi), a.Lo)
		}
	}
	return inputs
}

func encodeRoutes(family int, prefixes []netip.Prefix, firstIndex, probes int) (b []byte) {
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
		route := [18]byte{16: byte(p.Bits()), 17: byte(lookupload.GroupOf(firstIndex + i))}
		copy(route[:], p.Addr().AsSlice())
		b = append(b, route[:]...)
	}
	return b
}
