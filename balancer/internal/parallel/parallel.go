// Package parallel spreads independent jobs over the cores.
package parallel

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
)

// Workers is the number of workers that For may start.
var Workers = runtime.GOMAXPROCS(0)

// For runs job for each i below n, unless the context ends first. A worker,
// numbered below Workers, runs one job at a time, so it can own scratch space.
func For(ctx context.Context, n int, job func(worker, i int)) error {
	var next atomic.Int64
	var group sync.WaitGroup
	for worker := range min(n, Workers) {
		group.Go(func() {
			for i := int(next.Add(1)) - 1; i < n && ctx.Err() == nil; i = int(next.Add(1)) - 1 {
				job(worker, i)
			}
		})
	}
	group.Wait()
	return ctx.Err()
}
