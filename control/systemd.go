package control

import (
	"fmt"
	"os"

	"github.com/coreos/go-systemd/v22/daemon"
)

// notify tells systemd, if that started us.
func notify(state string) { _, _ = daemon.SdNotify(false, state) }

// notifySystemd reports readiness, and feeds the watchdog for as long as the
// workers and the RIB respond.
func (r *router) notifySystemd() {
	// The units' other commands find the socket by this file.
	if dir := os.Getenv("RUNTIME_DIRECTORY"); dir != "" && os.Getenv("NOTIFY_SOCKET") != "" {
		if err := os.WriteFile(dir+"/socket.env", fmt.Appendf(nil, "SOCKET=%q\n", r.env.Socket), 0o644); err != nil {
			r.env.Log.Warn("cannot tell systemd of the socket", "error", err)
		}
	}
	notify(daemon.SdNotifyReady)
	if timeout, _ := daemon.SdWatchdogEnabled(false); timeout > 0 {
		r.env.Every(timeout/4, nil, func() {
			r.plane.Ping()
			r.rib.Counts()
			notify(daemon.SdNotifyWatchdog)
		})
	}
}
