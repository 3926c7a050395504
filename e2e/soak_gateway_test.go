package e2e

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

// TestSoakGateway keeps two connections through a masquerading gateway busy, while short ones come and go,
// and the rules change, and the router is reloaded and killed. No message may be lost.
func TestSoakGateway(t *testing.T) {
	t.Parallel()
	length, seed := soakSettings(t)
	rng, s := rand.New(rand.NewPCG(seed, 1)), newGateway(t)
	config := s.config(viaShortcut, accelerating+"\nsampling.rate = 20")
	r := startRouter(t, s.r, config)
	lasting := []talk{s.openTalk("tcp", 1, 2, "198.18.2.2:7000", 7000), s.openTalk("udp", 1, 2, "[2001:db8:2::2]:7001", 7001)}
	troubles := []func(){
		func() { s.nft(fmt.Sprintf("table inet other { chain c { udp dport %d drop; }; }", 1+rng.IntN(1000))) },
		func() { s.nft("add table inet other; delete table inet other") },
		func() { check(t, r.reload(config)) },
		func() { ip(t, s.r, fmt.Sprintf("route replace 198.19.0.0/16 via 198.18.%d.2", 2+rng.IntN(2))) },
	}
	run := func(length time.Duration, troubles []func()) usage {
		for end, n := time.Now().Add(length), 0; time.Now().Before(end) || n < len(troubles); n++ {
			to := []string{"198.18.2.2:9000", "[2001:db8:2::2]:9000"}[rng.IntN(2)]
			short := s.openTalk([]string{"tcp", "udp"}[rng.IntN(2)], 1, 2, to, 9000)
			r.awaitTaken(short)
			troubles[n%len(troubles)]()
			for _, c := range append(lasting, short) {
				c.exchange(20)
			}
			short.close()
			time.Sleep(min(length/20, time.Second))
		}
		for _, c := range lasting {
			r.awaitTaken(c)
		}
		return usageOf(r)
	}
	run(length/3, append(troubles, func() {
		r.Kill()
		lasting[0].exchange(20)
		r = startRouter(t, s.r, config)
	}))
	early := run(length*2/9, troubles)
	t.Logf("early %+v, late %+v", early, run(length*4/9, troubles))
	r.staysNear(early)
	check(t, r.Stop())
}
