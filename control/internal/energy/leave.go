package energy

import (
	"slices"
	"time"

	"carom/control/internal/fabric"
	"carom/control/internal/ospf"
)

const (
	// A router that stops gives the others stepTime to wake their links by
	// loop-free steps, and then hurryTime to do so at once.
	stepTime, hurryTime = 10 * time.Second, 10 * time.Second
	// settleTime lets the last change reach every router's table.
	settleTime = 500 * time.Millisecond
)

// Stop has the links woken that this router's traffic will need, before OSPF
// steers that away. It does so with or without [energy].
func (e *Subsystem) Stop() {
	if e.OSPF.Speaker() != nil {
		e.wakeOthers()
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.stopped = true
	for name := range e.links {
		e.power.set(name, true)
	}
}

func (e *Subsystem) wakeOthers() {
	needed := map[ospf.ID][]fabric.End{}
	for start := time.Now(); ; time.Sleep(energyTick / 5) {
		waited, hurry, bodies := time.Since(start), false, map[ospf.ID][]byte{}
		for _, snapshot := range e.OSPF.Areas() {
			m := fabric.Build(snapshot)
			resting, heeded := m.Resting()
			for _, end := range resting {
				if !slices.Contains(needed[snapshot.Area], end) {
					needed[snapshot.Area] = append(needed[snapshot.Area], end)
				}
			}
			// A link that was powered down counts as awake before its adjacency is back.
			if len(resting) > 0 || slices.ContainsFunc(needed[snapshot.Area], func(end fabric.End) bool { return !m.InService(end) }) {
				hurry = hurry || !heeded || waited > stepTime
				bodies[snapshot.Area] = fabric.Energy{Leaving: true, Heeds: true, Overloaded: hurry}.Encode()
			}
		}
		switch {
		case len(needed) == 0:
			return
		case len(bodies) == 0:
			e.env.Log.Info("woke the sleeping links before stopping", "after", waited.Round(time.Millisecond))
			time.Sleep(settleTime)
			return
		case waited > stepTime+hurryTime:
			e.env.Log.Warn("stopping although some links have not woken")
			return
		}
		e.mu.Lock()
		if e.leaving, e.hurry = true, e.hurry || hurry; e.env.Config().Energy == nil {
			e.advertiser.Set(fabric.TypeEnergy, bodies)
		}
		e.mu.Unlock()
	}
}
