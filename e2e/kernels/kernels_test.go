//go:build kernels

package kernels

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/guest"
	"carom/internal/lab/labtest"
)

// These tests have two halves. TestKernels boots each kernel with a copy of this
// test binary, which runs the others there. See `make test-kernels`.

// The guest's NICs, each twice.
var nics = []struct {
	name string
	guest.Cable
}{
	{"virtio", guest.Cable{Near: virtio, Far: virtio}},
	{"virtio with queues and offloads", guest.Cable{Near: virtio, Far: virtio, Queues: 4}},
	{"virtio with fixed offloads", guest.Cable{Near: virtio + ",ctrl_guest_offloads=off", Far: virtio, Queues: 1}},
	{"virtio with fixed checksums", guest.Cable{Near: virtio + ",ctrl_guest_offloads=off,guest_tso4=off,guest_tso6=off", Far: virtio, Queues: 1}},
	{"e1000e", guest.Cable{Near: "e1000e", Far: virtio}},
	{"vmxnet3", guest.Cable{Near: "vmxnet3", Far: virtio}},
}

const virtio = "virtio-net-pci"

// cableWithoutResets is the last. Its driver cannot reset a queue.
var cableWithoutResets = 2*len(nics) + stackCables

// What runs in a guest: the tests for it, and some of e2e/ports that otherwise meet only the host's kernel.
const (
	shortRun = `^TestGuest(NICs|ZeroCopy|BusyWorkers|VRFsStayApart|VLANs|DriverThat(CutsFrames|LeavesTheFirstBufferEmpty))$`
	fullRun  = `^Test(Guest.*|BurstThenSilence|QueuesAddedWhileRunning|PortsThatXDPCannotServeTakeNFQueue|TUNPort|OtherInterfacesAreLeftToLinux|SwitchedFramesAreNotRouted)$`
	// The backported kernel is there for its drivers.
	shortDriverRun = `^TestDriver(IgbWithEachFIB|IgbWithAStalledWorker|Virtio)$/^direct$`
	fullDriverRun  = `^TestDriver`
)

// withTestDriver returns a guest with QEMU's usual NICs and the test driver.
func withTestDriver(t *testing.T, l *lab.Lab, kernel guest.Kernel) guest.Machine {
	if kernel.Headers == "" {
		t.Fatalf("the test driver needs the headers of %s, in usr/src beside its boot folder", kernel.Image)
	}
	module, err := kernel.BuildStrictNIC(l.Dir)
	Check(t, err)
	m := guest.Machine{Files: map[string]string{"/strictnic.ko": module, "/stick/carom.toml": "../../examples/router-on-a-stick/carom.toml"}}
	for _, nic := range nics {
		m.Cables = append(m.Cables, nic.Cable, nic.Cable)
	}
	m.Cables = append(m.Cables, slices.Repeat([]guest.Cable{{Near: virtio, Far: virtio}}, stackCables)...)
	m.Cables = append(m.Cables, guest.Cable{Near: virtio + ",queue_reset=off", Far: virtio})
	addSystemd(m.Files)
	return m
}

// withRealDrivers returns a guest whose NICs have zero-copy in Linux's own drivers.
func withRealDrivers(t *testing.T) guest.Machine {
	emulator, err := guest.NewQEMU()
	Check(t, err)
	return guest.Machine{Emulator: emulator, Cables: zeroCopyCables, Files: map[string]string{"/usr/sbin/gobgp": labtest.Program(t, "gobgp")}}
}

func TestKernels(t *testing.T) {
	self, err := os.Executable()
	Check(t, err)
	ports := filepath.Join(t.TempDir(), "ports")
	Check(t, Go("test", "-c", "-o", ports, "carom/e2e/ports"))
	for _, name := range strings.Fields(os.Getenv("CAROM_KERNELS")) {
		t.Run(filepath.Base(name), func(t *testing.T) {
			t.Parallel()
			l := labtest.New(t)
			kernel, err := guest.Find(name)
			Check(t, err)
			var m guest.Machine
			run, short := fullRun, shortRun
			if name == guest.Backported {
				m, run, short = withRealDrivers(t), fullDriverRun, shortDriverRun
			} else {
				m = withTestDriver(t, l, kernel)
			}
			if os.Getenv("CAROM_SHORT") != "" {
				run = short
			}
			m.Kernel, m.CountsInstructions = kernel, os.Getenv("CAROM_ICOUNT") != ""
			m.Files["/test"], m.Files["/ports"], m.Files["/carom"] = self, ports, Binary
			m.Command = []string{
				"env", "CI=true", "CAROM_GUEST=1", "CAROM_BINARY=/carom",
				"sh", "-c", `/test "$@"; status=$?; /ports "$@" && exit $status`, "sh",
				"-test.v", "-test.parallel=1", "-test.run", cmp.Or(os.Getenv("CAROM_RUN"), run),
			}
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Hour)
			defer cancel()
			output, err := m.Run(ctx, l)
			t.Logf("%s:\n%s", kernel.Release, output)
			if err != nil || !strings.Contains(output, "--- PASS") {
				t.Fatalf("the tests in the guest did not pass: %v", err)
			}
		})
	}
}
