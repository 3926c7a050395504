package bgp

import (
	"context"

	gobgp "github.com/osrg/gobgp/v3/api"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/rpki"
)

// caches describes GoBGP's RPKI caches, as far as its API tells.
func (r *remote) caches(ctx context.Context) (caches []rpki.Status, err error) {
	stream, err := r.client.ListRpki(ctx, &gobgp.ListRpkiRequest{})
	err = drain(stream, err, func(response *gobgp.ListRpkiResponse) {
		settings, state := response.GetServer().GetConf(), response.GetServer().GetState()
		c := rpki.Status{
			Connected: state.GetUp(), Up: state.GetUptime().AsTime(),
			Records: [2]int{int(state.GetRecordIpv4()), int(state.GetRecordIpv6())},
		}
		c.Address = conf.HostPort(settings.GetAddress(), settings.GetRemotePort())
		c.Synced = c.Records != [2]int{}
		if !c.Connected {
			c.Error = "GoBGP has no connection to it, and tries every 30 s"
		}
		caches = append(caches, c)
	})
	return caches, err
}
