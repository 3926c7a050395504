package control

import "github.com/coreos/go-systemd/v22/daemon"

// notify tells systemd, if that started us.
func notify(state string) { _, _ = daemon.SdNotify(false, state) }

// notifySystemd reports readiness, and feeds the watchdog for as long as the
// workers and the RIB respond.
func (r *router) notifySystemd() {
	notify(daemon.SdNotifyReady)
	if timeout, _ := daemon.SdWatchdogEnabled(false); timeout > 0 {
		r.env.Every(timeout/4, nil, func() {
			r.plane.Ping()
			r.rib.Counts()
			notify(daemon.SdNotifyWatchdog)
		})
	}
}
