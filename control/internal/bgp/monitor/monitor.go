// Package monitor tells others what Carom's own speaker hears: BMP stations
// (RFC 7854), and files in MRT's format (RFC 6396).
package monitor

import (
	"context"
	"encoding/binary"
	"log/slog"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"github.com/osrg/gobgp/v3/pkg/config/oc"

	"carom/control/internal/bgp/speaker"
	"carom/control/internal/problem"
)

// Monitors runs the stations and the dumps. Configure must not be called concurrently.
type Monitors struct {
	speaker *speaker.Speaker
	log     *slog.Logger

	mu   sync.Mutex
	jobs map[settings]*job
}

// settings has a station or a dump, and all else that its output depends on.
type settings struct {
	station  oc.BmpServerConfig
	dump     oc.MrtConfig
	as       uint32
	routerID netip.Addr
}

type job struct {
	settings
	*Monitors
	stop func()
	// Monitors.mu guards the rest.
	up, down time.Time
	failure  error
}

// New returns monitors that do nothing yet.
func New(s *speaker.Speaker, log *slog.Logger) *Monitors { return &Monitors{speaker: s, log: log} }

// Configure makes these the stations and the dumps. Those that have not changed go on.
func (m *Monitors) Configure(global speaker.Global, stations []oc.BmpServer, dumps []oc.Mrt) {
	wanted := map[settings]*job{}
	for _, s := range stations {
		wanted[settings{station: s.Config, as: global.AS, routerID: global.RouterID}] = nil
	}
	for _, d := range dumps {
		if d.Config.FileName != "" {
			wanted[settings{dump: d.Config, as: global.AS, routerID: global.RouterID}] = nil
		}
	}
	for key, old := range m.jobs {
		if _, stays := wanted[key]; !stays {
			old.stop()
		}
	}
	for key := range wanted {
		if wanted[key] = m.jobs[key]; wanted[key] == nil {
			wanted[key] = m.start(key)
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.jobs = wanted
}

func (m *Monitors) start(key settings) *job {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	j := &job{settings: key, Monitors: m, stop: func() {
		cancel()
		running.Wait()
	}}
	attempt := j.serveStation
	if key.dump.DumpType == oc.MRT_TYPE_TABLE {
		attempt = j.dumpTables
	} else if key.dump.FileName != "" {
		attempt = j.dumpUpdates
	}
	running.Go(func() { j.retry(ctx, attempt) })
	return j
}

func (j *job) retry(ctx context.Context, attempt func(context.Context) error) {
	const least, most = time.Second, 30 * time.Second
	for wait := least; ; wait = min(2*wait, most) {
		began := time.Now()
		err := attempt(ctx)
		if ctx.Err() != nil {
			return
		}
		j.failed(err)
		if time.Since(began) > most {
			wait = least
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

func (j *job) address() string {
	return net.JoinHostPort(j.station.Address, strconv.Itoa(int(j.station.Port)))
}

func (j *job) String() string {
	if j.dump.FileName != "" {
		return "the MRT dump " + j.dump.FileName
	}
	return "the BMP station " + j.address()
}

func (j *job) works() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.up, j.failure = time.Now(), nil
}

func (j *job) failed(err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.failure == nil {
		j.log.Warn(j.String()+" has failed; trying again", "error", err)
		j.down = time.Now()
	}
	j.failure = err
}

// Station returns when the connection to a station last began and ended.
func (m *Monitors) Station(c oc.BmpServerConfig) (up, down time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, j := range m.jobs {
		if j.station == c {
			return j.up, j.down
		}
	}
	return up, down
}

// Problems names the stations and the dumps that fail.
func (m *Monitors) Problems() (problems []problem.Problem) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, j := range m.jobs {
		if j.failure != nil && j.dump.FileName != "" {
			problems = append(problems, problem.MRTDump.Of(j.dump.FileName,
				"%s cannot be written: %v; mend its folder, or take it out of GoBGP's file", j, j.failure))
		} else if j.failure != nil {
			problems = append(problems, problem.BMPStation.Of(j.address(),
				"%s is not being fed: %v; start it, or take it out of GoBGP's file", j, j.failure))
		}
	}
	problem.Sort(problems)
	return problems
}

var be = binary.BigEndian

// appendID appends a router ID, or zeros.
func appendID(b []byte, id netip.Addr) []byte {
	if !id.Is4() {
		id = netip.IPv4Unspecified()
	}
	return append(b, id.AsSlice()...)
}
