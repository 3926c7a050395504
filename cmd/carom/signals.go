package main

import (
	"context"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

// grace is how long a command has to end by itself after a signal.
const grace = 500 * time.Millisecond

// tidying are the commands that change the host or own other processes. They
// watch their context, and are given the time to undo what they did.
var tidying = []string{"run", "lab", "demo", "gen", "bench forward", "bench pipeline"}

func tidies(args []string) bool {
	cmd, _, err := newRoot().Find(args)
	return err == nil && slices.ContainsFunc(tidying, func(name string) bool { return strings.HasPrefix(cmd.CommandPath()+" ", "carom "+name+" ") })
}

// untilSignal returns a context that Ctrl-C and SIGTERM cancel. A command that
// is blocked in a read, or deep in a computation, is then ended from here.
func untilSignal(tidies bool) context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		received := <-signals
		cancel()
		time.Sleep(grace)
		if tidies {
			// sudo and timeout can deliver one signal twice. Only a later one insists.
			select {
			case <-signals:
			default:
			}
			received = <-signals
		}
		os.Exit(128 + int(received.(syscall.Signal)))
	}()
	return ctx
}
