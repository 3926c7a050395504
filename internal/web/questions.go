package web

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"carom/internal/api"
)

// questions has all the routes of the management API that the page may ask, each with its parameters.
// None of them changes a setting or a route, and none returns a packet.
var questions = map[string][]string{
	"/status":          nil,
	"/interfaces":      nil,
	"/counters":        nil,
	"/bgp":             nil,
	"/ospf/neighbors":  nil,
	"/ospf3/neighbors": nil,
	"/bfd":             nil,
	"/balance":         nil,
	"/talkers":         {"by", "limit"},
	"/lookup":          {"address"},
	"/bgp/route":       {"prefix"},
}

const (
	// An answer to a question without parameters is shared by all browsers. It is kept for keepFactor
	// times as long as it took to get, so a large router is asked less often than a small one.
	keepFactor       = 400
	minKeep, maxKeep = time.Second, 10 * time.Second
	// A long answer also costs garbage collection later, so its length can extend that time.
	keepPerByte, maxKeepOfLong = 25 * time.Microsecond, 25 * time.Second
	// maxAsking bounds the questions with parameters that are open at once.
	maxAsking  = 16
	askTimeout = 8 * time.Second
)

// answer is what a browser is told.
type answer struct {
	status int
	body   []byte
	at     time.Time
}

// keptAnswer is one router's last answer to a question without parameters.
type keptAnswer struct {
	mu    sync.Mutex
	last  answer
	until time.Time
}

// asker serves /v1.
type asker struct {
	routers []Router
	// kept is by router and route.
	kept   []map[string]*keptAnswer
	asking chan struct{}
}

func newAsker(routers []Router) *asker {
	a := &asker{routers: routers, asking: make(chan struct{}, maxAsking)}
	for range routers {
		kept := map[string]*keptAnswer{}
		for route := range questions {
			kept[route] = &keptAnswer{}
		}
		a.kept = append(a.kept, kept)
	}
	return a
}

func (a *asker) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	reply := a.answer(request)
	w.Header().Set("Content-Type", "application/json")
	if reply.status == http.StatusOK {
		// The tag is the time of the answer in milliseconds. The page turns counters into rates with it.
		tag := fmt.Sprintf(`"%d"`, reply.at.UnixMilli())
		w.Header().Set("ETag", tag)
		if request.Header.Get("If-None-Match") == tag {
			w.WriteHeader(http.StatusNotModified)
			return
		}
	}
	w.WriteHeader(reply.status)
	_, _ = w.Write(reply.body)
}

func (a *asker) answer(request *http.Request) answer {
	if from := request.Header.Get("Sec-Fetch-Site"); from == "cross-site" || from == "same-site" {
		return refusal(http.StatusForbidden, "only the page itself may ask")
	}
	route, given := strings.TrimPrefix(request.URL.Path, "/v1"), request.URL.Query()
	parameters, known := questions[route]
	if !known {
		return refusal(http.StatusNotFound, "the page has no such route")
	}
	router, err := strconv.Atoi(cmp.Or(given.Get("router"), "0"))
	if err != nil || router < 0 || router >= len(a.routers) {
		return refusal(http.StatusNotFound, "the page has no such router")
	}
	if parameters == nil {
		return a.kept[router][route].get(a.routers[router].API, route)
	}
	query := url.Values{}
	for _, name := range parameters {
		query.Set(name, given.Get(name))
	}
	select {
	case a.asking <- struct{}{}:
		defer func() { <-a.asking }()
		return ask(request.Context(), a.routers[router].API, route+"?"+query.Encode())
	default:
		return refusal(http.StatusTooManyRequests, fmt.Sprintf("%d questions are open already: try again", maxAsking))
	}
}

func (k *keptAnswer) get(client api.Client, route string) answer {
	k.mu.Lock()
	defer k.mu.Unlock()
	began := time.Now()
	if began.Before(k.until) {
		return k.last
	}
	// Others wait for this answer too, so it does not end with the request that asked first.
	k.last = ask(context.Background(), client, route)
	keep := minKeep
	if k.last.status == http.StatusOK {
		keep = min(max(keepFactor*time.Since(began), minKeep), maxKeep)
		keep = max(keep, min(time.Duration(len(k.last.body))*keepPerByte, maxKeepOfLong))
	}
	k.until = time.Now().Add(keep)
	return k.last
}

func ask(ctx context.Context, client api.Client, path string) answer {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	response, err := client.Open(ctx, http.MethodGet, path, nil)
	if refused, ok := errors.AsType[*api.Error](err); ok {
		return refusal(http.StatusBadRequest, refused.Message)
	}
	var body []byte
	if err == nil {
		defer response.Close()
		body, err = io.ReadAll(response)
	}
	if err != nil || len(body) == 0 {
		return refusal(http.StatusBadGateway, "the router does not answer")
	}
	return answer{http.StatusOK, body, time.Now()}
}

func refusal(status int, message string) answer {
	body, _ := json.Marshal(api.Error{Message: message}) // a string always encodes
	return answer{status: status, body: body}
}
