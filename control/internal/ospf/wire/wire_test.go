package wire

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"carom/internal/lab/labtest"
)

func payloads(t *testing.T, path string) (all [][]byte) {
	data, err := os.ReadFile(path)
	labtest.Check(t, err)
	var source interface {
		gopacket.PacketDataSource
		LinkType() layers.LinkType
	}
	if strings.HasSuffix(path, ".pcapng") {
		source, err = pcapgo.NewNgReader(bytes.NewReader(data), pcapgo.DefaultNgReaderOptions)
	} else {
		source, err = pcapgo.NewReader(bytes.NewReader(data))
	}
	labtest.Check(t, err)
	for p := range gopacket.NewPacketSource(source, source.LinkType()).Packets() {
		all = append(all, p.NetworkLayer().LayerPayload())
	}
	return all
}

// rebuild makes an LSA anew from its decoded fields.
func rebuild(f Format, l LSA) LSA {
	c := Content{Body: l.Body}
	switch l.Type() {
	case TypeRouter:
		c = f.EncodeRouter(f.Router(l))
	case TypeNetwork:
		c = f.EncodeNetwork(f.Network(l))
	case TypeSummary, TypeASBRSummary:
		if body := f.Summary(l); (body.Router != 0) == (l.Type() == TypeASBRSummary) {
			c = f.EncodeSummary(body)
		}
	case TypeExternal, TypeNSSA:
		c = f.EncodeExternal(f.External(l))
	case TypeLink:
		c = l.LinkBody().Encode()
	case TypePrefixes:
		c = f.Prefixes(l).Encode(l.Router)
	}
	c.Options |= l.Options &^ optionP
	made := NewLSA(l.Key, l.Seq, c)
	made.Age = l.Age
	return made
}

var src, dst = netip.MustParseAddr("fe80::1"), netip.MustParseAddr("ff02::5")

func datagram(b []byte) Datagram { return Datagram{src, dst, b} }

func TestCapturesRoundTrip(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(labtest.Data(t, "pcap/ospfv2"), "*"))
	labtest.Check(t, err)
	packets, lsas := 0, 0
	for _, path := range paths {
		for at, b := range payloads(t, path) {
			p, err := V2.Decode(datagram(b))
			// Its sender swapped the bytes of the checksum, as Wireshark also finds.
			if filepath.Base(path) == "ospf-sr.pcapng" {
				if !errors.Is(err, BadChecksum) {
					t.Fatalf("%s: got %v, want a bad checksum", path, err)
				}
				b[12], b[13], err = b[13], b[12], nil
			}
			if err != nil {
				t.Fatalf("%s packet %d: %v", path, at, err)
			}
			for i, l := range p.LSAs {
				labtest.Check(t, V2.Check(l))
				if p.LSAs[i] = rebuild(V2, l); l.Type() != TypeNSSA && l.Options&optionP != 0 {
					p.LSAs[i].Header = l.Header // a router of an NSSA may set the bit in any LSA
				}
			}
			again := V2.Encode(&p, src, dst, AuthKey{}).Data
			if p.AuthType != AuthNone {
				copy(again[12:v2HeaderLen], b[12:])
			}
			if !bytes.Equal(again, b[:be.Uint16(b[2:])]) {
				t.Errorf("%s packet %d:\n%x\nre-encodes as\n%x", path, at, b, again)
			}
			packets, lsas = packets+1, lsas+len(p.LSAs)
		}
	}
	if packets != 174 || lsas != 69 {
		t.Errorf("%d packets and %d LSAs, want 174 and 69", packets, lsas)
	}
}

func samples(f Format) []Packet {
	p, forward := netip.MustParsePrefix("10.0.0.0/8"), netip.MustParseAddr("10.0.0.1")
	if f == V3 {
		p, forward = netip.MustParsePrefix("2001:db8:100::/40"), netip.MustParseAddr("2001:db8::1")
	}
	router := RouterBody{Flags: FlagBorder, Links: []Link{{ID: 2, Data: 3, Type: LinkTransit, Cost: 4}}}
	external := ExternalBody{Prefix: p, Type2: true, Propagate: true, Metric: 20, Forward: forward, Tag: 7}
	lsas := []LSA{
		NewLSA(f.Key(TypeRouter, 1, 1), InitialSeq, f.EncodeRouter(router)),
		NewLSA(f.Key(TypeNetwork, 2, 1), 1, f.EncodeNetwork(NetworkBody{Mask: Mask(24), Routers: []ID{1, 2}})),
		NewLSA(f.Key(TypeSummary, 0, 1), 1, f.EncodeSummary(SummaryBody{Prefix: p, Metric: 5})),
		NewLSA(f.Key(TypeASBRSummary, 9, 1), 1, f.EncodeSummary(SummaryBody{Router: 9, Metric: 5})),
		NewLSA(f.Key(TypeNSSA, 0, 1), MaxSeq, f.EncodeExternal(external)),
	}
	if f == V3 {
		stubs := []Stub{{Prefix: p, Cost: 3}, {Prefix: netip.PrefixFrom(forward, 128), Local: true}}
		lsas = append(lsas,
			NewLSA(f.Key(TypeLink, 3, 1), 1, LinkBody{Addr: src, Stubs: stubs}.Encode()),
			NewLSA(f.Key(TypePrefixes, 0, 1), 1, PrefixBody{Stubs: stubs}.Encode(1)))
	}
	return []Packet{
		{Type: TypeHello, Hello: Hello{Interval: 1, Dead: 4, Neighbors: []ID{7}}},
		{Type: TypeDescription, Description: Description{MTU: 1500}, Headers: []Header{lsas[0].Header}},
		{Type: TypeRequest, Requests: []Key{lsas[0].Key}},
		{Type: TypeUpdate, LSAs: lsas},
		{Type: TypeAck, Headers: []Header{lsas[1].Header}},
	}
}

func TestAnyChangeFailsAuthentication(t *testing.T) {
	hmacs := []Algorithm{HMACSHA1, HMACSHA256, HMACSHA384, HMACSHA512}
	for f, algorithms := range map[Format][]Algorithm{V2: append(hmacs, Simple, MD5), V3: append(hmacs, "")} {
		for _, algorithm := range algorithms {
			key := AuthKey{Algorithm: algorithm, ID: 1, Secret: "sesame"}
			accepted := func(d Datagram) bool { _, err := f.Decode(d); return err == nil && f.Verify(d, key) }
			for _, p := range samples(f) {
				p.Sequence = 9
				b := f.Encode(&p, src, dst, key).Data
				if !accepted(datagram(b)) || f == V3 && accepted(Datagram{src.Next(), dst, b}) {
					t.Fatalf("%s refuses its own %v, or takes it from another address", algorithm, p.Type)
				}
				for at := range b {
					changed := bytes.Clone(b)
					if changed[at] ^= 0x10; accepted(datagram(changed)) || accepted(datagram(b[:at])) {
						t.Errorf("%s accepts a %v changed or cut at byte %d", algorithm, p.Type, at)
					}
				}
			}
		}
	}
}

func TestTrailerFollowsAnLLSBlock(t *testing.T) {
	key, p := AuthKey{Algorithm: HMACSHA256, ID: 300, Secret: "sesame"}, samples(V3)[0]
	p.Hello.Options, p.Sequence = optionLLS, 1<<40
	b := V3.Encode(&p, src, dst, key).Data
	length := int(be.Uint16(b[2:]))
	b = slices.Concat(b[:length], []byte{0, 0, 0, 3, 0, 1, 0, 4, 0, 0, 0, 1}, b[length:length+trailerLen])
	d := datagram(append(b, v3Digest(key, src, b)...))
	if got, err := V3.Decode(d); err != nil || got.KeyID != 300 || got.Sequence != 1<<40 || !V3.Verify(d, key) {
		t.Fatalf("%+v, %v", got, err)
	}
}

func TestScopesOfUnknownTypes(t *testing.T) {
	for code, want := range map[uint16]Scope{
		0x2020: ScopeLink, 0x4020: ScopeLink, 0x8020: ScopeLink, 0xa020: ScopeArea, 0xc020: ScopeAS, 0xe020: ScopeNone,
	} {
		if k := v3Key(code, 1, 1); k.Scope() != want || k.Type() != TypeUnknown {
			t.Errorf("%#x: %+v", code, k)
		}
	}
}

func TestBodiesOfAnotherLengthAreRefused(t *testing.T) {
	for _, l := range samples(V3)[3].LSAs {
		labtest.Check(t, V3.Check(l))
		for _, body := range [][]byte{nil, l.Body[:len(l.Body)-1], append(bytes.Clone(l.Body), 0)} {
			if err := V3.Check(NewLSA(l.Key, 1, Content{Body: body})); !errors.Is(err, BadLSABody) {
				t.Errorf("%s of %d bytes: %v", l.TypeName(), len(body), err)
			}
		}
	}
}

func FuzzDecode(f *testing.F)       { fuzzDecode(f, V2) }
func FuzzDecodeOSPFv3(f *testing.F) { fuzzDecode(f, V3) }

func fuzzDecode(f *testing.F, format Format) {
	key := AuthKey{Algorithm: HMACSHA1}
	for _, p := range samples(format) {
		f.Add(format.Encode(&p, src, dst, AuthKey{}).Data)
		f.Add(format.Encode(&p, src, dst, key).Data) // has no checksum to stop the fuzzer
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		p, err := format.Decode(datagram(b))
		if err != nil {
			return
		}
		format.Verify(datagram(b), key)
		p.AuthType, p.KeyID, p.Sequence = AuthNone, 0, 0
		p.Hello.Options &^= optionTrailer
		p.Description.Options &^= optionTrailer
		again, err := format.Decode(format.Encode(&p, src, dst, AuthKey{}))
		if err != nil || !reflect.DeepEqual(p, again) {
			t.Fatalf("%+v became %+v, %v", p, again, err)
		}
	})
}

func FuzzLSA(f *testing.F)       { fuzzLSA(f, V2) }
func FuzzLSAOSPFv3(f *testing.F) { fuzzLSA(f, V3) }

func fuzzLSA(f *testing.F, format Format) {
	for _, l := range samples(format)[3].LSAs {
		f.Add(l.code, l.Body)
	}
	f.Fuzz(func(t *testing.T, code uint16, body []byte) {
		l := NewLSA(format.(layout).parseKey(appendIDs(nil, ID(code), 1, 1)), 1, Content{Body: body})
		if err := format.Check(l); errors.Is(err, BadLSAChecksum) {
			t.Fatal("our own checksum is wrong")
		} else if err == nil {
			format.Prefixes(l)
			labtest.Check(t, format.Check(rebuild(format, l)))
		}
	})
}
