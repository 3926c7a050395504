package problems

import (
	"fmt"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api/ospfview"
)

const (
	// The peer is a Carom on host 2.
	withPeer     = "ospf-neighbor:198.18.2.2"
	quick        = `hello = "1s", dead = "3s"`
	pointToPoint = `network = "point-to-point"`
	agreed       = quick + ", " + pointToPoint
	inArea1      = agreed + ", area = 1"
	stubArea     = `ospf.area = [{ id = 1, stub = true }]`
	peersID      = `router_id = "198.18.0.2"`
	keyOne       = `, keys = [{ id = 1, algorithm = "hmac-sha-256", secret = "one" }]`
)

// mismatch is a trouble in which the peer has other keys on its port, until it takes ours.
func mismatch(words, ours, theirs string) trouble {
	return trouble{withPeer, steps(ospfOnP2(ours), ospfPeer(peersID, theirs)), cures{
		words: steps(ospfPeer(peersID, ours), adjacent),
	}}
}

var ospfTroubles = []trouble{
	{"ospf-interface:p2", steps(ospfOnP2(quick), sh("ip -4 address flush dev p2")), cures{
		"give it a suitable address": sh("ip address add 198.18.2.1/24 dev p2"),
		"take ospf off the port":     unset("ospf = { " + quick + " }"),
	}},
	{"ospf-interface:p2",
		steps(ospfOnP2(quick), sh("ip -4 address flush dev p2; ip address add 198.18.2.1/32 dev p2")),
		cures{"needs " + pointToPoint: edit(quick, agreed), "or passive = true": edit(quick, "passive = true")}},

	mismatch("hello interval mismatch", agreed, `hello = "2s", dead = "3s", `+pointToPoint),
	mismatch("dead interval mismatch", agreed, `hello = "1s", dead = "5s", `+pointToPoint),
	mismatch("area mismatch", agreed, inArea1),
	mismatch("theirs is broadcast", agreed, quick),
	mismatch("network type", quick, agreed),
	mismatch("authentication mismatch", agreed+keyOne, agreed),
	mismatch("the passwords differ", agreed+`, password = "one"`, agreed+`, password = "two"`),
	mismatch("has another secret", agreed+keyOne, agreed+`, keys = [{ id = 1, algorithm = "md5", secret = "one" }]`),
	mismatch("not configured here", agreed+keyOne, agreed+`, keys = [{ id = 2, algorithm = "md5", secret = "one" }]`),

	{withPeer, steps(ospfOnP2(inArea1), ospfPeer(peersID+"\n"+stubArea, inArea1)), cures{
		"area type mismatch": steps(set(stubArea), adjacent),
	}},
	{withPeer, steps(ospfOnP2(agreed), ospfPeer(`router_id = "198.18.0.1"`, agreed)), cures{
		"each router needs its own": steps(ospfPeer(peersID, agreed), adjacent),
	}},
	{withPeer, steps(ospfOnP2(quick+", priority = 0"), ospfPeer(peersID, quick+", priority = 0")), cures{
		"give a router a priority above 0": steps(unset(", priority = 0"), adjacent),
	}},
	{withPeer, steps(ospfOnP2(agreed), onPeer("ip link set eth0 mtu 1400"), ospfPeer(peersID, agreed)), cures{
		"MTU": steps(onPeer("ip link set eth0 mtu 1500"), adjacent),
	}},
	{withPeer, steps(ospfOnP2(quick), readdress("198.18.2.2/25"), ospfPeer(peersID, quick)), cures{
		"mask mismatch": steps(readdress("198.18.2.2/24"), adjacent),
	}},
	{"ospf-neighbor:198.18.7.2", steps(ospfOnP2(quick), readdress("198.18.7.2/24"), ospfPeer(peersID, quick)), cures{
		"subnet mismatch": steps(readdress("198.18.2.2/24"), adjacent),
	}},
	{withPeer, steps(ospfOnP2(agreed), onPeer(deafToOSPF), ospfPeer(peersID, agreed)), cures{
		"their Hellos do not list us": steps(onPeer("nft delete table inet t"), adjacent),
	}},
}

const deafToOSPF = "nft 'add table inet t; add chain inet t c { type filter hook input priority 0; }; " +
	"add rule inet t c ip protocol 89 drop'"

func ospfOnP2(keys string) step {
	return steps(onStar(dataplane.NFQueue, `router_id = "198.18.0.1"`), setOn("p2", "ospf = { "+keys+" }"))
}

// ospfPeer starts a router on host 2, in the place of any that runs there.
func ospfPeer(settings, keys string) step {
	const file = "dataplane.mode = \"nfqueue\"\n%s\n[[interface]]\nname = \"eth0\"\nospf = { %s }\n"
	return func(s *scene) {
		if s.peer != nil {
			Check(s.t, s.peer.Stop())
		}
		s.peer = StartRouter(s.t, s.star.Hosts[2], fmt.Sprintf(file, settings, keys))
	}
}

func readdress(address string) step {
	return onPeer("ip -4 address flush dev eth0; ip address add " + address + " dev eth0")
}

// adjacent is needed because a neighbour that is absent is no problem. It also wants no trace of the mismatch.
func adjacent(s *scene) {
	var all []ospfview.Neighbor
	Eventually(s.t, func() error {
		all = Get[[]ospfview.Neighbor](s.r, "/ospf/neighbors")
		return Expect(len(all) > 0 && all[0].State == "Full", "%+v", all)
	})
	Check(s.t, Expect(len(all) == 1, "%+v", all))
}
