package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"syscall"
)

// ErrNoRouter means that nothing is behind the socket.
var ErrNoRouter = errors.New("no router listens")

// Client talks to the router behind the socket with this path.
type Client string

// Open sends a request and returns the body of a successful response.
func (c Client) Open(ctx context.Context, method, path string, body io.Reader) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://carom/v1"+path, body)
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", string(c))
	}}
	response, err := transport.RoundTrip(request)
	switch {
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("%s: permission denied: use sudo, or join the router's socket_group", c)
	case errors.Is(err, os.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf("%w on %s: start `carom run`, or name its socket with --socket or CAROM_SOCKET", ErrNoRouter, c)
	case err != nil:
		return nil, fmt.Errorf("%s: %w", c, err)
	case response.StatusCode == http.StatusOK:
		return response.Body, nil
	}
	defer response.Body.Close()
	refusal := &Error{}
	if json.NewDecoder(response.Body).Decode(refusal) != nil || refusal.Message == "" {
		refusal.Message = fmt.Sprintf("the router answered %s to %s %s", response.Status, method, path)
	}
	return nil, refusal
}

// Call sends a request and decodes the response.
func Call[T any](ctx context.Context, c Client, method, path string, body io.Reader) (result T, err error) {
	response, err := c.Open(ctx, method, path, body)
	if err != nil {
		return result, err
	}
	defer response.Close()
	return result, json.NewDecoder(response).Decode(&result)
}

// Get fetches state.
func Get[T any](ctx context.Context, c Client, path string) (T, error) {
	return Call[T](ctx, c, http.MethodGet, path, nil)
}

// Post sends a message that changes something.
func Post[T any](ctx context.Context, c Client, path string, message T) (Result, error) {
	body, err := json.Marshal(message)
	if err != nil {
		return Result{}, err
	}
	return Call[Result](ctx, c, http.MethodPost, path, bytes.NewReader(body))
}

// Stream calls each for every item of a response with one JSON value a line.
func Stream[T any](ctx context.Context, c Client, path string, each func(T) error) error {
	response, err := c.Open(ctx, http.MethodGet, path, nil)
	if err != nil {
		return err
	}
	defer response.Close()
	for items := json.NewDecoder(response); ; {
		var item T
		if err := items.Decode(&item); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("the router's answer broke off: %w", err)
		}
		if err := each(item); err != nil {
			return err
		}
	}
}
