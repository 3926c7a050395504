package planetest

import (
	"bytes"
	"reflect"
	"slices"
	"testing"
	"time"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/fib"
)

// Rig is a pipeline on a clock of its own, which keeps what is sent.
type Rig struct {
	*pipeline.Loopback
	P   *pipeline.Pipeline
	T   testing.TB
	Now time.Duration
	Out [][]byte
}

// NewRig returns a rig that closes with the test.
func NewRig(t testing.TB, s *pipeline.State) *Rig {
	loop, err := pipeline.NewLoopback(s, &fib.Readers{}, 0, 1024)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(loop.Close)
	r := &Rig{Loopback: loop, P: pipeline.Of(loop), T: t}
	r.P.ToLinux = func(*pipeline.Interface, pipeline.Desc) bool { return true }
	r.P.Now = func() time.Duration { return r.Now }
	loop.Sent = func(_ string, frame []byte) { r.Out = append(r.Out, slices.Clone(frame)) }
	return r
}

// Pass returns the frames that come out, and checks that no frame or packet is unaccounted for.
func (r *Rig) Pass(port int, frames ...[]byte) [][]byte {
	r.T.Helper()
	r.Out = nil
	if _, err := r.Receive(port, frames); err != nil {
		r.T.Fatal(err)
	}
	c := r.Counters()
	accounted := c.Forwarded + c.Held + c.Events["given_to_linux"] + c.Events["punted"] + c.Events["tunnel_error_relayed"]
	for _, n := range c.Drops {
		accounted += n
	}
	if free := r.P.Frames.Available(); free != r.P.Frames.Len() || accounted != c.Received {
		r.T.Fatalf("%d frames are free, and %d packets accounted for: %+v", free, accounted, c)
	}
	return r.Out
}

// Comparison sends the same frames through the fast path and the slow one.
type Comparison struct{ Fast, Slow []*Rig }

// NewComparison compares without balancing, and with each kind of tunnel.
func NewComparison(t testing.TB) (c Comparison) {
	plain := State(t)
	for _, s := range []*pipeline.State{plain, WithPairs(WithFabric(plain, 0, false)), WithFabric(plain, 0, true)} {
		c.Fast, c.Slow = append(c.Fast, NewRig(t, s)), append(c.Slow, NewRig(t, s))
		c.Slow[len(c.Slow)-1].P.SlowOnly = true
	}
	return c
}

// Normalise sorts frames, which the two paths send in different orders, and
// blanks what depends on that order or on the time.
func Normalise(frames [][]byte) [][]byte {
	const timestampOption = 68
	for _, frame := range frames {
		if ip := frame[packet.EthLen:]; ip[0] == 0x45 && ip[9] == packet.ProtoICMP && ip[8] == packet.ErrorTTL {
			clear(ip[4:12])
		} else if ip[0]>>4 == 4 && bytes.IndexByte(ip[packet.IPv4Len:min(len(ip), 100)], timestampOption) >= 0 {
			clear(ip[10:min(len(ip), 100)])
		}
	}
	slices.SortFunc(frames, bytes.Compare)
	return frames
}

// Check fails the test if the paths send or count differently.
func (c Comparison) Check(t *testing.T, port int, frames ...[]byte) {
	for i, fast := range c.Fast {
		slow := c.Slow[i]
		fast.T, slow.T, fast.Now, slow.Now = t, t, fast.Now+time.Second, fast.Now+time.Second
		got, want := Normalise(fast.Pass(port, frames...)), Normalise(slow.Pass(port, frames...))
		if !reflect.DeepEqual(got, want) || !reflect.DeepEqual(fast.Counters(), slow.Counters()) {
			for len(got) > 0 && len(want) > 0 && bytes.Equal(got[0], want[0]) {
				got, want = got[1:], want[1:]
			}
			got, want = got[:min(len(got), 2)], want[:min(len(want), 2)]
			t.Fatalf("state %d, port %d:\nfast %.100x\nslow %.100x\n%+v\n%+v", i, port, got, want, fast.Counters(), slow.Counters())
		}
		for _, frame := range fast.Out {
			if len(frame)-packet.EthLen > fast.P.BySlot[Core].MTU {
				t.Fatalf("a frame of %d bytes was sent", len(frame))
			}
		}
	}
}
