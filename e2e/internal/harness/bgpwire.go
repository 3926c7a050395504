package harness

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

func Serialize(t testing.TB, m *bgp.BGPMessage) []byte {
	b, err := m.Serialize()
	Check(t, err)
	return b
}

// Updates gives each run of seven prefixes its own AS path, about as the Internet does.
// They are from host n, and the paths of host 3 are longer.
func Updates(t testing.TB, n int, prefixes []netip.Prefix) (feed []byte) {
	origin := uint32(100_000)
	for run := range slices.Chunk(prefixes, 7) {
		origin++
		attrs := []bgp.PathAttributeInterface{
			bgp.NewPathAttributeOrigin(0),
			bgp.NewPathAttributeAsPath([]bgp.AsPathParamInterface{bgp.NewAs4PathParam(2,
				append(slices.Repeat([]uint32{64500 + uint32(n)}, n-1), 64510, 1+origin%5000, origin))}),
		}
		var ipv4 []*bgp.IPAddrPrefix
		var ipv6 []bgp.AddrPrefixInterface
		for _, p := range run {
			if p.Addr().Is4() {
				ipv4 = append(ipv4, bgp.NewIPAddrPrefix(uint8(p.Bits()), p.Addr().String()))
			} else {
				ipv6 = append(ipv6, bgp.NewIPv6AddrPrefix(uint8(p.Bits()), p.Addr().String()))
			}
		}
		if ipv6 != nil {
			attrs = append(attrs, bgp.NewPathAttributeMpReachNLRI(fmt.Sprintf("2001:db8:%d::2", n), ipv6))
		} else {
			attrs = append(attrs, bgp.NewPathAttributeNextHop(fmt.Sprintf("198.18.%d.2", n)))
		}
		feed = append(feed, Serialize(t, bgp.NewBGPUpdateMessage(nil, attrs, ipv4))...)
	}
	return feed
}

// OpenSession peers host n with the router, with no hold timer.
func (f *Fork) OpenSession(n int, more ...bgp.RouteFamily) (conn net.Conn) {
	capabilities := []bgp.ParameterCapabilityInterface{bgp.NewCapFourOctetASNumber(64500 + uint32(n))}
	for _, family := range append(more, bgp.RF_IPv4_UC, bgp.RF_IPv6_UC) {
		capabilities = append(capabilities, bgp.NewCapMultiProtocol(family))
	}
	open := bgp.NewBGPOpenMessage(64500+uint16(n), 0, fmt.Sprint("198.18.255.", n),
		[]bgp.OptionParameterInterface{bgp.NewOptionParameterCapability(capabilities)})
	labtest.Eventually(f.T, Patience, func() error {
		err := f.Hosts[n].Do(func() (err error) {
			conn, err = net.DialTimeout("tcp", fmt.Sprintf("198.18.%d.1:179", n), Patience)
			return err
		})
		if err != nil {
			return err
		}
		f.T.Cleanup(func() { _ = conn.Close() })
		_, _ = conn.Write(slices.Concat(Serialize(f.T, open), Serialize(f.T, bgp.NewBGPKeepAliveMessage())))
		_, err = io.ReadFull(conn, make([]byte, bgp.BGP_HEADER_LENGTH))
		return err
	})
	go func() { _, _ = io.Copy(io.Discard, conn) }()
	return conn
}

// DialBGP peers host n with the router for both families, for an hour.
func DialBGP(t testing.TB, host *lab.Node, n int, as uint32) (conn net.Conn) {
	able := []bgp.ParameterCapabilityInterface{
		bgp.NewCapFourOctetASNumber(as), bgp.NewCapMultiProtocol(bgp.RF_IPv4_UC), bgp.NewCapMultiProtocol(bgp.RF_IPv6_UC),
	}
	open := bgp.NewBGPOpenMessage(uint16(as), 3600, fmt.Sprint("198.18.255.", n), []bgp.OptionParameterInterface{bgp.NewOptionParameterCapability(able)})
	Eventually(t, func() error {
		err := host.Do(func() (err error) {
			conn, err = net.DialTimeout("tcp", fmt.Sprintf("198.18.%d.1:179", n), Patience)
			return err
		})
		if err != nil {
			return err
		}
		t.Cleanup(func() { _ = conn.Close() })
		_, _ = conn.Write(slices.Concat(Serialize(t, open), Serialize(t, bgp.NewBGPKeepAliveMessage())))
		_, err = ReadBGP(conn)
		return err
	})
	return conn
}

func ReadBGP(r io.Reader) ([]byte, error) {
	b := make([]byte, bgp.BGP_HEADER_LENGTH)
	if _, err := io.ReadFull(r, b); err != nil {
		return nil, err
	}
	b = append(b, make([]byte, int(b[16])<<8+int(b[17])-len(b))...)
	_, err := io.ReadFull(r, b[bgp.BGP_HEADER_LENGTH:])
	return b, err
}
