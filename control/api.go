package control

import (
	"context"
	"encoding/json"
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
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/net/netutil"

	"carom/internal/api"
)

// The limits that keep one client from harming the others.
const (
	maxClients     = 512
	maxRequestBody = 1 << 20 // except for route files
	headerTimeout  = 5 * time.Second
	// stallTimeout is how long a client may go without reading or writing.
	stallTimeout = 30 * time.Second
)

// apiServer serves the management API.
type apiServer struct {
	server *http.Server
	// running is held for reading by each request, so that close can wait.
	running sync.RWMutex
}

// apiMux holds routes under /v1.
type apiMux struct{ *http.ServeMux }

func listenAPI(r *router) (*apiServer, error) {
	listener, err := listenUnix(r.socketPath(), r.config().SocketGroup)
	if err != nil {
		return nil, err
	}
	mux := &apiMux{http.NewServeMux()}
	mux.HandleFunc("/", func(w http.ResponseWriter, request *http.Request) {
		refuse(w, http.StatusNotFound, fmt.Errorf("this router has no %s %s", request.Method, request.URL.Path))
	})
	handle(mux, "GET /status", func(*http.Request) (api.Status, error) { return r.status(), nil })
	handle(mux, "POST /reload", func(*http.Request) (api.Result, error) {
		if r.phase.Load() != forwarding { // reload would wait for the start or the stop
			return api.Result{}, fmt.Errorf("the router is %s", r.phase.Load())
		}
		return r.reload()
	})
	for _, s := range r.subsystems {
		s.serve(mux)
	}
	a := &apiServer{}
	a.server = &http.Server{
		ReadHeaderTimeout: headerTimeout, IdleTimeout: stallTimeout, MaxHeaderBytes: 64 << 10,
		ErrorLog:    slog.NewLogLogger(r.log.Handler(), slog.LevelError),
		BaseContext: func(net.Listener) context.Context { return r.ctx },
		Handler: http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
			a.running.RLock()
			defer a.running.RUnlock()
			if r.ctx.Err() == nil {
				request.Body = stallReader{request.Body, http.NewResponseController(w)}
				mux.ServeHTTP(w, request)
			}
		}),
	}
	r.tasks.Go(func() { _ = a.server.Serve(netutil.LimitListener(listener, maxClients)) })
	return a, nil
}

func (a *apiServer) close() {
	_ = a.server.Close()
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

func (r *router) status() api.Status {
	phase := r.phase.Load().(string)
	status := api.Status{
		Ready: phase == forwarding, State: phase, Version: r.options.Version, PID: os.Getpid(),
		UptimeSeconds: time.Since(r.started).Seconds(), Problems: []string{},
	}
	if status.Ready {
		for _, port := range r.interfaces() {
			if port.Error != "" {
				status.Problems = append(status.Problems, fmt.Sprintf("interface %s: %s", port.Name, port.Error))
			} else if port.State != "up" {
				status.Problems = append(status.Problems, fmt.Sprintf("interface %s: %s", port.Name, port.State))
			}
		}
	}
	return status
}

type stallReader struct {
	io.ReadCloser
	control *http.ResponseController
}

func (s stallReader) Read(p []byte) (int, error) {
	_ = s.control.SetReadDeadline(time.Now().Add(stallTimeout))
	defer s.control.SetReadDeadline(time.Time{}) //nolint:errcheck // it fails only on a closed connection
	return s.ReadCloser.Read(p)
}

func refuse(w http.ResponseWriter, status int, err error) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Connection", "close")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(api.Error{Message: err.Error()})
}

// stream is a response of JSON values, one a line.
type stream struct {
	w       http.ResponseWriter
	control *http.ResponseController
	started bool
}

// send reports whether the client is still there.
func send[T any](s *stream, item T) bool {
	s.started = true
	_ = s.control.SetWriteDeadline(time.Now().Add(stallTimeout))
	return json.NewEncoder(s.w).Encode(item) == nil
}

func (s *stream) flush() {
	s.started = true
	_ = s.control.Flush()
}

// stream adds a route, such as "GET /routes". An error counts only before the
// first item.
func (mux *apiMux) stream(pattern string, f func(*http.Request, *stream) error) {
	mux.HandleFunc(strings.Replace(pattern, " ", " /v1", 1), func(w http.ResponseWriter, request *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		out := &stream{w: w, control: http.NewResponseController(w)}
		if err := f(request, out); err != nil && !out.started {
			refuse(w, http.StatusBadRequest, err)
		}
	})
}

// handle adds a route that answers with one value.
func handle[T any](mux *apiMux, pattern string, f func(*http.Request) (T, error)) {
	mux.stream(pattern, func(request *http.Request, out *stream) error {
		result, err := f(request)
		if err == nil {
			send(out, result)
		}
		return err
	})
}

// handleJSON adds a route that takes a message.
func handleJSON[T any](mux *apiMux, pattern string, f func(T) (api.Result, error)) {
	handle(mux, pattern, func(request *http.Request) (api.Result, error) {
		var message T
		decoder := json.NewDecoder(http.MaxBytesReader(nil, request.Body, maxRequestBody))
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(&message); err != nil {
			return api.Result{}, fmt.Errorf("bad request (the limit is %d KiB of JSON): %w", maxRequestBody>>10, err)
		}
		return f(message)
	})
}
