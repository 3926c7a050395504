package wire

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"reflect"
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
func rebuild(l LSA) LSA {
	body := l.Body
	switch l.Type() {
	case TypeRouter:
		body = l.RouterBody().Encode()
	case TypeNetwork:
		body = l.NetworkBody().Encode()
	case TypeSummary, TypeASBRSummary:
		body = l.SummaryBody().Encode()
	case TypeExternal, TypeNSSA:
		body = l.ExternalBody().Encode()
	}
	made := NewLSA(l.Key, l.Options, l.Seq, body)
	made.Age = l.Age
	return made
}

func TestCapturesRoundTrip(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(labtest.Data(t, "pcap/ospfv2"), "*"))
	labtest.Check(t, err)
	packets, lsas := 0, 0
	for _, path := range paths {
		for at, b := range payloads(t, path) {
			p, err := Decode(b)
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
				labtest.Check(t, l.Check())
				p.LSAs[i] = rebuild(l)
			}
			again := p.Encode(AuthKey{}, 0)
			if p.AuthType != AuthNone {
				copy(again[12:HeaderLen], b[12:])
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

func samples() []Packet {
	lsas := []LSA{
		NewLSA(NewKey(TypeRouter, 1, 1), OptionE, InitialSeq, RouterBody{FlagBorder, []Link{{2, 3, LinkTransit, 4}}}.Encode()),
		NewLSA(NewKey(TypeNetwork, 2, 1), OptionE, 1, NetworkBody{Mask(24), []ID{1, 2}}.Encode()),
		NewLSA(NewKey(TypeSummary, 0, 1), OptionE, 1, SummaryBody{0, 5}.Encode()),
		NewLSA(NewKey(TypeExternal, 0, 1), OptionE, MaxSeq, ExternalBody{Type2: true, Metric: 20}.Encode()),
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
	for _, algorithm := range []Algorithm{Simple, MD5, HMACSHA1, HMACSHA256, HMACSHA384, HMACSHA512} {
		key := AuthKey{algorithm, 1, "sesame"}
		accepted := func(b []byte) bool { _, err := Decode(b); return err == nil && key.Verify(b) }
		for _, p := range samples() {
			b := p.Encode(key, 9)
			if !accepted(b) {
				t.Fatalf("%s refuses its own %v", algorithm, p.Type)
			}
			for at := range b {
				changed := bytes.Clone(b)
				if changed[at] ^= 0x10; accepted(changed) || accepted(b[:at]) {
					t.Errorf("%s accepts a %v changed or cut at byte %d", algorithm, p.Type, at)
				}
			}
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, p := range samples() {
		f.Add(p.Encode(AuthKey{}, 0))
		f.Add(p.Encode(AuthKey{Algorithm: MD5}, 0)) // has no checksum to stop the fuzzer
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		p, err := Decode(b)
		if err != nil {
			return
		}
		AuthKey{Algorithm: MD5}.Verify(b)
		again, err := Decode(p.Encode(AuthKey{}, 0))
		if p.AuthType = AuthNone; err != nil || !reflect.DeepEqual(p, again) {
			t.Fatalf("%+v became %+v, %v", p, again, err)
		}
	})
}

func FuzzLSA(f *testing.F) {
	for _, l := range samples()[3].LSAs {
		f.Add(uint8(l.Type()), l.Body)
	}
	f.Fuzz(func(t *testing.T, lsType uint8, body []byte) {
		l := NewLSA(NewKey(LSAType(lsType), 1, 1), 0, 1, body)
		if err := l.Check(); errors.Is(err, BadLSAChecksum) {
			t.Fatal("our own checksum is wrong")
		} else if err == nil {
			labtest.Check(t, rebuild(l).Check())
		}
	})
}
