package routefile

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
)

// BenchmarkForms reads the same routes in each of the forms with one a line.
func BenchmarkForms(b *testing.B) {
	const routes = 1 << 18
	for _, form := range []struct{ name, header, line string }{
		{"text", "", "%s 198.18.2.%d\n"},
		{"csv", "prefix,next_hop\n", "%s,198.18.2.%d\n"},
		{"ip-route", "", "%s via 198.18.2.%d dev eth0 proto bgp metric 20\n"},
	} {
		file := []byte(form.header)
		for i := range routes {
			file = fmt.Appendf(file, form.line, fmt.Sprintf("%d.%d.%d.0/24", 1+i>>16, i>>8&255, i&255), 1+i%200)
		}
		b.Run(form.name, func(b *testing.B) {
			for b.Loop() {
				if read, err := Read(bytes.NewReader(file), form.name, Options{}); err != nil || read.Len() != routes {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*routes), "ns/route")
		})
	}
}

// The oracle is the same file with a blank before each line, since such a line is always read in full.
func TestRepeatedLinesMeanWhatTheyWouldInFull(t *testing.T) {
	forms := map[string][]string{
		"": {
			" via 198.18.2.1 dev a", " via 198.18.2.2 dev a metric 5", " via 198.18.2.3 dev a ; a note", " dev b", " 198.18.2.9", "",
			" via 198.18.2.1 dev a table 7", " via 198.18.2.1 dev a dead", " 255.255.0.0 via 198.18.2.4 dev a",
			" proto bgp\n\tnexthop via 198.18.2.1\n\tnexthop via 198.18.2.2", " proto bgp", " via 198.18.2.1 dev a\n    cache",
		},
		"prefix,next_hop,metric":  {",198.18.2.1,1", ",198.18.2.2,", ",198.18.2.2,x", ",throw,0", ",,2", ",198.18.2.1,1,extra", ",\"198.18.2.1\n198.18.2.2\",1"},
		"prefix;netmask;next_hop": {";255.255.0.0;198.18.2.1", ";;198.18.2.2"},
	}
	rng, read := rand.New(rand.NewPCG(1, 1)), 0
	describe := func(text string) (all []string) {
		routes, err := Read(strings.NewReader(text), "f", Options{NoNextHops: true})
		if err != nil {
			return []string{err.Error()}
		}
		for prefix, target := range routes.All() {
			all, read = append(all, fmt.Sprint(prefix, target)), read+1
		}
		return append(all, routes.Warnings...)
	}
	for range 300 {
		for header, endings := range forms {
			text := header
			for range 12 {
				prefix := []string{"10.%d.0.0/16", "10.%d.0.0/16", "10.%d.0.1/16", "10.%d.0.0/24", "2001:db8:%d::/48"}[rng.IntN(5)]
				text += "\n" + fmt.Sprintf(prefix, rng.IntN(4)) + endings[rng.IntN(len(endings))]
			}
			if got, want := describe(text), describe(strings.ReplaceAll(text, "\n", "\n ")); !reflect.DeepEqual(got, want) {
				t.Fatalf("%s\ngot  %q\nwant %q", text, got, want)
			}
		}
	}
	if read < 5000 {
		t.Errorf("only %d routes were read", read)
	}
}
