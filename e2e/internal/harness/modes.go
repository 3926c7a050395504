package harness

import (
	"os"
	"testing"

	"carom/dataplane"
	"carom/internal/linux/netdev"
)

// EachMode runs a test in both dataplane modes, in parallel.
func EachMode(t *testing.T, test func(t *testing.T, mode dataplane.Mode)) {
	InModes(t, test, dataplane.XDP, dataplane.NFQueue)
}

// ViaShortcut stands, on a star, for XDP mode among hosts that let the router
// take the shortcut.
const ViaShortcut dataplane.Mode = "shortcut"

// EachPath is EachMode with ViaShortcut too.
func EachPath(t *testing.T, test func(t *testing.T, mode dataplane.Mode)) {
	if InOldGuest() {
		EachMode(t, test)
		return
	}
	InModes(t, test, dataplane.XDP, ViaShortcut, dataplane.NFQueue)
}

// InOldGuest reports whether this is a guest whose kernel has no shortcut, and so no nonstop forwarding.
func InOldGuest() bool {
	if os.Getenv("CAROM_GUEST") == "" {
		return false
	}
	stop, err := netdev.WatchXDPTargets(func(map[int]bool) {})
	if err == nil {
		stop()
	}
	return err != nil
}

func InModes(t *testing.T, test func(t *testing.T, mode dataplane.Mode), modes ...dataplane.Mode) {
	t.Parallel()
	for _, mode := range modes {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			test(t, mode)
		})
	}
}
