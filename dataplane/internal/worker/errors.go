package worker

import (
	"log/slog"

	"carom/dataplane/internal/pipeline"
)

// FellBehind begins the problem of a port whose frames were lost on their way to the workers.
const FellBehind = "its workers fell behind in the last minute, and frames were dropped as rx_overrun"

// PortErrors remembers why each port is not open, and logs each new cause.
type PortErrors struct {
	Log  *slog.Logger
	Text [pipeline.MaxPorts]string
}

// Update takes the errors of all slots.
func (e *PortErrors) Update(s *pipeline.Snapshot, failed *[pipeline.MaxPorts]error) {
	for slot, err := range failed {
		if err == nil {
			e.Text[slot] = ""
		} else if err.Error() != e.Text[slot] {
			e.Text[slot] = err.Error()
			e.Log.Error("port failed", "interface", s.BySlot[slot].Name, "error", err)
		}
	}
}
