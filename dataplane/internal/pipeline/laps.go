package pipeline

import "time"

type stage uint8

const (
	stageTags stage = iota
	stageOffload
	stageTunnels
	stageReverse
	stageFilter
	stageServices
	stageParse
	stageLookup
	stageRewrite
	stageTransmit
	stageCount
)

var stageNames = [stageCount]string{"tags", "offload", "tunnels", "urpf", "filter", "services", "parse", "lookup", "rewrite", "transmit"}

// laps is a stopwatch for the stages.
type laps struct {
	total [stageCount]time.Duration
	last  time.Duration
}

// lap ends a stage.
func (p *Pipeline) lap(s stage) {
	if p.laps != nil {
		p.laps.Add(s, p.Now())
	}
}

func (l *laps) Add(s stage, now time.Duration) { l.total[s], l.last = l.total[s]+now-l.last, now }
