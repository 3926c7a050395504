package nonstop

import (
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	. "carom/e2e/internal/harness"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

func TestNonstopAnswersBFD(t *testing.T) {
	t.Parallel()
	f, timers := NewFork(t), BFDTimers{Ms: 100, Multiplier: 15}
	config := timers.On(f.Config(ViaShortcut, f.Nonstop("2m")+strings.ReplaceAll(ecmpRoutes, "] }", "], bfd = true }")), "p2", "p3")
	frr := peers.StartFRR(t, f.Hosts[2], peers.FRRConfig{BFD: timers.Frr("198.18.2.1", "2001:db8:2::1 local-address 2001:db8:2::2")})
	bird := peers.StartBIRD(t, f.Hosts[3], "router id 198.18.3.2;\nprotocol device {}\n"+timers.Bird("debug { events }; neighbor 198.18.3.1; neighbor 2001:db8:3::1;"))
	r := StartRouter(t, f.R, config)
	for _, end := range []func(){func() { r.Kill() }, func() { r.CLI("stop", "--keep-forwarding") }} {
		r.AwaitBFD(4)
		f.GoesTo(FarV4, 2, 3)
		f.GoesTo(FarV6, 2, 3)
		end()
		time.Sleep(2 * time.Second) // longer than the peers wait
		r = StartRouter(t, f.R, config)
		r.AwaitTakeover()
	}
	r.AwaitBFD(4)
	counters, err := frr.Query("bfdd", "show bfd peers counters")
	if Check(t, err); strings.Count(counters, "Session down events: 0") != 2 || strings.Count(bird.Output(), "to Up") != 2 {
		t.Errorf("a session failed:\n%s\n%s", counters, bird.Output())
	}
}

// Both ends of a session are without their processes, and one packet is still on its way.
func TestNonstopNeighborsDoNotBounceBFD(t *testing.T) {
	t.Parallel()
	s, timers := NewLine(t), BFDTimers{Ms: 500, Multiplier: 5}
	via := func(gateway string) string {
		return s.Nonstop("2m") + "route = [{ prefix = \"198.19.1.0/24\", via = [\"" + gateway + "\"], bfd = true }]\n"
	}
	near := StartRouter(t, s.R, timers.On(s.Config(ViaShortcut, via("198.18.2.2")), "p2"))
	far := StartRouter(t, s.Hosts[2], via("198.18.2.1")+"[[interface]]\nname = \"eth0\"\n"+timers.Key())
	session := near.AwaitBFD(1)[0]
	far.AwaitBFD(1)
	far.CLI("stop", "--keep-forwarding")
	near.CLI("stop", "--keep-forwarding")

	received := func() uint64 {
		link, err := s.Hosts[2].Link("eth0")
		Check(t, err)
		return link.Statistics.RxPackets
	}
	conn, before, packet := UDPSocket(t, s.Hosts[2], 0), received(), []byte{0x20, 0xc0, 5, 24, 23: 0}
	BE.PutUint32(packet[4:], session.PeerDiscriminator)
	BE.PutUint32(packet[8:], session.Discriminator)
	SetHops(t, conn, 255)
	Eventually(t, func() error {
		_, err := conn.WriteToUDPAddrPort(packet, netip.MustParseAddrPort("198.18.2.1:3784"))
		Check(t, err)
		return Expect(regexp.MustCompile(`xdp_tx: [1-9]`).MatchString(labtest.Run(t, s.R, "ethtool", "-S", "p2")), "there is no answer")
	})
	if time.Sleep(300 * time.Millisecond); received() > before+100 {
		t.Errorf("one packet has caused %d", received()-before)
	}
}

// The neighbours must keep their BFD sessions while BGP's are down, or the next run would take the paths for dead.
func TestNonstopWithBGPAndBFD(t *testing.T) {
	t.Parallel()
	// While FRR helps, it waits to be called.
	f, file := NewFork(t), GoBGPGlobal(64500, 1)+GracefulNeighbor("198.18.2.2", 64502)+
		strings.Replace(GracefulNeighbor("198.18.3.2", 64503), "passive-mode = true", "passive-mode = false", 1)
	config := PatientBFD.On(f.Config(ViaShortcut, f.Nonstop("5m")+f.Embed(file)+"bgp.graceful_restart = true"), "p2", "p3")
	r := StartRouter(t, f.R, config)
	StartBFDSpeakers(t, f, PatientBFD)
	f.GoesTo(FarV4, 2)
	sessions, verify := r.AwaitBFD(2), f.Lossless(1000, FarV4)
	for _, end := range []func(){func() { r.Kill() }, func() { r.CLI("stop", "--keep-forwarding") }} {
		end()
		time.Sleep(2 * time.Second) // longer than the peers wait
		r = StartRouter(t, f.R, config)
		r.AwaitTakeover()
		for i, now := range r.AwaitBFD(2) {
			if now.Failures > 0 || now.Discriminator != sessions[i].Discriminator || now.PeerDiscriminator != sessions[i].PeerDiscriminator {
				t.Errorf("%+v does not continue %+v", now, sessions[i])
			}
		}
		f.GoesOn()
	}
	if verify(); strings.Contains(r.Output(), "level=ERROR") {
		t.Error("an error was logged")
	}
}
