package wire

import (
	"bufio"
	"compress/gzip"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/internal/lab/labtest"
)

var allFamilies = [Families]bool{true, true, true, true}

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// body makes an UPDATE from its attributes and NLRI in hexadecimal.
func body(attributes, reached string) []byte {
	list := unhex(attributes)
	return slices.Concat(binary.BigEndian.AppendUint16([]byte{0, 0}, uint16(len(list))), list, unhex(reached))
}

const (
	origin  = "400101 00 "
	path    = "400206 0201 00000002 "
	hop     = "400304 c6120002 "
	basics  = origin + path + hop
	route   = "18 0a0001"
	hop6    = "20010db8000000000000000000000002"
	reach6  = "800e1a 000201 10" + hop6 + "00 20 20010db8 "
	narrow  = origin + hop + "400206 0202 0002 5ba0 "
	longAS  = "c01106 0201 00011170 "
	nothing = "nothing"
	discard = "discard"
	retract = "withdraw"
	reset   = "reset"
)

var rfc7606 = []struct {
	name, attributes, reached, want string
	decoder                         Decoder
}{
	{name: "a plain route", attributes: basics, reached: route, want: nothing},
	{name: "attributes in another order", attributes: hop + path + origin, reached: route, want: nothing},
	{name: "an extended length where none is needed", attributes: "5001 0001 00" + path + hop, reached: route, want: nothing},
	{name: "3c: ORIGIN marked optional", attributes: "c00101 00" + path + hop, reached: route, want: retract},
	{name: "3d: no ORIGIN", attributes: path + hop, reached: route, want: retract},
	{name: "3d: no AS_PATH", attributes: origin + reach6, want: retract},
	{name: "3d: no NEXT_HOP", attributes: origin + path, reached: route, want: retract},
	{name: "3g: an attribute twice", attributes: basics + "400101 07", reached: route, want: discard},
	{name: "3g: MP_REACH_NLRI twice", attributes: origin + path + reach6 + reach6, want: reset},
	{name: "3h: the stronger action wins", attributes: basics + "400601 00 c00800", reached: route, want: retract},
	{name: "4: an attribute overruns", attributes: basics + "c00820 00000000", reached: route, want: retract},
	{name: "4: two bytes are left over", attributes: basics + "c008", reached: route, want: retract},
	{name: "4: MP_REACH_NLRI overruns", attributes: basics + "800e40 0002", reached: route, want: reset},
	{name: "5.2: an error, and no NLRI", attributes: origin + "c00820 00", want: reset},
	{name: "5.3: a prefix of 33 bits", attributes: basics, reached: "21 0a00010000", want: reset},
	{name: "5.3: a prefix cut short", attributes: basics, reached: "18 0a00", want: reset},
	{name: "5.3: MP_REACH_NLRI of 3 bytes", attributes: origin + path + "800e03 000201", want: reset},
	{name: "5.3: MP_UNREACH_NLRI of 2 bytes", attributes: "800f02 0002", want: reset},
	{name: "7.1: ORIGIN 3", attributes: "400101 03" + path + hop, reached: route, want: retract},
	{name: "7.2: an empty segment", attributes: origin + hop + "400202 0200", reached: route, want: retract},
	{name: "7.2: a segment of type 5", attributes: origin + hop + "400206 0501 00000002", reached: route, want: retract},
	{name: "RFC 7607: AS 0", attributes: origin + hop + "400206 0201 00000000", reached: route, want: retract},
	{name: "7.3: a NEXT_HOP of 16 bytes", attributes: origin + path + "400310" + hop6, reached: route, want: retract},
	{name: "a multicast NEXT_HOP", attributes: origin + path + "400304 e0000001", reached: route, want: retract},
	{name: "RFC 4760: a stray NEXT_HOP", attributes: origin + path + "400301 00" + reach6, want: nothing},
	{name: "7.4: a short MED", attributes: basics + "800402 0001", reached: route, want: retract},
	{name: "7.5: a short LOCAL_PREF", attributes: basics + "400502 0001", reached: route, want: retract},
	{name: "7.5: the same from outside", attributes: basics + "400502 0001", reached: route, want: nothing, decoder: Decoder{External: true}},
	{name: "7.6: a long ATOMIC_AGGREGATE", attributes: basics + "400601 00", reached: route, want: discard},
	{name: "7.7: a short AGGREGATOR", attributes: basics + "c00706 000201020304", reached: route, want: discard},
	{name: "7.8: empty COMMUNITIES", attributes: basics + "c00800", reached: route, want: retract},
	{name: "7.9: a short ORIGINATOR_ID", attributes: basics + "800901 00", reached: route, want: retract},
	{name: "7.10: a short CLUSTER_LIST", attributes: basics + "800a03 000001", reached: route, want: retract},
	{name: "7.11: a next hop of 5 bytes", attributes: origin + path + "800e0a 000201 05 0102030405 00", want: reset},
	{name: "7.14: short extended communities", attributes: basics + "c01004 00000000", reached: route, want: retract},
	{name: "RFC 8092: short large communities", attributes: basics + "c02008 0000000000000000", reached: route, want: retract},
	{name: "RFC 9234: a short OTC", attributes: basics + "c02302 0001", reached: route, want: retract},
	{name: "RFC 7311: a broken AIGP", attributes: basics + "801a03 01000b", reached: route, want: discard},
	{name: "an unknown well-known attribute", attributes: basics + "406300", reached: route, want: retract},
	{name: "a broken Prefix-SID, which is not read", attributes: basics + "c02806 050000000100", reached: route, want: nothing},
	{name: "a family that was not agreed", attributes: origin + path + "800e05 001946 00 00", want: discard},
	{name: "RFC 5065: a confederation from outside", attributes: origin + hop + "400206 0301 00000002", reached: route, want: retract, decoder: Decoder{External: true}},
	{name: "RFC 5065: none from a member", attributes: basics, reached: route, want: retract, decoder: Decoder{Member: true}},
	{name: "RFC 6793: a stray AS4_AGGREGATOR", attributes: basics + "c01208 0001117001020304", reached: route, want: nothing},
	{name: "RFC 6793: a broken AS4_PATH", attributes: narrow + "c01103 020100", reached: route, want: discard, decoder: Decoder{Format: Format{TwoByteAS: true}}},
	{name: "RFC 8955: a rule cut short", attributes: origin + path + "800e08 000185 00 00 09 0118", want: reset},
}

func TestErrorHandling(t *testing.T) {
	for _, c := range rfc7606 {
		var u Update
		c.decoder.Families = allFamilies
		got, fatal := nothing, c.decoder.Decode(body(c.attributes, c.reached), &u)
		switch {
		case fatal != nil:
			got = reset
		case u.Withdraw:
			got = retract
		case u.Fault != nil:
			got = discard
		}
		if got != c.want {
			t.Errorf("%s: got %s (%v, %v), want %s", c.name, got, fatal, u.Fault, c.want)
		}
	}
}

func TestFourByteASNumbersComeThroughAnOldSpeaker(t *testing.T) {
	for attributes, want := range map[string]string{
		longAS + narrow: "2 70000",
		narrow + "c0110e 0203 000000010000000200000003":                                            "2 23456",
		narrow + longAS + "c00706 000901020304 c01208 0001117001020304":                            "2 23456",
		narrow + longAS + "c00706 5ba001020304 c01208 0001117001020304":                            "2 70000",
		origin + hop + "40020e 0301 0007 0201 0002 0102 5ba00003" + "c0110a 0102 0001117000000003": "(7) 2 {70000,3}",
	} {
		d := Decoder{Format: Format{TwoByteAS: true}, Families: allFamilies}
		var u Update
		if fatal := d.Decode(body(attributes, route), &u); fatal != nil || u.Attrs[0].ASPath().String() != want {
			t.Errorf("%s gives %q and %v, want %q", attributes, u.Attrs[0].ASPath(), fatal, want)
		}
	}
}

// decodeAll returns the routes of some UPDATEs, with no attributes for those that they withdraw.
func decodeAll(t testing.TB, format Format, b []byte) map[NLRI]Attrs {
	routes, d := map[NLRI]Attrs{}, Decoder{Format: format, Families: allFamilies}
	for len(b) > 0 {
		var u Update
		_, size, fault := ParseHeader(b, format.Limit())
		if fault == nil {
			fault = d.Decode(b[HeaderSize:size], &u)
		}
		if fault != nil || u.Fault != nil {
			t.Fatalf("we wrote a bad message: %v, %v: %x", fault, u.Fault, b)
		}
		for i := range u.Reached {
			for n := range u.Withdrawn[i].All() {
				routes[n] = ""
			}
			for n := range u.Reached[i].All() {
				routes[n] = u.Attrs[i]
			}
		}
		b = b[size:]
	}
	return routes
}

func formatOf(bits uint8) Format {
	addPath := bits&4 != 0
	return Format{TwoByteAS: bits&1 != 0, Extended: bits&2 != 0, AddPath: [Families]bool{addPath, addPath, addPath, addPath}, IPv6NextHops: true}
}

// checkRoundTrip writes what an UPDATE announces in a format, and reads that again.
func checkRoundTrip(t testing.TB, u *Update, format Format) {
	for i, reached := range u.Reached {
		attrs, list := u.Attrs[i], slices.Collect(reached.All())
		want, withdrawn := map[NLRI]Attrs{}, map[NLRI]Attrs{}
		for j := range list {
			if !format.AddPath[reached.Family] {
				list[j].ID = 0
			}
			if format.Fits(reached.Family, attrs, list[j]) {
				want[list[j]], withdrawn[list[j]] = attrs, ""
			}
		}
		if hop := attrs.NextHop(); hop.Is4() && (hop.As4()[0] == 0 || hop.As4()[0] >= 224) {
			continue // only the multiprotocol form lets it in, and the speaker never sends it
		}
		b, _ := format.AppendUpdates(nil, reached.Family, attrs, list)
		same := maps.EqualFunc(decodeAll(t, format, b), want, func(a, b Attrs) bool {
			// Two bytes cannot carry a confederation's long AS numbers, nor the bounds of segments.
			if format.TwoByteAS && (a.ASPath().HasConfed() || a.ASPath().String() == b.ASPath().String()) {
				a = a.WithASPath(b.ASPath())
			}
			return a == b
		})
		if !same {
			t.Fatalf("%x with %v in %+v reads back as %x", attrs, list, format, decodeAll(t, format, b))
		}
		b = format.AppendWithdrawals(nil, reached.Family, slices.Collect(maps.Keys(want)))
		if got := decodeAll(t, format, b); !maps.Equal(got, withdrawn) {
			t.Fatalf("the withdrawal of %v reads back as %v", list, got)
		}
	}
}

// FuzzUpdate goes from decoding to encoding and back, through all that the speaker does to a set.
func FuzzUpdate(f *testing.F) {
	for i, c := range rfc7606 {
		f.Add(body(c.attributes, c.reached), uint8(0), uint8(i))
	}
	f.Add(body(longAS+narrow+"c00706 5ba001020304 c01208 0001117001020304", route), uint8(1), uint8(1))
	f.Add(body(origin+path+"800e0f 000285 00 00 09 0268400102030405 c01008 8006000000000000", ""), uint8(0), uint8(4))
	f.Fuzz(func(t *testing.T, b []byte, in, out uint8) {
		d := Decoder{Format: formatOf(in), Families: allFamilies, External: in&8 != 0, Member: in&24 == 16}
		var u Update
		if fatal := d.Decode(b, &u); fatal != nil {
			_ = fatal.Error() + string(fatal.Append(nil))
			return
		}
		for _, list := range slices.Concat(u.Withdrawn[:], u.Reached[:]) {
			for n := range list.All() {
				if list.Family.IsFlow() {
					_ = WellFormedFlow(list.Family, n.Flow)
				} else if n.Prefix != n.Prefix.Masked() || Unicast(n.Prefix) != list.Family {
					t.Fatalf("%s is not a prefix of %s", n.Prefix, list.Family)
				}
			}
		}
		if u.Withdraw {
			return
		}
		checkRoundTrip(t, &u, formatOf(out))
		for i, a := range u.Attrs {
			a = a.PassedOn().WithCommunity(1).WithLarge(a.Large()).WithExtended(a.Extended()).Without(MED)
			u.Attrs[i] = a.WithASPath(a.ASPath().WithoutConfed().Prepend(Sequence, 70000, 1))
		}
		checkRoundTrip(t, &u, formatOf(out))
	})
}

// FuzzParse covers what is not an UPDATE from a neighbour.
func FuzzParse(f *testing.F) {
	f.Add(fullOpen().Append(nil)[HeaderSize:])
	f.Add(unhex(basics + reach6))
	f.Add(Farewell(Shutdown, "goodbye").Hard().Append(nil)[HeaderSize:])
	f.Fuzz(func(t *testing.T, b []byte) {
		if open, fault := ParseOpen(b); fault == nil {
			if again, fault := ParseOpen(open.Append(nil)[HeaderSize:]); fault != nil || again.AS != open.AS || again.Role != open.Role {
				t.Fatalf("%+v reads back as %+v, %v", open, again, fault)
			}
		}
		if attrs, err := ParseAttrs(b); err == nil {
			attrs = attrs.WithOrigin(0).WithASPath(attrs.ASPath()).WithNextHop(netip.MustParseAddr("198.18.0.1"))
			checkRoundTrip(t, &Update{Reached: [2]List{{raw: unhex(route)}}, Attrs: [2]Attrs{attrs}}, Format{})
		}
		for family := range Families {
			if n, err := ParseNLRI(family, b); err == nil && len(AppendNLRI(nil, family, n, false)) > len(b) {
				t.Fatalf("%v has grown", n)
			}
		}
		if len(b) >= HeaderSize {
			_, _, _ = ParseHeader(b, MaxSize)
		}
		if ParseRefresh(b); len(b) >= 2 {
			_ = ParseNotification(b).Error()
		}
	})
}

func fullOpen() *Open {
	family := OpenFamily{true, true, true, true, true, true, true, 0x123456}
	return &Open{
		AS: 70000, HoldTime: 90, RouterID: netip.MustParseAddr("198.18.0.1"), Multiprotocol: true,
		Families: [Families]OpenFamily{family, family, {}, family}, FourByteAS: true, Refresh: true, Extended: true, IPv6NextHops: true,
		Role: Customer, Graceful: true, Restarting: true, GracefulNotification: true, RestartTime: 0xabc, LongLived: true,
	}
}

func TestOpen(t *testing.T) {
	b := fullOpen().Append(nil)
	if got, fault := ParseOpen(b[HeaderSize:]); fault != nil || *got != *fullOpen() {
		t.Errorf("it reads back as %+v, %v", got, fault)
	}
	// What GoBGP reads of it and writes again must say the same.
	message, err := gobgp.ParseBGPMessage(b)
	labtest.Check(t, err)
	again, err := message.Serialize()
	if labtest.Check(t, err); string(again) != string(b) {
		t.Errorf("GoBGP makes %x of %x", again, b)
	}
	for text, want := range map[string]Cause{
		"04 0002 005a c6120002 00":                          0,
		"04 0002 005a c6120002 ff ff 0005 02 0002 0200":     0, // RFC 9072
		"04 0002 005a c6120002 06 0204 6302 0000":           0, // an unknown capability
		"03 0002 005a c6120002 00":                          BadVersion,
		"04 0000 005a c6120002 00":                          BadPeerAS,
		"04 0002 0002 c6120002 00":                          BadHoldTime,
		"04 0002 005a 00000000 00":                          BadIdentifier,
		"04 0002 005a c6120002 02 0100":                     BadParameter,
		"04 0002 005a c6120002 05 0203 4101 00":             MalformedOpen,
		"04 0002 005a c6120002 08 0206 0901 00 0901 03":     RoleMismatch,
		"04 0002 005a c6120002 04 0202 0200 00":             MalformedOpen,
		"04 5ba0 005a c6120002 08 0206 4104 00000000":       BadPeerAS,
		"04 0002 005a c6120002 08 0202 0200 0202 0600":      0, // a parameter for each capability
		"04 0002 005a c6120002 09 0207 4005 0078 000101":    MalformedOpen,
		"04 0002 005a c6120002 0a 0208 4006 0078 00194600":  0, // a family that is not ours
		"04 0002 005a c6120002 0a 0208 4506 000101 03 0000": MalformedOpen,
		"04 0002 005a c6120002 08 0206 0104 0001 ff 01":     0, // the reserved byte is ignored
		"04 0002 0000 c6120002 00":                          0,
	} {
		if _, fault := ParseOpen(unhex(text)); (fault == nil) != (want == 0) || fault != nil && fault.Cause != want {
			t.Errorf("%s gives %v, want %v", text, fault, want)
		}
	}
}

// gobgpReads returns the routes that GoBGP's codec finds in an UPDATE, each with its AS path.
func gobgpReads(t testing.TB, message []byte) (routes []string) {
	m, err := gobgp.ParseBGPMessage(message)
	labtest.Check(t, err)
	update, path := m.Body.(*gobgp.BGPUpdate), ""
	for _, a := range update.PathAttributes {
		if a, ok := a.(*gobgp.PathAttributeAsPath); ok {
			path = strings.TrimSpace(gobgp.AsPathString(a))
		}
	}
	for _, a := range update.PathAttributes {
		switch a := a.(type) {
		case *gobgp.PathAttributeNextHop:
			for _, n := range update.NLRI {
				routes = append(routes, fmt.Sprint(n, " ", a.Value, " ", path))
			}
		case *gobgp.PathAttributeMpReachNLRI:
			for _, n := range a.Value {
				routes = append(routes, fmt.Sprint(n, " ", a.Nexthop, " ", path))
			}
		}
	}
	return slices.Sorted(slices.Values(routes))
}

func describe(routes map[NLRI]Attrs) (list []string) {
	for n, a := range routes {
		if a != "" {
			list = append(list, fmt.Sprint(n.Prefix, " ", a.NextHop(), " ", a.ASPath()))
		}
	}
	return slices.Sorted(slices.Values(list))
}

func TestGoBGPReadsWhatWeWrite(t *testing.T) {
	dice := rand.New(rand.NewPCG(1, 1))
	for range 100 {
		family, want := Family(dice.IntN(2)), map[NLRI]Attrs{}
		attrs := Attrs("").WithOrigin(0).WithList(Communities, make([]uint32, dice.IntN(900)))
		attrs = attrs.WithASPath(ASPath("").Prepend(Set, 1, 2).Prepend(Sequence, slices.Repeat([]uint32{70000}, dice.IntN(90))...))
		attrs = attrs.WithNextHop(netip.MustParseAddr([]string{"2001:db8::1", "198.18.0.1"}[dice.IntN(2-int(family))]))
		for range dice.IntN(1500) {
			want[NLRI{Prefix: prefixOf(family, []byte{32, byte(dice.Uint32()), byte(dice.Uint32())}, 17+dice.IntN(16))}] = attrs
		}
		b, unsendable := formatOf(0).AppendUpdates(nil, family, attrs, slices.Collect(maps.Keys(want)))
		var got []string
		for ; len(b) > 0; b = b[be16(b[16:]):] {
			got = append(got, gobgpReads(t, b[:be16(b[16:])])...)
		}
		if slices.Sort(got); unsendable > 0 || !slices.Equal(got, describe(want)) {
			t.Fatalf("GoBGP reads %d routes of %d, and %d were unsendable", len(got), len(want), unsendable)
		}
	}
}

func TestPrependFillsSegments(t *testing.T) {
	var path ASPath
	var want []string
	for as := uint32(1); as < 600; as += 3 {
		path, want = path.Prepend(Sequence, as+2, as+1, as), append([]string{fmt.Sprint(as+2, as+1, as)}, want...)
	}
	if path.String() != strings.Join(want, " ") || len(path) != 3*2+600*4 || !validPath([]byte(path), 4) {
		t.Errorf("the path has %d bytes: %s", len(path), path)
	}
}

func TestRealUpdatesAgreeWithGoBGP(t *testing.T) {
	file, err := os.Open(labtest.Data(t, "mrt/updates.20160811.1600.gz"))
	labtest.Check(t, err)
	defer file.Close()
	unzipped, err := gzip.NewReader(file)
	labtest.Check(t, err)
	in, header, count := bufio.NewReader(unzipped), make([]byte, 12), 0
	for ; ; count++ {
		if _, err := io.ReadFull(in, header); err != nil {
			break
		}
		record := make([]byte, be32(header[8:]))
		_, err := io.ReadFull(in, record)
		labtest.Check(t, err)
		if be32(header[4:]) != 16<<16|4 { // BGP4MP_MESSAGE_AS4
			continue
		}
		message := record[12+2*[]int{0, 4, 16}[be16(record[10:])]:]
		if Type(message[18]) != TypeUpdate {
			continue
		}
		if got, want := describe(decodeAll(t, Format{}, message)), gobgpReads(t, message); !slices.Equal(got, slices.Compact(want)) {
			t.Fatalf("we read %q, and GoBGP %q", got, want)
		}
		var u Update
		_ = (&Decoder{Families: allFamilies}).Decode(message[HeaderSize:], &u) // decodeAll has checked it
		checkRoundTrip(t, &u, formatOf(uint8(count)))
	}
	if count < 1000 {
		t.Errorf("the file had only %d records", count)
	}
}
