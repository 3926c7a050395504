package nonstop

import (
	"fmt"
	"testing"

	. "carom/e2e/internal/harness"
	"carom/internal/api"
)

// The kernel forgets the gateway while no process runs, and the gateway misses the next run's first request.
func TestNonstopResolvesGatewaysBeforeItTakesOver(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	config := f.Config(ViaShortcut, f.Nonstop("2m")+`route = [{ prefix = "198.19.1.0/24", via = ["198.18.2.2"] }]`)
	r := StartRouter(t, f.R, config)
	f.GoesTo(FarV4, 2)
	verify := f.Lossless(2000, FarV4)
	r.Kill()
	Check(t, f.Hosts[2].Sysctl("net/ipv4/conf/eth0/arp_ignore", "8"))
	IP(t, f.R, "neigh flush dev p2")
	f.GoesOn()
	r = StartRouter(t, f.R, config)
	Check(t, f.Hosts[2].Sysctl("net/ipv4/conf/eth0/arp_ignore", "0"))
	r.AwaitTakeover()
	f.GoesOn()
	verify()
}

// A BGP neighbour that never comes keeps the earlier run's table in use.
func TestNonstopHoldsTheOldRoutesButNoOldMACAddress(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	const blackholed, routes = "198.19.4.1", `route = [{ prefix = "198.19.0.0/16", via = ["198.18.2.2"] }, %s]` + "\n"
	r := StartRouter(t, f.R, f.Config(ViaShortcut, f.Nonstop("5m")+"kernel.export = \"none\"\n"+
		fmt.Sprintf(routes, `{ prefix = "198.19.2.0/24", via = ["198.18.3.2"] }, { prefix = "198.19.4.0/24", type = "blackhole" }`)))
	f.GoesTo(FarV4, 2)
	f.GoesTo(OtherV4, 3)
	r.Kill()
	r = StartRouter(t, f.R, f.Config(ViaShortcut, f.Nonstop("5m")+fmt.Sprintf(routes, "")+f.Embed(GoBGPGlobal(64500, 1)+GoBGPNeighbor("198.18.1.2", 64501, ""))))
	Check(t, f.Hosts[2].Sysctl("net/ipv4/conf/eth0/arp_notify", "1"))
	IP(t, f.Hosts[2], "link set eth0 address 02:00:00:00:00:42")
	f.GoesTo(FarV4, 2)
	f.GoesTo(blackholed)
	if f.GoesTo(OtherV4, 3); !Get[api.Status](r, "/status").Holding {
		t.Error("it has taken over")
	}
}
