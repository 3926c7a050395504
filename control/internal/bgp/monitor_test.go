package bgp

import (
	"bufio"
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/packet/bmp"

	"carom/internal/lab/labtest"
)

// describeBMP names a message as GoBGP's library reads it.
func describeBMP(m *bmp.BMPMessage) string {
	view := map[bool]string{false: "before", true: "after"}[m.PeerHeader.IsPostPolicy()]
	if m.PeerHeader.PeerType == bmp.BMP_PEER_TYPE_LOCAL_RIB {
		view = "best"
	}
	switch body := m.Body.(type) {
	case *bmp.BMPRouteMonitoring:
		update := body.BGPUpdate.Body.(*wire.BGPUpdate)
		if end, family := update.IsEndOfRib(); end {
			return fmt.Sprint(view, " end of ", family)
		}
		return fmt.Sprint(view, " +", update.NLRI, " -", update.WithdrawnRoutes)
	case *bmp.BMPPeerUpNotification:
		return fmt.Sprint("up ", m.PeerHeader.PeerAddress, " ", body.ReceivedOpenMsg.Body.(*wire.BGPOpen).MyAS)
	case *bmp.BMPPeerDownNotification:
		return fmt.Sprint("down ", m.PeerHeader.PeerAddress, " ", body.Reason)
	}
	return fmt.Sprintf("%T", m.Body)
}

func TestABMPStationHearsEachTable(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	labtest.Check(t, err)
	defer listener.Close()
	file := peerConfig(2, 2, apply("import", "reject2")) + verdicts
	s := start(t, file, false)
	p := s.connect(2, 2)
	p.announce(1)
	s.forwards("1>2")
	s.reload(file+fmt.Sprintf("[[bmp-servers]]\nconfig = { address = \"127.0.0.1\", port = %d, route-monitoring-policy = \"all\" }\n",
		listener.Addr().(*net.TCPAddr).Port), false)
	conn, err := listener.Accept()
	labtest.Check(t, err, conn.SetDeadline(time.Now().Add(20*time.Second)))
	defer conn.Close()
	messages := bufio.NewScanner(conn)
	messages.Split(bmp.SplitBMP)
	hears := func(wanted ...string) {
		t.Helper()
		for heard := map[string]bool{}; len(wanted) > 0; {
			if heard[wanted[0]] {
				wanted = wanted[1:]
				continue
			} else if !messages.Scan() {
				t.Fatalf("no %q among %v", wanted[0], heard)
			}
			m, err := bmp.ParseBMPMessage(messages.Bytes())
			labtest.Check(t, err)
			if heard[describeBMP(m)] = true; heard["after +[10.0.2.0/24] -[]"] {
				t.Fatal("a filtered route is reported as accepted")
			}
		}
	}
	hears("*bmp.BMPInitiation", "up 127.0.0.2 2", "before +[10.0.1.0/24] -[]", "after +[10.0.1.0/24] -[]", "best +[10.0.1.0/24] -[]",
		"before end of ipv4-unicast")
	p.announce(2)
	p.withdraw(1)
	hears("before +[10.0.2.0/24] -[]", "before +[] -[10.0.1.0/24]", "after +[] -[10.0.1.0/24]", "best +[] -[10.0.1.0/24]")
	p.send(wire.NewBGPNotificationMessage(wire.BGP_ERROR_CEASE, 2, nil))
	hears("down 127.0.0.2 3")
	s.reload(file, false)
	hears("*bmp.BMPTermination")
}

func TestBGPDumpReadsTheUpdates(t *testing.T) {
	t.Parallel()
	name := filepath.Join(t.TempDir(), "updates")
	s := start(t, peerConfig(2, 2)+fmt.Sprintf("[[mrt-dump]]\nconfig = { dump-type = \"updates\", file-name = %q }\n", name), false)
	p := s.connect(2, 2)
	p.send(p.update(1, []uint32{100000}))
	p.withdraw(1)
	await(t, "bgpdump prints", "A 127.0.0.2 2 10.0.1.0/24 2 100000 IGP 198.18.0.2, W 127.0.0.2 2 10.0.1.0/24", func() string {
		out, _ := exec.Command(labtest.Program(t, "bgpdump"), "-m", name).Output()
		var lines []string
		for line := range strings.Lines(string(out)) {
			fields := strings.Split(strings.TrimSpace(line), "|")
			lines = append(lines, strings.Join(fields[2:min(len(fields), 9)], " "))
		}
		return strings.Join(lines, ", ")
	})
}
