package dataplane

import (
	"slices"

	"carom/dataplane/internal/afxdp"
)

// Forecast tells how a port would be served, as far as that shows without
// touching it. ports has its wires, if it is stacked. Mode is "" if only attaching can tell.
func Forecast(port Port, ports []Port, mode Mode) PortStatus {
	if mode == NFQueue {
		return PortStatus{Mode: string(NFQueue)}
	}
	if port.Stack == nil {
		return afxdp.Forecast(port)
	}
	return stacked(port, PortStatus{}, func(name string) PortStatus {
		if at := slices.IndexFunc(ports, func(p Port) bool { return p.Name == name }); at >= 0 {
			return afxdp.Forecast(ports[at])
		}
		return PortStatus{}
	})
}
