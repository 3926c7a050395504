package shortcut

import (
	"fmt"
	"slices"

	"carom/dataplane/internal/pipeline"
	"carom/internal/traffic/abi"
)

// The paths inside XDP, by the features that each implements. Taps are not among them: see divert.go.
const (
	// plainPath is forward_plain in bpf/shortcut.c. It leaves a packet whose way out has a filter.
	plainPath = pipeline.Path(pipeline.Hold | pipeline.Checksums | pipeline.CorePort | pipeline.PassingRoutes | pipeline.FiltersOut)
	// shortcutPath is forward, while the process lives.
	shortcutPath = plainPath | pipeline.Path(pipeline.Tunnels|pipeline.EdgePort|
		pipeline.ReverseCheck|pipeline.FiltersIn|pipeline.IgnoredFamily|pipeline.Services|pipeline.Connections)
	// nonstopPath is forward, without the process.
	nonstopPath = plainPath | pipeline.Path(pipeline.Tunnels|pipeline.EdgePort|
		pipeline.ReverseCheck|pipeline.FiltersIn|pipeline.IgnoredFamily|pipeline.Services|pipeline.Connections)
	// linuxPath is giving Linux, without the process, a packet that the port's guard has admitted.
	// Linux does the work of these features itself, or can do without it.
	linuxPath = pipeline.Path(pipeline.Hold | pipeline.Checksums | pipeline.Tunnels | pipeline.EdgePort | pipeline.CorePort |
		pipeline.PassingRoutes | pipeline.ReverseCheck | pipeline.FiltersIn | pipeline.IgnoredFamily | pipeline.Services |
		pipeline.IPsec | pipeline.Connections)
)

// coverage returns abi.CoversPlain and its like, for the paths that cover some features.
func coverage(features pipeline.Features) (covers uint8) {
	for _, p := range []struct {
		pipeline.Path
		bit uint8
	}{{plainPath, abi.CoversPlain}, {shortcutPath, abi.CoversShortcut}, {nonstopPath, abi.CoversNonstop}, {linuxPath, abi.CoversLinux}} {
		if p.Covers(features) {
			covers |= p.bit
		}
	}
	return covers
}

// needWorkers names a feature, of the ports on a wire, that a path lacks. It returns "" if there is none.
func needWorkers(path pipeline.Path, wire *pipeline.Interface) string {
	if wire == nil || path.Covers(wire.WireFeatures) {
		return ""
	}
	return path.Lacks(wire.WireFeatures) + " need the workers"
}

// guardGap says which ordinary packets of a wire's ports XDP cannot judge, though their guards may accept them. It returns "" if there are none.
func guardGap(s *pipeline.Snapshot, wire *pipeline.Interface) string {
	if wire == nil {
		return ""
	}
	for _, id := range wire.Identities {
		port := id.Receiver
		for _, f := range append(slices.Clone(port.In), port.Out) {
			if f != nil && f.BeyondXDP != "" {
				return fmt.Sprintf("the filter %q has %s, which need the workers", f.Name, f.BeyondXDP)
			}
		}
		if port.Features&pipeline.CorePort != 0 && (len(port.In) > 0 || port.Out != nil) {
			return "a filter inside the fabric needs the workers for the tunnels that pass it"
		}
		widelyRouted := func(slots []uint16) bool { return len(slots) > abi.OriginPorts && slices.Contains(slots, port.Slot) }
		if port.Reverse == abi.ReverseStrict && slices.ContainsFunc(s.Origins, widelyRouted) {
			return fmt.Sprintf("a strict urpf needs the workers for sources that are routed by over %d ports", abi.OriginPorts)
		}
	}
	return ""
}
