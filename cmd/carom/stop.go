package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"carom/cmd/carom/internal/cli"
	"carom/control"
	"carom/internal/api"
)

func newStop() *cobra.Command {
	var request api.Stop
	cmd := &cobra.Command{
		Use: "stop", Short: "Stop the router, and remove any forwarding that an ended run left behind", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			router, path, err := configuredClient(cmd)
			if err != nil {
				return err
			}
			result, err := stopRouter(cmd.Context(), router, request)
			ran := !errors.Is(err, api.ErrNoRouter)
			if ran && err != nil {
				return err
			}
			remains, err := control.Remains(path, string(router), !request.KeepForwarding)
			switch {
			case err != nil:
				return err
			case request.KeepForwarding && remains != nil:
				return cli.ReportChange(cmd, result, "stopped; "+remains.String())
			case request.KeepForwarding && !ran:
				return fmt.Errorf("no router listens on %s, and nothing forwards", router)
			case ran:
				return cli.ReportChange(cmd, result, "stopped")
			case remains != nil:
				return cli.ReportChange(cmd, result, "removed what an ended run left on "+strings.Join(remains.Interfaces, ", "))
			case os.Geteuid() != 0:
				result.Warnings = []string{"only root can see what an ended run has left"}
			}
			return cli.ReportChange(cmd, result,
				fmt.Sprintf("no router listens on %s, and none has left anything", router))
		},
	}
	cmd.Flags().BoolVar(&request.KeepForwarding, "keep-forwarding", false, "leave the XDP program forwarding, for the time in dataplane.nonstop")
	return cli.JSONFlag(configFlag(cmd))
}

// stopRouter returns when the process has ended, so that another may start at once.
func stopRouter(ctx context.Context, router api.Client, request api.Stop) (api.Result, error) {
	process := processBehind(string(router))
	result, err := api.Post(ctx, router, "/stop", request)
	if process >= 0 {
		defer unix.Close(process)
	}
	for ended := err != nil; !ended && ctx.Err() == nil; {
		if process >= 0 {
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(process), Events: unix.POLLIN}}, 100)
			ended = n > 0
		} else { // it is out of sight, as from a container
			_, _ = unix.Poll(nil, 100)
			_, err := api.Get[api.Status](ctx, router, "/status")
			ended = errors.Is(err, api.ErrNoRouter)
		}
	}
	return result, errors.Join(err, ctx.Err())
}

// processBehind returns a descriptor of the process that listens on a socket, or -1.
func processBehind(socket string) (pidfd int) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: socket})
	if err != nil {
		return -1
	}
	defer conn.Close()
	pidfd = -1
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				pidfd, _ = unix.PidfdOpen(int(peer.Pid), 0)
			}
		})
	}
	return pidfd
}
