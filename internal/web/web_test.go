package web

import (
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"carom/internal/api"
)

// standIn is a router's socket that notes what it is asked.
type standIn struct {
	api.Client
	server *httptest.Server
	mu     sync.Mutex
	asked  []string
	// Questions for talkers wait until release is closed, and each sends on waiting first.
	waiting, release chan struct{}
}

func newStandIn(t *testing.T) *standIn {
	s := &standIn{
		Client:  api.Client(filepath.Join(t.TempDir(), "s")),
		waiting: make(chan struct{}, maxAsking), release: make(chan struct{}),
	}
	listener, err := net.Listen("unix", string(s.Client))
	if err != nil {
		t.Fatal(err)
	}
	s.server = &httptest.Server{Listener: listener, Config: &http.Server{Handler: s}}
	s.server.Start()
	t.Cleanup(s.server.Close)
	return s
}

func (s *standIn) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	s.mu.Lock()
	s.asked = append(s.asked, request.Method+" "+request.RequestURI)
	s.mu.Unlock()
	switch request.URL.Path {
	case "/v1/talkers":
		s.waiting <- struct{}{}
		<-s.release
	case "/v1/bgp":
		http.Error(w, `{"error":"BGP is off"}`, http.StatusBadRequest)
		return
	}
	fmt.Fprint(w, "{}")
}

func (s *standIn) wantAsked(t *testing.T, want ...string) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Equal(s.asked, want) {
		t.Errorf("the router was asked %q, want %q", s.asked, want)
	}
}

func (s *standIn) page() http.Handler {
	return Site{Routers: []Router{{API: s.Client}}, Hosts: func() []string { return []string{"edge.example"} }}.handler()
}

// send takes headers in pairs of name and value.
func send(page http.Handler, method, host, target string, headers ...string) *httptest.ResponseRecorder {
	request, response := httptest.NewRequest(method, target, nil), httptest.NewRecorder()
	request.Host = host
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	page.ServeHTTP(response, request)
	return response
}

func TestOnlyTheListedQuestionsReachTheRouter(t *testing.T) {
	router := newStandIn(t)
	page := router.page()
	for _, refused := range []string{
		"POST /v1/routes", "DELETE /v1/routes", "POST /v1/stop", "POST /v1/status", "PUT /", "GET /v1/reload",
		"GET /v1/capture", "GET /v1/trace", "GET /v1/routes", "GET /v1/verify", "GET /v1/status/../capture",
		"GET /v1/status%2f..%2fcapture", "GET /v1/status%3f", "GET /v1/status?router=1", "GET /v1/status?router=-1",
	} {
		method, target, _ := strings.Cut(refused, " ")
		if response := send(page, method, "localhost", target); response.Code == http.StatusOK {
			t.Errorf("%s was answered", refused)
		}
	}
	if code := send(page, "GET", "localhost", "/v1/status", "Sec-Fetch-Site", "cross-site").Code; code != 403 {
		t.Errorf("another site's request got %d", code)
	}
	router.wantAsked(t)
	send(page, "GET", "localhost", "/v1/lookup?address=a%26b+c&count=1")
	router.wantAsked(t, "GET /v1/lookup?address=a%26b+c")
}

func TestHostIsChecked(t *testing.T) {
	page := newStandIn(t).page()
	for want, hosts := range map[int][]string{
		200: {"localhost", "localhost:9", "198.18.0.1:8080", "[::1]:8080", "[2001:db8::1]", "EDGE.example.:80"},
		403: {"", "other.example", "localhost.example", "127.0.0.1.example:8080", "a.edge.example", "edge.example:1:2"},
	} {
		for _, host := range hosts {
			for _, target := range []string{"/", "/routers", "/v1/status"} {
				if got := send(page, "GET", host, target).Code; got != want {
					t.Errorf("%s for host %q got %d, want %d", target, host, got, want)
				}
			}
		}
	}
}

func TestBrowsersShareAnAnswer(t *testing.T) {
	router := newStandIn(t)
	page := router.page()
	tag := send(page, "GET", "localhost", "/v1/interfaces").Header().Get("ETag")
	if again := send(page, "GET", "localhost", "/v1/interfaces", "If-None-Match", tag); again.Code != 304 {
		t.Errorf("the same answer came again with %d", again.Code)
	}
	router.wantAsked(t, "GET /v1/interfaces")
}

func TestARefusalIsNotAnAbsence(t *testing.T) {
	router := newStandIn(t)
	page := router.page()
	if got := send(page, "GET", "localhost", "/v1/bgp"); got.Code != 400 || got.Body.String() != `{"error":"BGP is off"}` {
		t.Errorf("a refusal came as %d %s", got.Code, got.Body)
	}
	router.server.Close()
	if got := send(page, "GET", "localhost", "/v1/status"); got.Code != 502 {
		t.Errorf("an absent router came as %d %s", got.Code, got.Body)
	}
}

func TestOpenQuestionsAreBounded(t *testing.T) {
	router := newStandIn(t)
	page := router.page()
	var open sync.WaitGroup
	for range maxAsking {
		open.Go(func() { send(page, "GET", "localhost", "/v1/talkers") })
		<-router.waiting
	}
	full := send(page, "GET", "localhost", "/v1/lookup").Code
	close(router.release)
	open.Wait()
	if later := send(page, "GET", "localhost", "/v1/lookup").Code; full != 429 || later != 200 {
		t.Errorf("got %d at the limit, and %d after it", full, later)
	}
}

func TestThePageNamesNothingOutside(t *testing.T) {
	names, err := fs.Glob(files, "page/*")
	if err != nil || len(names) == 0 {
		t.Fatal(names, err)
	}
	for _, name := range names {
		text, _ := files.ReadFile(name)
		for _, url := range regexp.MustCompile(`\w+://[^"' ]*`).FindAllString(string(text), -1) {
			if url != "http://www.w3.org/2000/svg" { // a namespace, which is never fetched
				t.Errorf("%s names %s", name, url)
			}
		}
	}
}
