package api

import (
	"fmt"
	"strings"
	"time"
)

// Remains is the forwarding that a run left behind when it ended.
type Remains struct {
	Interfaces []string `json:"interfaces"`
	// LeftSeconds is the time until its deadline. At 0, Linux has the traffic.
	LeftSeconds float64 `json:"left_seconds"`
	// Readable means that this version knows its layout.
	Readable bool `json:"readable"`
}

func (r *Remains) String() string {
	ports := strings.Join(r.Interfaces, ", ")
	text := fmt.Sprintf("a run that has ended still forwards on %s, for %v more", ports, time.Duration(r.LeftSeconds*1e9).Round(time.Second))
	if r.LeftSeconds == 0 {
		text = fmt.Sprintf("a run that has ended left its program on %s, which has passed its deadline and gives everything to Linux", ports)
	}
	if !r.Readable {
		text += ", in a layout that this version cannot read"
	}
	return text + "; `carom run` takes over, and `carom stop` removes it"
}

// Stop is the request to stop.
type Stop struct {
	KeepForwarding bool `json:"keep_forwarding"`
}
