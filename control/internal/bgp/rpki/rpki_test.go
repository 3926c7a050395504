package rpki

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"carom/internal/lab/labtest"
)

var quiet = slog.New(slog.DiscardHandler)

func words(numbers ...uint32) (b []byte) {
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint32(b, n)
	}
	return b
}

func prefixPDU(version uint8, announce bool, r ROA) pdu {
	kind, body := uint8(ipv6Prefix), []byte{0, byte(r.Prefix.Bits()), byte(r.MaxLength), 0}
	if r.Prefix.Addr().Is4() {
		kind = ipv4Prefix
	}
	if announce {
		body[0] = 1
	}
	return newPDU(version, kind, 0, slices.Concat(body, r.Prefix.Addr().AsSlice(), words(r.AS)))
}

func roa(n int) ROA { return ROA{netip.MustParsePrefix(fmt.Sprintf("10.0.%d.0/24", n)), 24, 7} }

// Tables that are built by random changes validate as RFC 6811 says, read literally.
func TestValidationAgreesWithAList(t *testing.T) {
	prefixes := rapid.Custom(func(t *rapid.T) netip.Prefix {
		raw := make([]byte, rapid.SampledFrom([]int{4, 16}).Draw(t, "size"))
		for _, i := range []int{0, len(raw) / 2, len(raw) - 1} {
			raw[i] = rapid.SampledFrom([]byte{0, 1, 0x80}).Draw(t, "byte")
		}
		addr, _ := netip.AddrFromSlice(raw)
		bits := rapid.SampledFrom([]int{0, 1, 8, 4 * len(raw), 4*len(raw) + 1, 8*len(raw) - 1, 8 * len(raw)}).Draw(t, "bits")
		return netip.PrefixFrom(addr, bits).Masked()
	})
	rapid.Check(t, func(t *rapid.T) {
		held, now := map[ROA]bool{}, &table{}
		for range 3 {
			var changes []change
			before := maps.Clone(held)
			for _, p := range rapid.SliceOfN(prefixes, 0, 30).Draw(t, "changes") {
				r := ROA{p, rapid.SampledFrom([]int{p.Bits(), p.Addr().BitLen()}).Draw(t, "longest"), rapid.Uint32Range(0, 2).Draw(t, "as")}
				held[r] = !held[r]
				c, _ := prefixPDU(1, held[r], r).change()
				changes = append(changes, c)
			}
			next, bad := now.apply(changes)
			if bad != nil {
				t.Fatalf("%v is refused", bad.roa())
			}
			named, _ := now.differences(next, 100)
			for r := range held {
				if held[r] != before[r] && !slices.Contains(named, r.Prefix) {
					t.Fatalf("the change of %v is not among %v", r, named)
				}
			}
			now = next
			for _, p := range rapid.SliceOfN(prefixes, 20, 20).Draw(t, "routes") {
				origin, want := rapid.Uint32Range(0, 2).Draw(t, "origin"), NotFound
				for r, present := range held {
					if covers := present && r.Prefix.Bits() <= p.Bits() && r.Prefix.Contains(p.Addr()); covers && r.Authorises(p, origin) {
						want = Valid
					} else if covers && want == NotFound {
						want = Invalid
					}
				}
				if got := now.validate(p, origin); got != want {
					t.Fatalf("%s from %d is %d, want %d", p, origin, got, want)
				}
			}
		}
	})
}

// script is a connection on which a cache says fixed things.
type script struct {
	net.Conn
	io.Reader
	sent bytes.Buffer
}

func (s *script) Read(b []byte) (int, error)       { return s.Reader.Read(b[:min(len(b), 7)]) }
func (s *script) Write(b []byte) (int, error)      { return s.sent.Write(b) }
func (s *script) SetReadDeadline(time.Time) error  { return nil }
func (s *script) SetWriteDeadline(time.Time) error { return nil }

// play returns the records that the input leaves, and what the router sent: "reset", "serial" or an error's code.
func play(input []byte) (records []int, sent string) {
	c := newCache(New(quiet, func([]netip.Prefix) {}), Server{})
	defer c.flush()
	c.limit = 4
	conn := &script{Reader: bytes.NewReader(input)}
	_ = (&session{cache: c, version: 1, timers: defaultTimers}).run(conn)
	for _, r := range c.table.Load().records {
		records = append(records, int(r.roa().Prefix.Addr().As16()[14]))
	}
	for reader := newReader(&conn.sent); ; {
		p, err := readPDU(reader)
		if err != nil {
			return records, strings.TrimSpace(sent)
		}
		sent += map[uint8]string{resetQuery: " reset", serialQuery: " serial", errorReport: fmt.Sprint(" error", p.field())}[p.kind()]
	}
}

// answer announces the records with positive numbers, and withdraws the others.
func answer(version uint8, id uint16, numbers ...int) []byte {
	b := newPDU(version, cacheResponse, id, nil)
	for _, n := range numbers {
		b = append(b, prefixPDU(version, n > 0, roa(max(n, -n)))...)
	}
	return append(b, newPDU(version, endOfData, id, words(1, 3600, 600, 7200)[:4+12*min(version, 1)])...)
}

var faults = []struct {
	rule    string
	input   []byte
	records []int
	sent    string
}{
	{"8.1: a first answer", answer(1, 9, 2, 1), []int{1, 2}, "reset"},
	{"7: a cache of version 0", answer(0, 9, 1), []int{1}, "reset"},
	{"7: a later version", answer(2, 9, 1), nil, "reset error4"},
	{"7: a change of version", slices.Concat(answer(1, 9, 1), newPDU(0, serialNotify, 9, words(2))), []int{1}, "reset error8"},
	{"7: a notice before the version is agreed", slices.Concat(newPDU(0, serialNotify, 3, words(2)), answer(1, 9, 1)), []int{1}, "reset"},
	{"5.1: another session ID flushes", slices.Concat(answer(1, 9, 1), newPDU(1, serialNotify, 8, words(2))), nil, "reset error0"},
	{"5.6: a duplicate", answer(1, 9, 1, 1), nil, "reset error7"},
	{"5.6: an unknown withdrawal", answer(1, 9, 1, -2), nil, "reset error6"},
	{"5.6: a record that comes and goes", answer(1, 9, 1, 2, -1), []int{2}, "reset"},
	{"5.6: a maximum below the length", slices.Concat(newPDU(1, cacheResponse, 9, nil), prefixPDU(1, true, ROA{roa(1).Prefix, 23, 7})), nil, "reset error0"},
	{"5.6: a maximum above the address", slices.Concat(newPDU(1, cacheResponse, 9, nil), prefixPDU(1, true, ROA{roa(1).Prefix, 33, 7})), nil, "reset error0"},
	{"5.8: an answer without its end counts for nothing", answer(1, 9, 1)[:28], nil, "reset"},
	{"5.10: a router key", slices.Insert(answer(1, 9, 1), 8, newPDU(1, routerKey, 0, make([]byte, 40))...), []int{1}, "reset"},
	{"5.10: which version 0 lacks", slices.Insert(answer(0, 9, 1), 8, newPDU(0, routerKey, 0, make([]byte, 40))...), nil, "reset error5"},
	{"5.11: an error is not answered", newPDU(1, errorReport, internalError, words(1<<32-1, 5)), nil, "reset"},
	{"5.11: nor a malformed one", []byte{1, errorReport, 0, 0, 0, 0, 0, 0}, nil, "reset"},
	{"12: an unknown type", newPDU(1, 99, 0, nil), nil, "reset error5"},
	{"12: a huge length", []byte{1, ipv4Prefix, 0, 0, 255, 255, 255, 255}, nil, "reset error0"},
	{"12: a record outside an answer", slices.Concat(answer(1, 9, 1), prefixPDU(1, true, roa(2))), []int{1}, "reset error0"},
	{"8.3: a Cache Reset for a Reset Query", newPDU(1, cacheReset, 0, nil), nil, "reset error0"},
	{"too many records", answer(1, 9, 1, 2, 3, 4, 5), nil, "reset error1"},
}

func TestRulesOfRFC8210(t *testing.T) {
	for _, c := range faults {
		if records, sent := play(c.input); !slices.Equal(records, c.records) || sent != c.sent {
			t.Errorf("%s: records %v after %q, want %v after %q", c.rule, records, sent, c.records, c.sent)
		}
	}
}

func FuzzSession(f *testing.F) {
	for _, c := range faults {
		f.Add(c.input)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		if records, _ := play(input); len(records) > 4 {
			t.Fatalf("%d records are over the limit", len(records))
		}
	})
}

func awaitRecords(t *testing.T, c *Caches, want ...int) {
	t.Helper()
	labtest.Eventually(t, 20*time.Second, func() error {
		var got []int
		for r := range c.All() {
			got = append(got, int(r.Prefix.Addr().As16()[14]))
		}
		if !slices.Equal(got, want) {
			return fmt.Errorf("records %v, want %v: %+v", got, want, c.Status())
		}
		return nil
	})
}

func TestACacheThroughItsLife(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	labtest.Check(t, err)
	defer listener.Close()
	c := New(quiet, func([]netip.Prefix) {})
	c.Configure([]Server{{Address: listener.Addr().String(), Lifetime: 3 * time.Second}})
	defer c.Configure(nil)
	var conn net.Conn
	accept := func() {
		conn, err = listener.Accept()
		labtest.Check(t, err, conn.SetDeadline(time.Now().Add(20*time.Second)))
	}
	exchange := func(query pdu, reply []byte) {
		t.Helper()
		got := make([]byte, len(query))
		_, _ = io.ReadFull(conn, got)
		if !bytes.Equal(got, query) {
			t.Fatalf("the query is %x, want %x", got, query)
		}
		_, _ = conn.Write(reply)
	}
	reset, serial, notify := newPDU(0, resetQuery, 0, nil), newPDU(0, serialQuery, 9, words(1)), newPDU(0, serialNotify, 9, words(2))
	accept()
	exchange(newPDU(1, resetQuery, 0, nil), newPDU(0, errorReport, unsupportedVersion, words(0, 0)))
	accept()
	exchange(reset, slices.Insert(answer(0, 9, 1, 2), 8, notify...)) // a notice during an answer is not lost
	exchange(serial, append(answer(0, 9, -1, 3), notify...))
	awaitRecords(t, c, 2, 3)
	exchange(serial, newPDU(0, cacheReset, 0, nil))
	exchange(reset, answer(0, 9, 3, 4))
	awaitRecords(t, c, 3, 4)

	// The records outlast the connection, until a new one replaces them or they expire.
	labtest.Check(t, conn.Close())
	accept()
	awaitRecords(t, c, 3, 4)
	exchange(newPDU(1, resetQuery, 0, nil), answer(1, 5, 5))
	awaitRecords(t, c, 5)
	labtest.Check(t, listener.Close(), conn.Close())
	awaitRecords(t, c)
	if s := c.Status()[0]; s.Synced || s.Connected || s.Error == "" {
		t.Errorf("%+v", s)
	}
}

func TestAgainstStayRTR(t *testing.T) {
	t.Parallel()
	program := labtest.Program(t, "stayrtr")
	for version := range 2 {
		t.Run(fmt.Sprint("version ", version), func(t *testing.T) {
			t.Parallel()
			file := filepath.Join(t.TempDir(), "roas.json")
			publish := func(numbers ...int) {
				roas := []string{`{"prefix": "2001:db8::900/120", "maxLength": 128, "asn": 4200000000}`}
				for _, n := range numbers {
					roas = append(roas, fmt.Sprintf(`{"prefix": "%s", "maxLength": 25, "asn": "AS7"}`, roa(n).Prefix))
				}
				labtest.Check(t, os.WriteFile(file+".new", []byte(`{"roas": [`+strings.Join(roas, ",")+`]}`), 0o600), os.Rename(file+".new", file))
			}
			publish(1, 2)
			address := fmt.Sprint("127.0.0.1:", labtest.FreePort(t))
			cache := exec.CommandContext(t.Context(), program, "-bind", address, "-cache", file, "-checktime=false",
				"-refresh", "1", "-metrics.addr", "", "-protocol", fmt.Sprint(version))
			labtest.Check(t, cache.Start())
			t.Cleanup(func() { _ = cache.Wait() })
			c := New(quiet, func([]netip.Prefix) {})
			c.Configure([]Server{{Address: address}})
			defer c.Configure(nil)
			awaitRecords(t, c, 1, 2, 9)
			publish(2, 3)
			awaitRecords(t, c, 2, 3, 9)
			for route, want := range map[string]State{"10.0.2.0/25": Valid, "10.0.2.0/26": Invalid, "10.0.1.0/24": NotFound, "2001:db8::901/128": Invalid} {
				if got := c.Validate(netip.MustParsePrefix(route), 7); got != want {
					t.Errorf("%s is %d, want %d", route, got, want)
				}
			}
			if s := c.Status()[0]; s.PDUs[serialQuery] == 0 || s.Records != [2]int{2, 1} {
				t.Errorf("%+v", s)
			}
		})
	}
}
