package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
)

func init() {
	register("", func() *cobra.Command {
		cmd := group("lab", "Run a topology as live routers and hosts in namespaces (needs root)")
		cmd.PersistentFlags().String("name", "default", "the lab, so that several can run")
		return cmd
	})
	register("lab", newLabUp)
	register("lab", newLabExec)
	register("lab", newLabDown)
}

// A lab's namespaces and routers belong to one keeper process, and go when it
// does. The keeper holds a lock on the lab's file, which describes the nodes.
type labState struct {
	PID   int       `json:"pid"`
	Nodes []labNode `json:"nodes"`
}

type labNode struct {
	// Name is r1, h1 and so on, and Router the name in the topology.
	Name      string     `json:"name"`
	Router    string     `json:"router"`
	Address   netip.Addr `json:"address"`
	Namespace string     `json:"namespace"`
	Socket    string     `json:"socket,omitempty"`
	Config    string     `json:"config,omitempty"`
}

var labName = regexp.MustCompile(`^[\w-]{1,40}$`)

// openLab opens a lab's file, and reports whether a keeper holds it. If none
// does, the caller holds it.
func openLab(cmd *cobra.Command) (f *os.File, running bool, err error) {
	name, _ := cmd.Flags().GetString("name")
	if !labName.MatchString(name) {
		return nil, false, usagef("--name %q: use up to 40 letters, digits, _ and -", name)
	}
	path := filepath.Join("/run/carom-lab", name+".json")
	if err = os.MkdirAll(filepath.Dir(path), 0o700); err == nil {
		f, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	}
	if err != nil {
		return nil, false, fmt.Errorf("a lab needs root: %w", err)
	}
	return f, unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil, nil
}

func readLab(cmd *cobra.Command) (state labState, err error) {
	f, running, err := openLab(cmd)
	if err != nil {
		return state, err
	}
	defer f.Close()
	if !running {
		_ = os.Remove(f.Name())
		return state, errors.New("the lab is not up: start it with `carom lab up TOPOLOGY`")
	}
	if json.NewDecoder(f).Decode(&state) != nil {
		return state, errors.New("the lab is still starting")
	}
	return state, nil
}

func newLabUp() *cobra.Command {
	var scheme, encap, split, mode, extra string
	var keeper bool
	cmd := &cobra.Command{
		Use: "up TOPOLOGY", Short: "Start a lab, and leave it running once it has converged", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if keeper {
				return keepLab(cmd, args[0], fmt.Sprintf("dataplane.mode = %q\nbalance = { scheme = %q, encap = %q, split = %q }\n%s", mode, scheme, encap, split, extra))
			}
			if err := startKeeper(cmd); err != nil {
				return interrupted(cmd, err)
			}
			state, err := readLab(cmd)
			if err != nil {
				return err
			}
			return report(cmd, state, func(w io.Writer, state labState) {
				row(w, "NODE", "ROUTER", "ADDRESS")
				for _, n := range state.Nodes {
					row(w, n.Name, n.Router, n.Address)
				}
				fmt.Fprintln(w, "Try `carom lab exec r1 carom show balance`. `carom lab down` removes it all.")
			})
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&scheme, "scheme", "lb-ecr", "balance.scheme")
	flags.StringVar(&encap, "encap", "gre-udp", "balance.encap")
	flags.StringVar(&split, "split", "flow", "balance.split")
	flags.StringVar(&mode, "mode", "xdp", "dataplane.mode")
	flags.StringVar(&extra, "set", "", `further TOML for every router, such as 'energy.window = "01:00-06:00"'`)
	flags.BoolVar(&keeper, "keeper", false, "")
	_ = flags.MarkHidden("keeper")
	return jsonFlag(cmd)
}

// startKeeper runs this command again in the background, and relays what it
// says until it closes its standard error.
func startKeeper(cmd *cobra.Command) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	keeper := exec.Command(self, append([]string{"lab", "up", "--keeper"}, forwardedArguments(cmd)...)...)
	keeper.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	messages, err := keeper.StderrPipe()
	if err == nil {
		err = keeper.Start()
	}
	if err != nil {
		return err
	}
	defer context.AfterFunc(cmd.Context(), func() { _ = keeper.Process.Signal(syscall.SIGTERM) })()
	_, _ = io.Copy(cmd.ErrOrStderr(), messages)
	if state, err := readLab(cmd); err == nil && state.PID == keeper.Process.Pid {
		return nil
	}
	if err = fmt.Errorf("the lab did not start (%w)", keeper.Wait()); keeper.ProcessState.ExitCode() == 2 {
		return usageError{err}
	}
	return err
}

func forwardedArguments(cmd *cobra.Command) (args []string) {
	cmd.Flags().Visit(func(f *pflag.Flag) { args = append(args, "--"+f.Name+"="+f.Value.String()) })
	return append(append(args, "--"), cmd.Flags().Args()...)
}

func keepLab(cmd *cobra.Command, argument, settings string) error {
	file, running, err := openLab(cmd)
	if err != nil {
		return err
	}
	defer file.Close()
	if running {
		return errors.New("this lab is up already: run `carom lab down`, or choose another --name")
	}
	defer os.Remove(file.Name())
	if err := file.Truncate(0); err != nil {
		return err
	}
	f, err := startFabric(cmd, argument, settings)
	if err != nil {
		return err
	}
	defer f.Close()
	state := labState{PID: os.Getpid()}
	for _, s := range f.Sites {
		state.Nodes = append(state.Nodes, labNode{s.Node.Name, s.Name, s.ID, s.Node.Path(), string(s.Router.API), s.Router.ConfigPath})
		if s.Host != nil {
			state.Nodes = append(state.Nodes, labNode{Name: s.Host.Name, Router: s.Name, Address: s.HostAddr, Namespace: s.Host.Path()})
		}
	}
	if err := json.NewEncoder(file).Encode(state); err != nil {
		return err
	}
	// Standard output is /dev/null.
	if err := unix.Dup3(1, 2, 0); err != nil {
		return err
	}
	<-cmd.Context().Done()
	return nil
}

func newLabExec() *cobra.Command {
	cmd := &cobra.Command{
		Use: "exec NODE COMMAND...", Short: "Run a command in a node; in a router, carom commands talk to it", Args: cobra.MinimumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			state, err := readLab(cmd)
			if err != nil {
				return err
			}
			at := slices.IndexFunc(state.Nodes, func(n labNode) bool { return n.Name == args[0] })
			if at < 0 {
				at = slices.IndexFunc(state.Nodes, func(n labNode) bool { return n.Router == args[0] })
			}
			if at < 0 {
				return usagef("the lab has no node %q: they are r1, h1 and so on, or a router's name in the topology", args[0])
			}
			if args = args[1:]; args[0] == "--" && len(args) > 1 {
				args = args[1:]
			}
			program, err := exec.LookPath(args[0])
			if args[0] == "carom" {
				program, err = os.Executable()
			}
			if err != nil {
				return err
			}
			runtime.LockOSThread()
			namespace, err := unix.Open(state.Nodes[at].Namespace, unix.O_RDONLY|unix.O_CLOEXEC, 0)
			if err == nil {
				err = errors.Join(unix.Setns(namespace, unix.CLONE_NEWNET), os.Setenv("CAROM_SOCKET", state.Nodes[at].Socket))
			}
			if err != nil {
				return fmt.Errorf("enter %s: %w", state.Nodes[at].Name, err)
			}
			return unix.Exec(program, args, os.Environ())
		},
	}
	cmd.Flags().SetInterspersed(false)
	return cmd
}

func newLabDown() *cobra.Command {
	return &cobra.Command{
		Use: "down", Short: "Stop a lab and remove its namespaces", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			state, err := readLab(cmd)
			if err != nil {
				return err
			}
			if err := unix.Kill(state.PID, unix.SIGTERM); err != nil {
				return err
			}
			for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
				if _, err := readLab(cmd); err != nil {
					return nil //nolint:nilerr // the lab has gone
				}
			}
			return fmt.Errorf("the lab's process %d does not stop", state.PID)
		},
	}
}
