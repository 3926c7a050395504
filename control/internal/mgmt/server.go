// Package mgmt serves the management API on a Unix socket.
package mgmt

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"time"

	"golang.org/x/net/netutil"
)

// The limits that keep one client from harming the others.
const (
	MaxClients     = 512
	maxRequestBody = 1 << 20 // except for route files
	HeaderTimeout  = 5 * time.Second
	// StallTimeout is how long a client may go without reading or writing.
	StallTimeout = 30 * time.Second
)

// Server serves the management API.
type Server struct {
	server *http.Server
	// running is held for reading by each request, so that Close can wait.
	running sync.RWMutex
	serving sync.WaitGroup
}

// Listen serves mux until ctx ends. group, if not "", may use the socket too.
func Listen(ctx context.Context, path, group string, mux *Mux, log *slog.Logger) (*Server, error) {
	listener, err := listenUnix(path, group)
	if err != nil {
		return nil, err
	}
	a := &Server{}
	a.server = &http.Server{
		ReadHeaderTimeout: HeaderTimeout, IdleTimeout: StallTimeout, MaxHeaderBytes: 64 << 10,
		ErrorLog:    slog.NewLogLogger(log.Handler(), slog.LevelError),
		BaseContext: func(net.Listener) context.Context { return ctx },
		Handler: http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
			a.running.RLock()
			defer a.running.RUnlock()
			if ctx.Err() == nil {
				request.Body = stallReader{request.Body, http.NewResponseController(w)}
				mux.ServeHTTP(w, request)
			}
		}),
	}
	a.serving.Go(func() { _ = a.server.Serve(netutil.LimitListener(listener, MaxClients)) })
	return a, nil
}

// Close ends the requests, and waits for them.
func (a *Server) Close() {
	_ = a.server.Close()
	a.serving.Wait()
	a.running.Lock()
	defer a.running.Unlock()
}

// listenUnix makes a socket that only its owner, and a group if one is named,
// may use.
func listenUnix(path, group string) (net.Listener, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != os.ModeSocket {
		return nil, fmt.Errorf("%s exists and is not a socket: set another socket", path)
	}
	if conn, err := net.Dial("unix", path); err == nil {
		_ = conn.Close()
		return nil, fmt.Errorf("another carom already listens on %s: stop it, or set another socket", path)
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path)
	}
	err := os.MkdirAll(filepath.Dir(path), 0o755)
	var listener net.Listener
	if err == nil {
		// The mode that a socket has before bind is the mode of its file.
		private := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
			var err error
			return errors.Join(c.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) }), err)
		}}
		listener, err = private.Listen(context.Background(), "unix", path)
	}
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("%w: the router needs root, or the capabilities in docs/operations.md and a socket that it may create", err)
	} else if err != nil || group == "" {
		return listener, err
	}
	if err := shareWith(path, group); err != nil {
		_ = listener.Close()
		return nil, fmt.Errorf("socket_group %q: %w", group, err)
	}
	return listener, nil
}

func shareWith(path, group string) error {
	gid, err := strconv.Atoi(group)
	if err != nil {
		found, err := user.LookupGroup(group)
		if err != nil {
			return err
		}
		gid, _ = strconv.Atoi(found.Gid)
	}
	if err := os.Chown(path, -1, gid); err != nil {
		return err
	}
	return os.Chmod(path, 0o660)
}

type stallReader struct {
	io.ReadCloser
	control *http.ResponseController
}

func (s stallReader) Read(p []byte) (int, error) {
	_ = s.control.SetReadDeadline(time.Now().Add(StallTimeout))
	defer s.control.SetReadDeadline(time.Time{}) //nolint:errcheck // it fails only on a closed connection
	return s.ReadCloser.Read(p)
}
