package routefile

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"strings"
	"testing"
)

func dump(r *Routes) string {
	var lines []string
	for prefix, target := range r.All() {
		if target == nil {
			lines = append(lines, "W "+prefix.String())
		} else {
			lines = append(lines, fmt.Sprint(prefix, " ", target))
		}
	}
	return strings.Join(lines, "\n")
}

var forms = map[string]string{
	"plain":    "10.0.0.0/8 198.18.1.2,198.18.2.2\n2001:db8::/32 2001:db8:1::a\n10.1.1.1/32 198.18.1.2\n",
	"via":      "# a comment\n\n  A 10.0.0.0/8 via 198.18.1.2, 198.18.2.2 # more\r\na 2001:DB8::/32  VIA 2001:DB8:1::A\n10.1.1.1\t198.18.1.2",
	"csv":      "10.0.0.0/8,\"198.18.1.2,198.18.2.2\"\n2001:db8::/32,2001:db8:1::a,\n,,\n\"10.1.1.1\",\"198.18.1.2\"\n",
	"header":   "prefix,next_hop\n10.0.0.0/8,198.18.1.2,198.18.2.2\n2001:db8::/32,2001:db8:1::a\n10.1.1.1,198.18.1.2\n",
	"blanks":   "Prefix  Next Hop\n10.0.0.0/8 198.18.1.2 198.18.2.2\n2001:db8::/32 2001:db8:1::a\n10.1.1.1 198.18.1.2\n",
	"tsv":      "\ufeffOur routes\nGateway\tNote\tNetwork\tLength\n198.18.1.2,198.18.2.2\tx y\t10.0.0.0\t8\n2001:db8:1::a\t\t2001:db8::\t32\n198.18.1.2\t\t10.1.1.1\t\n",
	"colour":   "\x1b[35m10.0.0.0/8 \x1b[0m198.18.1.2,198.18.2.2\n2001:db8::/32 via \x1b[1;34m2001:db8:1::a\x1b[0m\n10.1.1.1 198.18.1.2\n",
	"sep":      "sep=;\nprefix;via\n10.0.0.0/8;198.18.1.2,198.18.2.2\n2001:db8::/32;2001:db8:1::a\nprefix;via\n10.1.1.1;198.18.1.2\n",
	"ip route": "10.0.0.0/8 proto bird metric 32 \n\tnexthop via 198.18.1.2 dev eth0 weight 1 \n\tnexthop via 198.18.2.2 dev eth1 weight 1 \n10.0.0.0/8 via 198.18.9.9 dev eth3 metric 600\n2001:db8::/32 via 2001:db8:1::a dev eth0 metric 1024 pref medium\n10.1.1.1 via 198.18.1.2 dev eth0 src 198.18.1.1 onlink\n",
}

func TestFormsReadAlike(t *testing.T) {
	for name, text := range forms {
		routes, err := Read(strings.NewReader(text), name, Options{})
		if err != nil {
			t.Errorf("%v", err)
		} else if got := dump(routes); got != strings.TrimSpace(forms["plain"]) || len(routes.Warnings) > 0 {
			t.Errorf("%s:\n%s\n%q", name, got, routes.Warnings)
		}
	}
}

func TestMeanings(t *testing.T) {
	via, _ := ParseNextHops([]string{"198.18.1.2,2001:db8:1::2"})
	for text, want := range map[string]string{
		"10.0.0.0/8\n::/0\nW 10.0.0.0/8":                             "10.0.0.0/8 198.18.1.2\n::/0 2001:db8:1::2\nW 10.0.0.0/8",
		"10.0.0.0/8 blackhole\nunreachable 11.0.0.0/8 metric 5":      "10.0.0.0/8 blackhole\n11.0.0.0/8 unreachable",
		"default via fe80::1 dev eth0 proto ra pref medium":          "::/0 fe80::1%eth0",
		"default via inet6 fe80::1 dev eth0":                         "0.0.0.0/0 fe80::1%eth0",
		"10.0.0.0/8 dev eth0 proto kernel scope link":                "10.0.0.0/8 198.18.1.2",
		"10.0.0.0/8 \\\tnexthop via 1.1.1.1 \\\tnexthop via 1.1.1.2": "10.0.0.0/8 1.1.1.1,1.1.1.2",
		"": "",
	} {
		if routes, err := Read(strings.NewReader(text), "f", Options{Via: via}); err != nil || dump(routes) != want {
			t.Errorf("%q: %v, %v", text, routes, err)
		}
	}
}

func TestHostBitsWarnOnce(t *testing.T) {
	routes, err := Read(strings.NewReader("10.0.0.0/8\n10.1.2.3/16\n10.2.2.3/16"), "f", Options{NoNextHops: true})
	if err != nil || len(routes.Warnings) != 1 || !strings.Contains(routes.Warnings[0], "f:2: 10.1.2.3/16") || !strings.Contains(dump(routes), "10.2.0.0/16") {
		t.Fatalf("%v, %v", routes, err)
	}
}

func gzipped(text string) string {
	var b bytes.Buffer
	w, _ := gzip.NewWriterLevel(&b, gzip.BestSpeed)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return b.String()
}

func TestErrorsNameTheLineAndTheCause(t *testing.T) {
	const good = "10.0.0.0/8 1.1.1.1\n"
	whole := gzipped(strings.Repeat(good, 100000))
	for text, want := range map[string]string{
		good + "10.0.0.0/33 1.1.1.1":                                 `f:2: "10.0.0.0/33" is not a prefix`,
		"10.0.0.300/8 1.1.1.1\n" + good:                              `f:1: "10.0.0.300/8"`,
		"nonsense\n" + good:                                          `f:1: "nonsense"`,
		"nonsense":                                                   `f:1: "nonsense"`,
		good + "10.0.0.0/8 1.1.1":                                    `f:2: next hop "1.1.1"`,
		good + "10.0.0.0/8 via":                                      `f:2: next hop "via"`,
		good + "10.0.0.0/8 ::":                                       "f:2: next hop :: is not a host",
		good + "10.0.0.0/8":                                          "f:2: 10.0.0.0/8 has no next hop",
		good + "10.0.0.0/8 proto x\n" + good:                         "f:2: 10.0.0.0/8 has no next hop",
		good + " nexthop via 1.1.1.1":                                "f:2: a nexthop line without a route",
		good + strings.Repeat("x", 1<<17):                            "f:2: the line is longer than the limit",
		strings.Repeat("#"+strings.Repeat(" ", 999)+"\n", 17<<10):    "limit of 16 MiB without a route",
		gzipped(strings.Repeat(good+strings.Repeat("\n", 1<<20), 9)): "limit of 100 times",
		whole[:len(whole)/2]:                                         "damaged or cut short",
		good + "::/0 from 1::/16 via 1::1 dev e":                     `f:2: a route with "from"`,
	} {
		if _, err := Read(strings.NewReader(text), "f", Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", clip(text), err, want)
		}
	}
}

func BenchmarkRead(b *testing.B) {
	for name, form := range map[string][2]string{
		"plain": {"", "%s 198.18.1.%d\n"}, "csv": {"prefix,next_hop\n", "%s,198.18.1.%d\n"}, "ip": {"", "%s via 198.18.1.%d dev e metric 32\n"},
	} {
		text := []byte(form[0])
		for i := range 200000 {
			text = fmt.Appendf(text, form[1], fmt.Sprintf("%d.%d.%d.0/24", 11+i>>16, byte(i>>8), byte(i)), 1+i%5)
		}
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := Read(bytes.NewReader(text), name, Options{}); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func FuzzRead(f *testing.F) {
	for _, text := range forms {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		routes, err := Read(bytes.NewReader(data), "f", Options{NoNextHops: true})
		if err != nil {
			return
		}
		for prefix := range routes.All() {
			if !prefix.IsValid() || prefix != prefix.Masked() {
				t.Fatalf("prefix %s", prefix)
			}
		}
	})
}
