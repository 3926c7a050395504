// Package child runs an unmodified GoBGP in a process of its own, for what only
// GoBGP can do. It is told everything through its API.
//
//	a file -> plan.go and policies.go -> apply.go -> GoBGP's API -> process.go
package child

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/osrg/gobgp/v3/pkg/log"
	"github.com/osrg/gobgp/v3/pkg/server"
	"google.golang.org/grpc"
)

// processName makes any program that has this package serve as the child.
const processName = "carom-gobgp"

func init() {
	if len(os.Args) == 2 && os.Args[0] == processName {
		serve(os.Args[1])
	}
}

// serve is all that the child does. It ends with its parent, and then sends no
// Cease, so that a graceful restart stays one.
func serve(socket string) {
	// A service manager or a terminal signals the whole group, and the parent decides what follows.
	signal.Ignore(syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGPIPE)
	large := server.GrpcOption([]grpc.ServerOption{grpc.MaxRecvMsgSize(64 << 20)}) // all policies come in one message
	go server.NewBgpServer(server.LoggerOption(logger{}), server.GrpcListenAddress("unix://"+socket), large).Serve()
	_, _ = io.Copy(io.Discard, os.Stdin)
	_ = os.Remove(socket)
	_ = os.Remove(filepath.Dir(socket))
	syscall.Exit(0)
}

// line is one of GoBGP's messages, on its way to the parent's log.
type line struct {
	Level   slog.Level
	Message string
	Fields  map[string]string
}

type logger struct{}

func (logger) write(level slog.Level, message string, fields log.Fields) {
	l := line{level, message, map[string]string{}}
	for key, value := range fields {
		text := fmt.Sprint(value)
		l.Fields[strings.ToLower(key)] = text[:min(len(text), 1000)]
	}
	_ = json.NewEncoder(os.Stderr).Encode(l)
}

func (l logger) Panic(message string, fields log.Fields) { panic(fmt.Sprint(message, fields)) }
func (l logger) Fatal(message string, fields log.Fields) { l.write(slog.LevelError, message, fields) }
func (l logger) Error(message string, fields log.Fields) { l.write(slog.LevelError, message, fields) }
func (l logger) Warn(message string, fields log.Fields)  { l.write(slog.LevelWarn, message, fields) }
func (l logger) Info(message string, fields log.Fields)  { l.write(slog.LevelInfo, message, fields) }

// Debug is dropped: it has a line for each path, and configurations with their passwords.
func (logger) Debug(string, log.Fields) {}
func (logger) SetLevel(log.LogLevel)    {}
func (logger) GetLevel() log.LogLevel   { return log.InfoLevel }

// process is one run of the child.
type process struct {
	command *exec.Cmd
	// leash is its standard input.
	leash io.Closer
	// ended is closed once it has, and cause then says why.
	ended chan struct{}
	cause error
}

func launch(socket string, to *slog.Logger) (*process, error) {
	_ = os.Remove(socket) // left by a crash
	command := &exec.Cmd{Path: "/proc/self/exe", Args: []string{processName, socket}}
	// Go listens with Multipath TCP by default, which has neither MD5 nor TTL options.
	command.Env = append(os.Environ(), "GODEBUG=multipathtcp=0")
	leash, noInput := command.StdinPipe()
	output, noOutput := command.StderrPipe()
	if err := errors.Join(noInput, noOutput); err != nil {
		return nil, err
	}
	if err := command.Start(); err != nil {
		return nil, fmt.Errorf("start GoBGP: %w", err)
	}
	p := &process{command: command, leash: leash, ended: make(chan struct{})}
	go func() {
		defer close(p.ended)
		lastWords := relay(output, to)
		p.cause = fmt.Errorf("%w%s", cmp.Or(command.Wait(), errors.New("exit status 0")), lastWords)
	}()
	return p, nil
}

// relay logs what the child writes, but no more than so many lines a second,
// for it has one for each filtered path. It returns the first line of a crash.
func relay(output io.Reader, to *slog.Logger) (crash string) {
	const linesPerSecond = 100
	var second time.Time
	for lines, n := bufio.NewScanner(output), 0; lines.Scan(); n++ {
		var l line
		if json.Unmarshal(lines.Bytes(), &l) != nil {
			l = line{Level: slog.LevelError, Message: lines.Text()}
			if crash == "" {
				crash, n = fmt.Sprintf(": %.200s", l.Message), 0
			}
		}
		if now := time.Now(); now.Sub(second) > time.Second {
			second, n = now, 0
		}
		if n < linesPerSecond {
			var attrs []slog.Attr
			for _, key := range slices.Sorted(maps.Keys(l.Fields)) {
				attrs = append(attrs, slog.String(key, l.Fields[key]))
			}
			to.LogAttrs(context.Background(), l.Level, "GoBGP: "+l.Message, attrs...)
		}
	}
	_, _ = io.Copy(io.Discard, output)
	return crash
}

func (p *process) kill() {
	_ = p.command.Process.Kill()
	<-p.ended
}
