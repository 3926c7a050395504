package daemon

import (
	"os"
	"time"

	"golang.org/x/sys/unix"

	"carom/control/internal/aodv"
)

// rebootWait returns what is left of the wait of RFC 3561 section 6.13. It
// counts from the last moment at which neighbours may have learned a route
// through this node: the machine's boot, or the end of an earlier run.
func rebootWait(markFile string) time.Duration {
	var uptime unix.Timespec
	if unix.ClockGettime(unix.CLOCK_BOOTTIME, &uptime) != nil {
		return aodv.DeletePeriod
	}
	since := time.Duration(uptime.Nano())
	if mark, err := os.Stat(markFile); err == nil {
		since = min(since, max(time.Since(mark.ModTime())-slowInterval, 0))
	}
	return max(aodv.DeletePeriod-since, 0)
}

// markAlive records that the node takes part now.
func markAlive(markFile string) error {
	if now := time.Now(); os.Chtimes(markFile, now, now) == nil {
		return nil
	}
	return os.WriteFile(markFile, nil, 0o600)
}
