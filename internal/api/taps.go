package api

import "carom/internal/api/planeview"

// TapRequest asks for a trace or a capture.
type TapRequest struct {
	Filter planeview.Filter `json:"filter"`
	// Count of 0 goes on until the client leaves.
	Count int64 `json:"count,omitempty"`
	// SnapLen of 0 captures whole frames.
	SnapLen int `json:"snaplen,omitempty"`
	// Sample, unless 0, takes one in so many of the matching packets.
	Sample int `json:"sample,omitempty"`
}

// Tapped is an item of a trace or a capture. One with neither only reports Missed.
type Tapped struct {
	Trace *planeview.Trace `json:"trace,omitempty"`
	// Route is the one that the traced packet's destination has.
	Route   *Route             `json:"route,omitempty"`
	Capture *planeview.Capture `json:"capture,omitempty"`
	// Missed counts the matching packets so far that the client was too slow for.
	Missed uint64 `json:"missed"`
}
