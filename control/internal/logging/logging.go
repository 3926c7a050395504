// Package logging makes the router's log, which no one message can flood.
package logging

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"

	"carom/internal/traffic/ratelimit"
)

// Each message may be logged logBurst times at once, and then logRate times a
// second. The next line that gets through says how many did not.
const (
	logBurst = 50
	logRate  = 2
	// maxLogMessages bounds the messages that are limited apart from each other.
	maxLogMessages = 1000
)

// New returns a logger in the format "text" or "json". w may be nil.
func New(w io.Writer, format string, level slog.Leveler) *slog.Logger {
	if w == nil {
		return slog.New(slog.DiscardHandler)
	}
	options := &slog.HandlerOptions{Level: level}
	var handler slog.Handler = slog.NewTextHandler(w, options)
	if format == "json" {
		handler = slog.NewJSONHandler(w, options)
	}
	return slog.New(limitedHandler{handler, &logLimits{start: time.Now(), byMessage: map[string]*logLimit{}}})
}

type limitedHandler struct {
	slog.Handler
	limits *logLimits
}

type logLimits struct {
	start     time.Time
	mu        sync.Mutex
	byMessage map[string]*logLimit
}

type logLimit struct {
	ratelimit.Bucket
	suppressed int
}

func (l *logLimits) allow(message string, now time.Time) (ok bool, suppressed int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byMessage[message] == nil && len(l.byMessage) >= maxLogMessages {
		message = ""
	}
	if l.byMessage[message] == nil {
		l.byMessage[message] = &logLimit{}
	}
	limit := l.byMessage[message]
	if !limit.Take(now.Sub(l.start), logRate, logBurst) {
		limit.suppressed++
		return false, 0
	}
	suppressed, limit.suppressed = limit.suppressed, 0
	return true, suppressed
}

func (h limitedHandler) Handle(ctx context.Context, record slog.Record) error {
	ok, suppressed := h.limits.allow(record.Message, record.Time)
	if !ok {
		return nil
	}
	if suppressed > 0 {
		record = record.Clone()
		record.AddAttrs(slog.Int("suppressed", suppressed))
	}
	return h.Handler.Handle(ctx, record)
}

func (h limitedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return limitedHandler{h.Handler.WithAttrs(attrs), h.limits}
}

func (h limitedHandler) WithGroup(name string) slog.Handler {
	return limitedHandler{h.Handler.WithGroup(name), h.limits}
}
