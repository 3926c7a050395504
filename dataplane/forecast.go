package dataplane

import "carom/dataplane/internal/afxdp"

// Forecast tells how a port would be served, as far as that shows without
// touching it. Mode is "" if only attaching can tell.
func Forecast(port Port, mode Mode) PortStatus {
	if mode == NFQueue {
		return PortStatus{Mode: string(NFQueue)}
	}
	return afxdp.Forecast(port)
}
