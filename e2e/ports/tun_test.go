package ports

import (
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

func openTUN(t *testing.T, n *lab.Node, name string, addrs ...string) (file *os.File) {
	Check(t, n.Do(func() error {
		request, err := unix.NewIfreq(name)
		if err != nil {
			return err
		}
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		if err != nil {
			return err
		}
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
		file = os.NewFile(uintptr(fd), name)
		return err
	}))
	t.Cleanup(func() { _ = file.Close() })
	Check(t, n.SetUp(name, true), n.AddAddr(name, addrs...))
	return file
}

func TestTUNPort(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{})
	remote := labtest.Node(t, s.Lab, "remote")
	near, distant := openTUN(t, s.R, "p2", "198.18.2.1/24", "2001:db8:2::1/64"), openTUN(t, remote, "tun0", "198.18.2.2/24", "2001:db8:2::2/64")
	for _, ends := range [][2]*os.File{{near, distant}, {distant, near}} {
		go func() { _, _ = io.Copy(struct{ io.Writer }{ends[0]}, struct{ io.Reader }{ends[1]}) }()
	}
	IP(t, remote, "route add default dev tun0")
	IP(t, remote, "-6 route add default dev tun0")
	config := s.Config(dataplane.XDP, "") + "[[interface]]\nname = \"p2\"\n"
	for mode, note := range map[string]string{"xdp": "not an Ethernet interface", "nfqueue": ""} {
		r := StartRouter(t, s.R, strings.Replace(config, "xdp", mode, 1))
		r.AwaitMode("p2", "nfqueue", note)
		for _, to := range Far {
			Transfer(t, s.Hosts[1], remote, to, 2<<20)
		}
		Check(t, r.Stop())
	}
}
