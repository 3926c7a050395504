package afxdp

import (
	"fmt"
	"time"

	"carom/dataplane/internal/pipeline"
	"carom/internal/traffic/recent"
)

// path is a way to serve a port. A port that cannot work on one falls back to a later one.
type path uint8

const (
	fastestPath path = iota
	copyMode
	genericMode
	noXDP
)

// fallback keeps an interface off the paths that do not work for it. It lasts
// until the interface goes down or gets another MTU, or the router reloads.
type fallback struct {
	to         path
	why        string
	index, mtu int
	// lostAt is when frames were last found to be lost on an earlier path, if they were.
	lostAt time.Time
}

func (f fallback) appliesTo(want *pipeline.Interface) bool {
	return want != nil && want.Up && want.Index == f.index && want.MTU == f.mtu && want.Stack == nil
}

// whyNot returns why the interface cannot have the paths before one, or "".
func (f fallback) whyNot(before path) string {
	if f.to < before {
		return ""
	}
	return f.why
}

func (f fallback) problems() []string {
	if time.Since(f.lostAt) > recent.Memory {
		return nil
	}
	return []string{"it lost frames in the last minute, and has moved to a slower path: " + f.why}
}

// fallBack moves a port to a later path. It fails if that is the alternative, and there is none.
func (e *Engine) fallBack(want *pipeline.Interface, to path, why string) error {
	if to == noXDP {
		if err := e.Alternative(); err != nil {
			return fmt.Errorf("%s, and NFQUEUE cannot take it either: %w", why, err)
		}
		e.Log.Warn("the port takes the slower way through NFQUEUE", "interface", want.Name, "reason", why)
	}
	f := &e.fallbacks[want.Slot]
	f.to, f.why, f.index, f.mtu = to, why, want.Index, want.MTU
	return nil
}

// fallBackAfterLoss moves a port that loses frames to the next path.
func (e *Engine) fallBackAfterLoss(p *port, want *pipeline.Interface, why string) error {
	to := noXDP
	if p.zeroCopy() {
		to = copyMode
	} else if p.whyGeneric == "" && p.device.IsHardware() {
		to = genericMode
	}
	if err := e.fallBack(want, to, why); err != nil {
		return err
	}
	e.fallbacks[p.slot].lostAt = time.Now()
	e.Log.Warn("the port loses frames, and moves to a slower path", "interface", p.name, "reason", why)
	return nil
}

// Unfit reports whether a slot's port is left to the alternative.
func (e *Engine) Unfit(slot uint16) bool { return e.fallbacks[slot].to == noXDP }

// Reconsider makes the next Sync try the fastest path on every port again.
func (e *Engine) Reconsider() {
	e.fallbacks = [pipeline.MaxPorts]fallback{}
	for _, p := range e.attached() {
		p.retriesNative = p.flaw != nil && p.whyGeneric != ""
	}
}
