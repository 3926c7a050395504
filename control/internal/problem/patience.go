package problem

import (
	"cmp"
	"sync"
	"time"
)

// settlingTime is how long a router may take to get over an ordinary change by itself.
const settlingTime = 5 * time.Second

// Patience holds back the problems that also stand for a moment after a start or a change.
// The router asks for its problems once a second, which keeps it up to date.
type Patience struct {
	mu    sync.Mutex
	since map[string]time.Time
}

// Lasting takes the problems that stand now, and returns those whose names have stood for settlingTime.
func (p *Patience) Lasting(standing []Problem) (lasting []Problem) {
	p.mu.Lock()
	defer p.mu.Unlock()
	since := map[string]time.Time{}
	for _, one := range standing {
		name := one.Name()
		since[name] = cmp.Or(p.since[name], time.Now())
		if time.Since(since[name]) >= settlingTime {
			lasting = append(lasting, one)
		}
	}
	p.since = since
	return lasting
}
