package e2e

import (
	"bufio"
	"bytes"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/text/chart"
)

var flowsChart = flag.String("flows-chart", "", "write the flow table's occupancy to this SVG file")

// The experiment of Basuki et al. (2022), on a clock that runs faster by timeScale.
const (
	paperServers, paperClients, paperRequests, paperEntries = 3, 20, 100, 50

	timeScale     = 10
	paperInterval = 500 * time.Millisecond / timeScale
	paperSweep    = 5 * time.Second / timeScale
	paperTimeout  = 60 * time.Second / timeScale
)

type paperRun struct {
	failed    int
	table     api.Flows
	occupancy []chart.Point
}

// runPaper sends the requests. Clients keep their connections open, so that
// nothing but expiry and dynamic removal frees an entry.
func runPaper(t *testing.T, highWater float64, wait time.Duration) (run paperRun) {
	s := newLine(t)
	backends := ""
	for i := range paperServers {
		addr := fmt.Sprint("198.18.2.", 10+i)
		check(t, s.hosts[2].AddAddr("eth0", addr+"/24"))
		var listener net.Listener
		check(t, s.hosts[2].Do(func() (err error) { listener, err = net.Listen("tcp", addr+":80"); return err }))
		server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "hello") })}
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(func() { _ = server.Close() })
		backends += fmt.Sprintf("%q, ", addr)
	}
	for i := range paperClients {
		check(t, s.hosts[1].AddAddr("eth0", fmt.Sprintf("198.18.1.%d/24", 10+i)))
	}
	r := s.start(dataplane.XDP, fmt.Sprintf("[flows]\ncapacity = %d\nidle_timeout = %q\nsweep = %q\nhigh_water = %.1f\n[[service]]\naddress = %q\nbackends = [%s]",
		paperEntries, paperTimeout, paperSweep, highWater, vip4, backends))
	request := func(client int) error {
		dialer, conn := net.Dialer{Timeout: wait, LocalAddr: &net.TCPAddr{IP: net.IPv4(198, 18, 1, byte(10+client))}}, net.Conn(nil)
		if err := s.hosts[1].Do(func() (err error) { conn, err = dialer.Dial("tcp", vip4); return err }); err != nil {
			return err
		}
		t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(wait))
		fmt.Fprint(conn, "GET / HTTP/1.1\r\nHost: service\r\n\r\n")
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return expect(string(body) == "hello", "the answer is %q", body)
	}
	var requests sync.WaitGroup
	var failed atomic.Int64
	start := time.Now()
	for i := range paperRequests {
		requests.Go(func() {
			if request(i%paperClients) != nil {
				failed.Add(1)
			}
		})
		time.Sleep(time.Until(start.Add(time.Duration(i+1) * paperInterval)))
		run.occupancy = append(run.occupancy, chart.Point{X: time.Since(start).Seconds() * timeScale, Y: float64(get[api.Flows](r, "/flows").Used)})
	}
	requests.Wait()
	run.failed, run.table = int(failed.Load()), get[api.Flows](r, "/flows")
	t.Logf("%d of %d requests failed; peak %d, refused %d, removed %v", run.failed, paperRequests, run.table.Peak, run.table.Refused, run.table.Removed)
	return run
}

func TestDynamicFlowRemoval(t *testing.T) {
	t.Parallel()
	var expiry, dynamic paperRun
	t.Run("runs", func(t *testing.T) {
		t.Run("expiry alone", func(t *testing.T) {
			t.Parallel()
			// A client gives up before its second SYN, which is not on the scaled clock.
			if expiry = runPaper(t, 1, 900*time.Millisecond); expiry.failed == 0 || expiry.table.Refused == 0 || expiry.table.Peak != paperEntries {
				t.Error("the table did not overflow")
			}
		})
		t.Run("dynamic removal", func(t *testing.T) {
			t.Parallel()
			if dynamic = runPaper(t, 0.8, patience); dynamic.failed > 0 || dynamic.table.Peak > paperEntries || dynamic.table.Removed["inactive"] == 0 {
				t.Error("dynamic removal did not make room for every request")
			}
		})
	})
	if *flowsChart != "" && !t.Failed() {
		var svg bytes.Buffer
		check(t, chart.Lines{
			Title: "A table of 50 entries under 100 HTTP requests", X: chart.Axis{Label: "seconds, on the paper's clock"}, Y: chart.Axis{Label: "entries in use"},
			Series: []chart.Series{
				{Name: fmt.Sprintf("expiry alone: %d fail", expiry.failed), Points: expiry.occupancy},
				{Name: fmt.Sprintf("dynamic removal: %d fail", dynamic.failed), Points: dynamic.occupancy},
			},
		}.WriteSVG(&svg))
		check(t, os.WriteFile(*flowsChart, svg.Bytes(), 0o644))
	}
}
