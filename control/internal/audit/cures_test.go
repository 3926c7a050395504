package audit

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/problem"
	"carom/internal/lab/labtest"
)

// A router without the capability does not start, so one thread does without it here.
func TestTheCapabilityMakesTheHostReadable(t *testing.T) {
	var auditor Auditor
	var without, with []problem.Problem
	labtest.Check(t, labtest.Node(t, labtest.New(t), "router").Do(func() error {
		host, err := kernel.ReadHost()
		header, all := &unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
		if err := errors.Join(err, unix.Capget(header, &all[0])); err != nil {
			return err
		}
		fewer := all
		fewer[0].Effective &^= 1 << unix.CAP_NET_ADMIN
		err = unix.Capset(header, &fewer[0])
		without = auditor.Read(config.Default(), host).Problems
		err = errors.Join(err, unix.Capset(header, &all[0]))
		with = auditor.Read(config.Default(), host).Problems
		return err
	}))
	isOther := func(p problem.Problem) bool {
		return p.Kind != problem.HostUnreadable || !strings.Contains(p.Text, "needs CAP_NET_ADMIN")
	}
	if len(without) == 0 || slices.ContainsFunc(without, isOther) || len(with) > 0 {
		t.Errorf("the problems are %v without the capability, and %v with it", without, with)
	}
}
