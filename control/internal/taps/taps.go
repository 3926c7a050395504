// Package taps serves traces and captures.
package taps

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"time"

	"carom/control/internal/mgmt"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/api"
)

const (
	maxTaps = 8
	// tapBuffer is how many packets may wait for a client.
	tapBuffer  = 4096
	maxSnapLen = 1 << 16
)

// Subsystem bounds how many run at once.
type Subsystem struct {
	subsystem.Base
	env     *subsystem.Env
	addTap  func(*dataplane.Tap) (remove func())
	explain func(netip.Addr) api.Lookup
	slots   chan struct{}
}

// New returns the subsystem. explain finds the route of a traced packet.
func New(env *subsystem.Env, addTap func(*dataplane.Tap) (remove func()), explain func(netip.Addr) api.Lookup) *Subsystem {
	return &Subsystem{env: env, addTap: addTap, explain: explain, slots: make(chan struct{}, maxTaps)}
}

func (t *Subsystem) Serve(mux *mgmt.Mux) {
	mux.Stream("GET /trace", func(request *http.Request, out *mgmt.Stream) error {
		tap := &dataplane.Tap{Traces: make(chan *dataplane.Trace, tapBuffer)}
		return runTap(t, request, out, tap, tap.Traces, func(trace *dataplane.Trace) api.Tapped {
			item := api.Tapped{Trace: trace}
			if trace.Destination.IsValid() {
				item.Route = t.explain(trace.Destination).Route
			}
			return item
		})
	})
	mux.Stream("GET /capture", func(request *http.Request, out *mgmt.Stream) error {
		tap := &dataplane.Tap{Captures: make(chan dataplane.Capture, tapBuffer)}
		return runTap(t, request, out, tap, tap.Captures, func(c dataplane.Capture) api.Tapped { return api.Tapped{Capture: &c} })
	})
}

func runTap[T *dataplane.Trace | dataplane.Capture](t *Subsystem, request *http.Request, out *mgmt.Stream, tap *dataplane.Tap, items chan T, convert func(T) api.Tapped) error {
	var want api.TapRequest
	if err := json.Unmarshal([]byte(request.FormValue("request")), &want); err != nil {
		return fmt.Errorf("bad request parameter: %w", err)
	}
	if name := want.Filter.Interface; name != "" && t.env.Config().Interface(name) == nil {
		return fmt.Errorf("%q is not one of the router's interfaces", name)
	}
	select {
	case t.slots <- struct{}{}:
		defer func() { <-t.slots }()
	default:
		return fmt.Errorf("the limit is %d traces and captures at once", maxTaps)
	}
	if tap.Filter, tap.SnapLen = want.Filter, maxSnapLen; want.SnapLen > 0 {
		tap.SnapLen = want.SnapLen
	}
	if want.Count <= 0 {
		want.Count = 1 << 62
	}
	tap.OneIn = want.Sample
	tap.Remaining.Store(want.Count)
	defer t.addTap(tap)()
	// The first item tells the client that the tap is in place. The later empty
	// ones report what was missed.
	for tick, left, item := time.Tick(time.Second), want.Count, (api.Tapped{}); ; {
		if item.Missed = tap.Missed.Load(); !mgmt.Send(out, item) || left == 0 {
			return nil
		}
		if len(items) == 0 {
			out.Flush()
		}
		select {
		case <-request.Context().Done():
			return nil
		case <-tick:
			item = api.Tapped{}
		case next := <-items:
			item, left = convert(next), left-1
		}
	}
}
