package operating

import (
	"fmt"
	"io"
	"net"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

const (
	webSetting = "web.listen = \"127.0.0.1:8080\"\n"
	webPage    = "http://127.0.0.1:8080/"
)

func TestThePageShowsARouter(t *testing.T) {
	t.Parallel()
	const markup = `<img src=x onerror=alert(1)> & "so" on`
	s := NewLine(t)
	IP(t, s.R, "link add <i>p3 type veth peer p4")
	bgp := GoBGPGlobal(65000, 9) + GoBGPNeighbor("198.18.2.2", 65002, fmt.Sprintf(", description = %q", markup)) +
		GoBGPNeighbor("198.18.1.2", 65001, `, description = "`+strings.Repeat("long", 50)+`"`)
	config := s.Config(dataplane.XDP, webSetting+"router_id = \"198.18.255.9\"\nsampling.rate = 1\n"+s.Embed(bgp)) +
		`ospf = { network = "point-to-point", hello = "1s", dead = "10s" }` + "\n" + PatientBFD.Key() +
		"[[interface]]\nname = \"<i>p3\"\n[[route]]\nprefix = \"198.19.9.0/24\"\ntype = \"blackhole\"\n"
	r := StartRouter(t, s.R, config)
	peers.StartBIRD(t, s.Hosts[2], BirdSpeaker(2, 65002, "neighbor 198.18.2.1 as 65000", "", "")+PatientBFD.Bird("")+
		`protocol ospf v2 { area 0 { interface "eth0" { type ptp; hello 1; dead 10; bfd yes; }; }; }`)
	NewSink(t, s.Hosts[2])
	Steady(t, s.Hosts[1], "198.18.2.2", 100)
	Steady(t, s.Hosts[1], "198.19.9.9", 20)

	b := newBrowser(t, s.R, webPage)
	b.sees("#problems", `interface <i>p3: down`)
	b.sees("#drops", `blackhole [12]\d(\.\d)? pps`)
	// The ticker that sends may miss beats on a busy machine, and never makes more.
	b.sees("#ports", `p1 ?.* in [\d.]+ kbit/s (9\d|1[012]\d)(\.\d)? pps .* p2.* <i>p3.* down`)
	b.awaitCount(`.port .line[d^="M"]`, 6)
	b.inspect("overview")
	if fetched := evaluate[string](b, `performance.getEntries().map(e => e.name).join()`); strings.Contains(fetched, "talkers?") {
		t.Errorf("the overview keeps the router sampling: %s", fetched)
	}

	b.open("neighbours")
	b.sees("#bgp", `1 of 2 up .* 198.18.2.2 `+regexp.QuoteMeta(markup)+` established`)
	b.sees("#ospf", `198.18.255.2 Full`)
	b.sees("#ospf3", `not configured`)
	b.sees("#bfd", `198.18.2.2 up`)
	b.inspect("neighbours")

	b.open("talkers")
	b.sees("#talkers", `Mostly to 198.18.1.2 \d+% .* 198.18.2.2 of 2`)
	b.click(`a[href="#talkers/destination"]`)
	b.sees("#talkers", `198.18.2.2 .* 0% 198.18.1.2 .*198.19.9.9 .* 100% 198.18.1.2`)
	b.inspect("talkers")

	b.click(`a[href="#lookup/198.19.9.9"]`)
	b.sees("#route", `198.19.9.0/24 from static.* dropped silently`)
	b.enter("form input", "<i>%")
	b.sees("#route", `"<i>%" is not an address`)
	b.enter("form input", "2001:db8:77::1")
	b.sees("#route", `no route`)
	b.enter("form input", "198.19.1.7")
	b.sees("#route", `198.19.1.0/24 from e?bgp.* 198.18.2.2 on p2`)
	b.sees("#paths", `198.18.2.2 best 65002`)
	b.inspect("lookup")

	b.open("fabric")
	b.sees("main", `balancing is off`)

	b.open("overview")
	r.Kill()
	b.sees("#away", `has not answered since`)
	b.inspect("away")
	StartRouter(t, s.R, strings.Replace(config, "<i>p3", "p4", 1))
	b.sees("#ports", `p1 ?.* in [\d.]+ kbit/s .* p4.* down`)
	b.awaitCount("#away[hidden]", 1)
}

// startCrowded runs a router with 2,000 ports, most of them macvlans, and 500 BGP neighbours.
func startCrowded(s *Star) *Router {
	bgp := GoBGPGlobal(65000, 9)
	for n := range 500 {
		bgp += GoBGPNeighbor(fmt.Sprintf("2001:db8:1::%d", 1000+n), 65001, fmt.Sprintf(`, description = "customer %d"`, n))
	}
	config := s.Config(dataplane.XDP, webSetting+s.Embed(bgp))
	var commands string
	for n := len(s.Hosts); n <= 2000; n++ {
		commands += fmt.Sprintf("link add p%d up link p1 type macvlan\n", n)
		config += fmt.Sprintf("[[interface]]\nname = \"p%d\"\n", n)
	}
	Check(s.T, s.R.Sysctl("net/ipv6/conf/default/disable_ipv6", "1"))
	Batch(s.T, s.R, commands)
	return StartRouter(s.T, s.R, config)
}

func TestThePageBearsALargeRouter(t *testing.T) {
	t.Parallel()
	s := NewLine(t)
	startCrowded(s)
	b := newBrowser(t, s.R, webPage)
	b.sees("#ports", `2,000 of 2,000 up.* 1–12 of 2,000`)
	b.click(`#ports [aria-label="Next page"]`)
	b.sees("#ports", `13–24 of 2,000`)
	b.inspect("large-overview")
	if elements := b.count("*"); elements > 1000 {
		t.Errorf("the page has %d elements", elements)
	}
	b.enter("#ports input", "p1999")
	b.sees(".port h3", `^p1999\D*$`)

	b.open("neighbours")
	b.sees("#bgp", `0 of 500 up 1–20 of 500`)
	b.inspect("large-neighbours")
	b.enter("#bgp input", "customer 499")
	b.sees("#bgp", `1–1 of 1 .* 2001:db8:1::1499 customer 499`)
}

// BenchmarkOpenPage gives the router's CPU time, in per cent of a core, with no page, and what each view adds.
func BenchmarkOpenPage(b *testing.B) {
	const watched = 32 * time.Second
	for _, size := range []string{"small", "large"} {
		b.Run(size, func(b *testing.B) {
			s := NewLine(b)
			var r *Router
			if size == "large" {
				r = startCrowded(s)
			} else {
				r = s.Start(dataplane.XDP, webSetting)
			}
			NewSink(b, s.Hosts[2])
			Steady(b, s.Hosts[1], "198.18.2.2", 100)
			page := newBrowser(b, s.R, "about:blank")
			// measure waits for the cost of the last change to pass, and returns the steady cost.
			measure := func(url string) float64 {
				page.do(chromedp.Navigate("about:blank"), chromedp.Navigate(url))
				time.Sleep(watched / 4)
				before := CPUTime(b, r.PID())
				time.Sleep(watched)
				return 100 * float64(CPUTime(b, r.PID())-before) / float64(watched)
			}
			time.Sleep(watched) // the router is still starting
			before := measure("about:blank")
			overview, neighbours := measure(webPage), measure(webPage+"#neighbours")
			closed := (before + measure("about:blank")) / 2
			b.ReportMetric(closed, "%-closed")
			b.ReportMetric(2*(before-closed), "%-drift")
			b.ReportMetric(overview-closed, "%-overview")
			b.ReportMetric(neighbours-closed, "%-neighbours")
			// This comes last, because its sampling outlasts it.
			b.ReportMetric(measure(webPage+"#talkers")-closed, "%-talkers")
			b.ReportMetric(0, "ns/op")
		})
	}
}

func TestThePageFollowsReloads(t *testing.T) {
	t.Parallel()
	s := NewStar(t, lab.End{})
	r := s.Start(dataplane.XDP, "")
	wantListeners := func(want string) {
		t.Helper()
		got := regexp.MustCompile(`\S+:\d+`).FindAllString(labtest.Run(t, s.R, "ss", "-Hltn"), -1)
		if strings.Join(got, " ") != want {
			t.Fatalf("the router listens on %q, want %q", got, want)
		}
	}
	wantListeners("")
	Check(t, r.Reload(s.Config(dataplane.XDP, webSetting)))
	wantListeners("127.0.0.1:8080")
	wantStatus(t, s.R, "edge.example", 403)
	Check(t, r.Reload(s.Config(dataplane.XDP, webSetting+`web.hosts = ["edge.example"]`)))
	wantStatus(t, s.R, "edge.example", 200)

	WantError(t, r.Reload(s.Config(dataplane.XDP, `web.listen = "8080"`)), "web.listen", "not an address and a port")
	WantError(t, r.Reload(s.Config(dataplane.XDP, `web.hosts = ["a:80"]`)), "web.hosts", "no port")
	WantError(t, r.Reload(s.Config(dataplane.XDP, `web.listen = "198.18.7.7:8080"`)), "web.listen", "cannot assign")
	wantStatus(t, s.R, "edge.example", 200)

	Check(t, r.Reload(s.Config(dataplane.XDP, `web.listen = "198.18.1.1:8080"`)))
	wantListeners("198.18.1.1:8080")
	Eventually(t, func() error { return Expect(strings.Contains(r.Output(), "has no login"), "no warning") })
	Check(t, r.Reload(s.Config(dataplane.XDP, "")))
	wantListeners("")
}

// wantStatus asks the page in a node for the router's status, under a host's name.
func wantStatus(t *testing.T, node *lab.Node, host string, want int) {
	t.Helper()
	var conn net.Conn
	Check(t, node.Do(func() (err error) {
		conn, err = net.Dial("tcp", "127.0.0.1:8080")
		return err
	}))
	defer conn.Close()
	fmt.Fprintf(conn, "GET /v1/status HTTP/1.0\r\nHost: %s\r\n\r\n", host)
	answer, err := io.ReadAll(conn)
	Check(t, err)
	if !strings.HasPrefix(string(answer), fmt.Sprint("HTTP/1.0 ", want)) {
		t.Fatalf("host %s got %s, want %d", host, answer, want)
	}
}
