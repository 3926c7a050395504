package afxdp

import (
	"cmp"
	"fmt"
	"strings"

	"carom/dataplane/internal/pipeline"
	"carom/internal/api/planeview"
	"carom/internal/linux/netdev"
	"carom/internal/linux/xsk"
)

// Forecast makes the checks of a Sync that need no program.
func Forecast(want pipeline.Port) (status planeview.PortStatus) {
	device, err := netdev.Open(want.Name)
	if err != nil {
		return planeview.PortStatus{Error: err.Error()}
	}
	defer device.Close()
	note := func(mode, text string) { status.Mode, status.Notes = mode, append(status.Notes, text) }
	features, err := netdev.XDPFeatures()
	switch why, has := cmp.Or(impossible(want), stacked(device)), features[want.Index]; {
	case why != "":
		note("nfqueue", "no XDP: "+why)
	case device.Fixed(merging...) != "":
		note("nfqueue", fmt.Sprintf("no XDP: %s merges frames, and cannot be turned off", device.Fixed(merging...)))
	case err != nil:
		note("", "this kernel does not describe its drivers, so only a start can tell native XDP from generic")
	case has&netdev.XDPNative == 0 && !device.IsHardware():
		note("nfqueue", "no XDP: the driver has no native XDP, and generic XDP loses the merged frames of a virtual link")
	case has&netdev.XDPNative == 0 && device.Traits().NeedsSpareQueues:
		note("generic", "generic mode: the driver has no queues to spare for XDP; "+strings.ReplaceAll(halveQueues, "DEV", want.Name))
	case lacksRedirect(has):
		note("generic", "generic mode: "+noRedirect)
	case has&netdev.XDPNative == 0:
		note("generic", "generic mode: the driver has no native XDP")
	case has&netdev.XDPZeroCopy == 0:
		if note("native", "copy mode: "+xsk.NoZeroCopy(isJumbo(want))); has&netdev.XDPTransmit == 0 && device.Driver() == "veth" {
			note("native", "the shortcut cannot send on it until its peer has GRO on, or an XDP program")
		}
	case isJumbo(want):
		note("native", "only a start can tell whether the driver has zero-copy for jumbo frames")
	default:
		status.Mode, status.ZeroCopy = "native", true
	}
	return status
}
