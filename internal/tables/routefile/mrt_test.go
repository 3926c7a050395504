package routefile

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/packet/mrt"

	"carom/internal/lab/labtest"
)

func table(r *Routes) map[string]string {
	routes := map[string]string{}
	for prefix, target := range r.All() {
		if delete(routes, prefix.String()); target != nil {
			routes[prefix.String()] = target.String()
		}
	}
	return routes
}

// standing replays bgpdump's lines in the obvious way, and returns the next hops on offer for each prefix.
func standing(text string) map[[2]string]bool {
	peers := map[string]map[[2]string]string{}
	for line := range strings.Lines(text) {
		f := strings.Split(strings.TrimSpace(line), "|")
		peer, key, hop := f[3]+" "+f[4], [2]string{f[5]}, 8
		if prefix, err := netip.ParsePrefix(f[5]); err == nil {
			key[0] = prefix.String()
		}
		if strings.HasSuffix(f[0], "_AP") {
			key[1], hop = f[6], 9
		}
		if peers[peer] == nil || f[2] == "STATE" && f[5] == "6" {
			peers[peer] = map[[2]string]string{}
		}
		if delete(peers[peer], key); f[2] == "A" || f[2] == "B" {
			peers[peer][key] = strings.TrimSuffix(netip.MustParseAddr(f[hop]).Unmap().String(), "255.255.255.255")
		}
	}
	offers := map[[2]string]bool{}
	for _, routes := range peers {
		for key, hop := range routes {
			offers[[2]string{key[0], hop}] = true
		}
	}
	return offers
}

func TestPublicDumpsAgreeWithBGPDump(t *testing.T) {
	dir := labtest.Data(t, "mrt")
	files, _ := filepath.Glob(dir + "/*.*")
	daemons, _ := filepath.Glob(dir + "/*/*.mrt")
	if files = append(files, daemons...); len(files) == 0 {
		t.Fatal("no dumps in", dir)
	}
	for _, path := range files {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			text, err := exec.Command(labtest.Program(t, "bgpdump"), "-m", path).Output()
			binary, errBinary := Load(path, Options{NoNextHops: true})
			printed, errPrinted := Read(bytes.NewReader(text), "text", Options{NoNextHops: true})
			labtest.Check(t, err, errBinary, errPrinted)
			got, offers := table(binary), standing(string(text))
			if !maps.Equal(got, table(printed)) || len(got) == 0 {
				t.Errorf("MRT gives %d routes, and its text %d that differ", len(got), len(table(printed)))
			}
			for offer := range offers {
				if _, ok := got[offer[0]]; !ok {
					t.Fatalf("%s is missing", offer[0])
				}
			}
			for prefix, hop := range got {
				if !offers[[2]string{prefix, hop}] {
					t.Fatalf("bgpdump has no %s via %q", prefix, hop)
				}
			}
		})
	}
}

// sampleMRT has GoBGP write the events of sampleText, and returns where each record starts.
func sampleMRT(t testing.TB) (file []byte, offsets []int) {
	add := func(kind mrt.MRTType, subtype mrt.MRTSubTyper, body mrt.Body) {
		m, err := mrt.NewMRTMessage(1, kind, subtype, body)
		labtest.Check(t, err)
		b, err := m.Serialize()
		labtest.Check(t, err)
		file, offsets = append(file, b...), append(offsets, len(file))
	}
	path := func(hop bgp.PathAttributeInterface, as ...uint32) []bgp.PathAttributeInterface {
		return []bgp.PathAttributeInterface{bgp.NewPathAttributeAsPath([]bgp.AsPathParamInterface{bgp.NewAs4PathParam(2, as)}), hop}
	}
	update := func(peer uint32, gone []*bgp.IPAddrPrefix, attrs []bgp.PathAttributeInterface, nlri ...*bgp.IPAddrPrefix) {
		add(mrt.BGP4MP, mrt.MESSAGE_AS4, mrt.NewBGP4MPMessage(peer, 9, 0, fmt.Sprint("198.18.0.", peer), "198.18.0.9", true, bgp.NewBGPUpdateMessage(gone, attrs, nlri)))
	}
	a, b, c := bgp.NewIPAddrPrefix(8, "10.0.0.0"), bgp.NewIPAddrPrefix(8, "11.0.0.0"), bgp.NewIPAddrPrefix(8, "12.0.0.0")
	update(1, nil, path(bgp.NewPathAttributeNextHop("198.18.0.1"), 1, 7), a, b)
	update(2, nil, path(bgp.NewPathAttributeNextHop("198.18.0.2"), 2), a, b)
	update(2, []*bgp.IPAddrPrefix{b}, path(bgp.NewPathAttributeMpReachNLRI("2001:db8::2", []bgp.AddrPrefixInterface{bgp.NewIPv6AddrPrefix(32, "2001:db8::")}), 2))
	update(3, nil, path(bgp.NewPathAttributeNextHop("198.18.0.3"), 3), c)
	add(mrt.BGP4MP, mrt.STATE_CHANGE_AS4, mrt.NewBGP4MPStateChange(3, 9, 0, "198.18.0.3", "198.18.0.9", true, mrt.ESTABLISHED, mrt.IDLE))
	return file, offsets
}

const sampleText = `BGP4MP|1|A|198.18.0.1|1|10.0.0.0/8|1 7|IGP|198.18.0.1|0|0||NAG||
BGP4MP|1|A|198.18.0.1|1|11.0.0.0/8|1 7|IGP|198.18.0.1|0|0||NAG||
BGP4MP|1|A|198.18.0.2|2|10.0.0.0/8|(5 6) {2,4}|IGP|198.18.0.2|0|0||NAG||
BGP4MP|1|A|198.18.0.2|2|11.0.0.0/8|2|IGP|198.18.0.2|0|0||NAG||
BGP4MP|1|W|198.18.0.2|2|11.0.0.0/8
BGP4MP|1|A|198.18.0.2|2|2001:db8::/32|2|IGP|2001:db8::2|0|0||NAG||
BGP4MP|1|A|198.18.0.3|3|12.0.0.0/8|3|IGP|198.18.0.3|0|0||NAG||
BGP4MP|1|STATE|198.18.0.3|3|6|1
`

func TestChoiceAmongPeers(t *testing.T) {
	file, _ := sampleMRT(t)
	via, _ := ParseNextHops([]string{"198.18.1.2,2001:db8:1::2"})
	for want, opts := range map[string]Options{
		"10.0.0.0/8 198.18.0.2\n11.0.0.0/8 198.18.0.1\nW 12.0.0.0/8\n2001:db8::/32 2001:db8::2": {},
		"10.0.0.0/8 198.18.0.1\n11.0.0.0/8 198.18.0.1":                                          {Peer: "198.18.0.1"},
		"10.0.0.0/8 198.18.1.2\nW 11.0.0.0/8\n2001:db8::/32 2001:db8:1::2":                      {Peer: "as2", Via: via},
		`f: no peer is "4"; the file has: 198.18.0.1 (AS1), 198.18.0.2 (AS2), 198.18.0.3 (AS3)`: {Peer: "4"},
		`peer "x" is neither an address such as 198.18.1.2 nor an AS number such as 64500`:      {Peer: "x"},
	} {
		for _, content := range []string{string(file), sampleText} {
			routes, err := Read(strings.NewReader(content), "f", opts)
			got := fmt.Sprint(err)
			if err == nil {
				got = dump(routes)
			}
			if !strings.HasSuffix(got, want) || err == nil && got != want {
				t.Errorf("%+v:\n%s\nwant\n%s", opts, got, want)
			}
		}
	}
}

func TestDamageGivesItsOffset(t *testing.T) {
	file, offsets := sampleMRT(t)
	refused := func(content []byte, start int) {
		t.Helper()
		routes, err := Read(bytes.NewReader(content), "f", Options{})
		if want := fmt.Sprintf("f: offset %d ", start); routes != nil || !strings.HasPrefix(fmt.Sprint(err), want) {
			t.Errorf("%d bytes: got %v, want %q", len(content), err, want)
		}
	}
	for i, start := range offsets {
		for end := max(start+1, 8); end < append(offsets, len(file))[i+1]; end++ {
			refused(file[:end], start)
		}
	}
	const kind, length, family, messageLength, attributesLength, prefixLength = 5, 8, 23, 49, 54, -2
	for _, at := range []int{kind, length, family, messageLength, attributesLength, offsets[2] - offsets[1] + prefixLength} {
		damaged := bytes.Clone(file)
		damaged[offsets[1]+at] = 0xee
		refused(damaged, offsets[1])
	}
	if _, err := Read(strings.NewReader(sampleText[:115]), "f", Options{}); !strings.HasPrefix(fmt.Sprint(err), "f:2: the line is cut short") {
		t.Errorf("a line that ends in its next hop: %v", err)
	}
}

func FuzzDump(f *testing.F) {
	file, _ := sampleMRT(f)
	f.Add(file)
	f.Add([]byte(sampleText))
	f.Add([]byte("\x00\x00\x00\x01\x00\x0d\x00\x01\x00\x00\x00\x13RTID\x00\x00\x00\x01\x00PEER\xc6\x12\x00\x01\x00\x01" +
		"\x00\x00\x00\x01\x00\x0d\x00\x02\x00\x00\x00\x17SEQN\x08\x0a\x00\x01\x00\x00TIME\x00\x07\x40\x03\x04\xc6\x12\x00\x01"))
	f.Fuzz(func(t *testing.T, content []byte) {
		routes, err := Read(bytes.NewReader(content), "f", Options{})
		if err != nil {
			return
		}
		for prefix := range routes.All() {
			if !prefix.IsValid() || prefix != prefix.Masked() {
				t.Errorf("prefix %v", prefix)
			}
		}
	})
}
