package daemon

import (
	"bufio"
	"io"
	"math"
	"net"
	"path/filepath"
	"strings"
	"testing"

	mdnetlink "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"carom/control/internal/aodv"
	"carom/internal/lab/labtest"
	"carom/internal/traffic/checksum"
)

func TestGPSD(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	labtest.Check(t, err)
	defer listener.Close()
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		if line, _ := bufio.NewReader(conn).ReadString('\n'); strings.HasPrefix(line, "?WATCH=") {
			_, _ = io.WriteString(conn, `{"class":"VERSION"}
{"class":"TPV","mode":1,"lat":1,"lon":1}
nonsense
{"class":"TPV","mode":3,"lat":60,"lon":10.002,"speed":10,"track":90}
`)
		}
	}()
	var fixes []aodv.Motion
	if err := followGPSD(t.Context(), listener.Addr().String(), func(m aodv.Motion) { fixes = append(fixes, m) }); len(fixes) != 1 {
		t.Fatalf("%d fixes, %v", len(fixes), err)
	}
	// At 60 degrees north, 0.002 degrees east is 111.2 m. That leaves 138.8 m at 10 m/s.
	if got := aodv.LinkExpiry(fixes[0], motionAt(60, 10, 0, 0), 250); math.Abs(got-13.88) > 0.01 {
		t.Errorf("the link lasts %v s", got)
	}
}

func TestParseStation(t *testing.T) {
	e := mdnetlink.NewAttributeEncoder()
	e.Bytes(unix.NL80211_ATTR_MAC, []byte("abcdef"))
	e.Nested(unix.NL80211_ATTR_STA_INFO, func(info *mdnetlink.AttributeEncoder) error {
		info.Int8(unix.NL80211_STA_INFO_SIGNAL_AVG, -71)
		info.Int8(unix.NL80211_STA_INFO_SIGNAL, -60)
		return nil
	})
	attrs, err := e.Encode()
	if mac, dBm := parseStation(append(make([]byte, genericHeader), attrs...)); err != nil || mac != "abcdef" || dBm != -71 {
		t.Errorf("got %q, %d, %v", mac, dBm, err)
	}
}

func TestHostUnreachable(t *testing.T) {
	echo := []byte{0x45, 0, 0, 28, 0, 0, 0, 0, 64, 1, 0, 0, 198, 18, 0, 1, 198, 18, 64, 9, 8, 0, 0, 0, 0, 0, 0, 0}
	message := hostUnreachable(echo)
	if len(message) != 36 || checksum.Sum(message, 0) != 0xffff {
		t.Errorf("got %x", message)
	}
	for at, value := range map[int]byte{7: 1, 12: 224, 20: 3} { // a later fragment, a multicast source, an error
		packet := append([]byte{}, echo...)
		if packet[at] = value; hostUnreachable(packet) != nil {
			t.Errorf("%x is answered", packet)
		}
	}
}

func TestARestartWaits(t *testing.T) {
	mark := filepath.Join(t.TempDir(), "mark")
	labtest.Check(t, markAlive(mark))
	if wait := rebootWait(mark); wait <= 0 || wait > aodv.DeletePeriod {
		t.Errorf("the wait is %v", wait)
	}
}
