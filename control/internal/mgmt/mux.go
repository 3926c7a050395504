package mgmt

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"carom/internal/api"
)

// Mux holds routes under /v1.
type Mux struct{ *http.ServeMux }

// NewMux returns a Mux that refuses everything.
func NewMux() *Mux {
	mux := &Mux{http.NewServeMux()}
	mux.HandleFunc("/", func(w http.ResponseWriter, request *http.Request) {
		refuse(w, http.StatusNotFound, fmt.Errorf("this router has no %s %s", request.Method, request.URL.Path))
	})
	return mux
}

func refuse(w http.ResponseWriter, status int, err error) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Connection", "close")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(api.Error{Message: err.Error()})
}

// Stream is a response of JSON values, one a line.
type Stream struct {
	w       http.ResponseWriter
	control *http.ResponseController
	started bool
}

// Send reports whether the client is still there.
func Send[T any](s *Stream, item T) bool {
	s.started = true
	_ = s.control.SetWriteDeadline(time.Now().Add(StallTimeout))
	return json.NewEncoder(s.w).Encode(item) == nil
}

// Flush sends what has gathered.
func (s *Stream) Flush() {
	s.started = true
	_ = s.control.Flush()
}

// Stream adds a route, such as "GET /routes". An error counts only before the
// first item.
func (mux *Mux) Stream(pattern string, f func(*http.Request, *Stream) error) {
	mux.HandleFunc(strings.Replace(pattern, " ", " /v1", 1), func(w http.ResponseWriter, request *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		out := &Stream{w: w, control: http.NewResponseController(w)}
		if err := f(request, out); err != nil && !out.started {
			refuse(w, http.StatusBadRequest, err)
		}
	})
}

// Handle adds a route that answers with one value.
func Handle[T any](mux *Mux, pattern string, f func(*http.Request) (T, error)) {
	mux.Stream(pattern, func(request *http.Request, out *Stream) error {
		result, err := f(request)
		if err == nil {
			Send(out, result)
		}
		return err
	})
}

// HandleJSON adds a route that takes a message.
func HandleJSON[T any](mux *Mux, pattern string, f func(T) (api.Result, error)) {
	Handle(mux, pattern, func(request *http.Request) (api.Result, error) {
		message, err := Decode[T](request)
		if err != nil {
			return api.Result{}, err
		}
		return f(message)
	})
}

// Decode reads a request's message.
func Decode[T any](request *http.Request) (message T, err error) {
	decoder := json.NewDecoder(http.MaxBytesReader(nil, request.Body, maxRequestBody))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&message); err != nil {
		return message, fmt.Errorf("bad request (the limit is %d KiB of JSON): %w", maxRequestBody>>10, err)
	}
	return message, nil
}
