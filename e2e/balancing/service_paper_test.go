package balancing

import (
	"bufio"
	"bytes"
	"errors"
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
	. "carom/e2e/internal/harness"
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
	// A client gives up before its second SYN, which is not on the scaled clock.
	paperPatience = 900 * time.Millisecond
	// paperReuse is when a connection is used again, which is before it expires.
	paperReuse = paperRequests * paperInterval
)

type paperRun struct {
	// failed counts first requests, and the next two the connections that did not serve a second.
	failed, reset, hung int
	// table is as it is after the first requests.
	table     api.Flows
	occupancy []chart.Point
}

// runPaper sends the requests. Clients keep their connections open, so that
// nothing but expiry and dynamic removal frees an entry, and later use each again.
func runPaper(t *testing.T, highWater float64) (run paperRun) {
	s := NewLine(t)
	backends := ""
	for i := range paperServers {
		addr := fmt.Sprint("198.18.2.", 10+i)
		Check(t, s.Hosts[2].AddAddr("eth0", addr+"/24"))
		var listener net.Listener
		Check(t, s.Hosts[2].Do(func() (err error) { listener, err = net.Listen("tcp", addr+":80"); return err }))
		server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "hello") })}
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(func() { _ = server.Close() })
		backends += fmt.Sprintf("%q, ", addr)
	}
	for i := range paperClients {
		Check(t, s.Hosts[1].AddAddr("eth0", fmt.Sprintf("198.18.1.%d/24", 10+i)))
	}
	r := s.Start(dataplane.XDP, fmt.Sprintf("[flows]\ncapacity = %d\nidle_timeout = %q\nsweep = %q\nhigh_water = %.1f\n[[service]]\naddress = %q\nbackends = [%s]",
		paperEntries, paperTimeout, paperSweep, highWater, VIP4, backends))
	request := func(conn net.Conn, wait time.Duration) error {
		_ = conn.SetDeadline(time.Now().Add(wait))
		fmt.Fprint(conn, "GET / HTTP/1.1\r\nHost: service\r\n\r\n")
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return Expect(string(body) == "hello", "the answer is %q", body)
	}
	var clients sync.WaitGroup
	var failed, reset, hung atomic.Int64
	start := time.Now()
	for i := range paperRequests {
		clients.Go(func() {
			began, conn := time.Now(), net.Conn(nil)
			dialer := net.Dialer{Timeout: paperPatience, LocalAddr: &net.TCPAddr{IP: net.IPv4(198, 18, 1, byte(10+i%paperClients))}}
			if s.Hosts[1].Do(func() (err error) { conn, err = dialer.Dial("tcp", VIP4); return err }) != nil {
				failed.Add(1)
				return
			}
			t.Cleanup(func() { _ = conn.Close() })
			if request(conn, paperPatience) != nil {
				failed.Add(1)
				return
			}
			time.Sleep(time.Until(began.Add(paperReuse)))
			if err := request(conn, Patience); errors.Is(err, os.ErrDeadlineExceeded) {
				hung.Add(1)
			} else if err != nil {
				reset.Add(1)
			}
		})
		time.Sleep(time.Until(start.Add(time.Duration(i+1) * paperInterval)))
		run.table = Get[api.Flows](r, "/flows")
		run.occupancy = append(run.occupancy, chart.Point{X: time.Since(start).Seconds() * timeScale, Y: float64(run.table.Used)})
	}
	clients.Wait()
	run.failed, run.reset, run.hung = int(failed.Load()), int(reset.Load()), int(hung.Load())
	t.Logf("%d of %d requests failed; peak %d; %d open connections evicted; on reuse, %d reinstalled, %d reset and %d hung",
		run.failed, paperRequests, run.table.Peak, run.table.Removed["inactive"], Get[api.Flows](r, "/flows").Reinstalled, run.reset, run.hung)
	return run
}

// The two runs differ in high_water alone.
func TestDynamicFlowRemoval(t *testing.T) {
	t.Parallel()
	var expiry, dynamic paperRun
	t.Run("runs", func(t *testing.T) {
		t.Run("expiry alone", func(t *testing.T) { t.Parallel(); expiry = runPaper(t, 1) })
		t.Run("dynamic removal", func(t *testing.T) { t.Parallel(); dynamic = runPaper(t, 0.8) })
	})
	if expiry.table.Refused == 0 || expiry.table.Peak != paperEntries || expiry.table.Removed["inactive"] > 0 {
		t.Error("with expiry alone, the table did not overflow")
	}
	// A stall of the machine may cost either run a few requests, but none may hang.
	if dynamic.table.Removed["inactive"] == 0 || 2*(dynamic.failed+dynamic.reset) >= expiry.failed || dynamic.hung+expiry.hung > 0 {
		t.Error("dynamic removal did not make room, or broke connections for it")
	}
	if *flowsChart != "" && !t.Failed() {
		var svg bytes.Buffer
		Check(t, chart.Lines{
			Title: "A table of 50 entries under 100 HTTP requests", X: chart.Axis{Label: "seconds, on the paper's clock"}, Y: chart.Axis{Label: "entries in use"},
			Series: []chart.Series{
				{Name: fmt.Sprintf("expiry alone: %d fail", expiry.failed), Points: expiry.occupancy},
				{Name: fmt.Sprintf("dynamic removal: %d fail", dynamic.failed), Points: dynamic.occupancy},
			},
		}.WriteSVG(&svg))
		Check(t, os.WriteFile(*flowsChart, svg.Bytes(), 0o644))
	}
}
