package soak

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	. "carom/e2e/internal/harness"
)

// TestSoakGateway keeps two connections through a masquerading gateway busy, while short ones come and go,
// and the rules change, and the router is reloaded and killed. No message may be lost.
func TestSoakGateway(t *testing.T) {
	t.Parallel()
	length, seed := soakSettings(t)
	rng, s := rand.New(rand.NewPCG(seed, 1)), NewGateway(t)
	config := s.Config(ViaShortcut, Accelerating+"\nsampling.rate = 20")
	r := StartRouter(t, s.R, config)
	lasting := []Talk{s.OpenTalk("tcp", 1, 2, "198.18.2.2:7000", 7000), s.OpenTalk("udp", 1, 2, "[2001:db8:2::2]:7001", 7001)}
	troubles := []func(){
		func() { s.Nft(fmt.Sprintf("table inet other { chain c { udp dport %d drop; }; }", 1+rng.IntN(1000))) },
		func() { s.Nft("add table inet other; delete table inet other") },
		func() { Check(t, r.Reload(config)) },
		func() { IP(t, s.R, fmt.Sprintf("route replace 198.19.0.0/16 via 198.18.%d.2", 2+rng.IntN(2))) },
	}
	run := func(length time.Duration, troubles []func()) usage {
		for end, n := time.Now().Add(length), 0; time.Now().Before(end) || n < len(troubles); n++ {
			to := []string{"198.18.2.2:9000", "[2001:db8:2::2]:9000"}[rng.IntN(2)]
			short := s.OpenTalk([]string{"tcp", "udp"}[rng.IntN(2)], 1, 2, to, 9000)
			r.AwaitTaken(short)
			troubles[n%len(troubles)]()
			for _, c := range append(lasting, short) {
				c.Exchange(20)
			}
			short.Close()
			time.Sleep(min(length/20, time.Second))
		}
		for _, c := range lasting {
			r.AwaitTaken(c)
		}
		return usageOf(r)
	}
	run(length/3, append(troubles, func() {
		r.Kill()
		lasting[0].Exchange(20)
		r = StartRouter(t, s.R, config)
	}))
	early := run(length*2/9, troubles)
	t.Logf("early %+v, late %+v", early, run(length*4/9, troubles))
	staysNear(r, early)
	Check(t, r.Stop())
}
