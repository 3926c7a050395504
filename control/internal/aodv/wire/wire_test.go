package wire

import (
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"carom/internal/lab/labtest"
)

var samples = []*Message{
	{Type: RREQ, Flags: Gratuitous | DestinationOnly, Hops: 3, ID: 7, Dest: 0xc6124005, DestSeq: 9, Origin: 0xc6124001, OriginSeq: 11},
	{Type: RREQ, Flags: UnknownSeq, Predicted: true, Mobility: &Mobility{1, [3]int32{-1, 2, 3}, [3]int32{4, -5, 6}, 700}},
	{Type: RREP, Flags: AckRequired, Hops: 2, Dest: 0xc6124005, DestSeq: 9, Origin: 0xc6124001, Lifetime: 6000},
	{Type: RERR, Flags: NoDelete, Predicted: true, Unreachable: []Unreachable{{0xc6124005, 10}, {0xc6124006, 4}}},
	{Type: RREPAck},
}

func TestRoundTrip(t *testing.T) {
	for _, m := range samples {
		if got, err := Decode(m.Append(nil)); err != nil || !reflect.DeepEqual(got, m) {
			t.Errorf("%+v came back as %+v, %v", m, got, err)
		}
	}
}

func TestExtensionsAndTruncation(t *testing.T) {
	for text, ok := range map[string]bool{
		"0400" + "0104000003e8": true, "0400" + "8000": false, "0400" + "0105000003e8": false, "0400" + "01": false,
		"": false, "0500": false, "03000000": false, "030000020a00000100000001": false, "0100": false,
	} {
		b, _ := hex.DecodeString(text)
		if _, err := Decode(b); (err == nil) != ok {
			t.Errorf("%q: error %v", text, err)
		}
	}
}

// tshark returns some fields of each AODV message of a capture.
func tshark(t *testing.T, capture string, fields ...string) (rows [][]string) {
	args := []string{"-n", "-r", capture, "-Y", "aodv", "-T", "fields"}
	for _, f := range fields {
		args = append(args, "-e", f)
	}
	out, err := exec.Command(labtest.Program(t, "tshark"), args...).Output()
	labtest.Check(t, err)
	for line := range strings.Lines(string(out)) {
		rows = append(rows, strings.Split(strings.TrimSuffix(line, "\n"), "\t"))
	}
	return rows
}

// agreeWithTshark decodes a capture both ways, and returns the types in it.
func agreeWithTshark(t *testing.T, capture string) map[Type]int {
	seen := map[Type]int{}
	for _, row := range tshark(t, capture, "udp.payload", "aodv.type", "aodv.flags", "aodv.hopcount", "aodv.rreq_id", "aodv.dest_ip",
		"aodv.dest_seqno", "aodv.orig_ip", "aodv.orig_seqno", "aodv.lifetime", "aodv.unreach_dest_ip") {
		b, err := hex.DecodeString(row[0])
		labtest.Check(t, err)
		m, err := Decode(b)
		labtest.Check(t, err)
		got := fmt.Sprintln(uint8(m.Type))
		switch flags := int(m.Flags) << 8; m.Type {
		case RREQ:
			got = fmt.Sprintln(1, flags, m.Hops, m.ID, m.Dest, m.DestSeq, m.Origin, m.OriginSeq)
		case RREP:
			got = fmt.Sprintln(2, flags, m.Hops, m.Dest, m.DestSeq, m.Origin, m.Lifetime)
		case RERR:
			var seqs, dests []string
			for _, u := range m.Unreachable {
				seqs, dests = append(seqs, fmt.Sprint(u.Seq)), append(dests, u.Dest.String())
			}
			got = fmt.Sprintln(3, flags, strings.Join(seqs, ","), strings.Join(dests, ","))
		}
		if want := strings.Fields(strings.Join(row[1:], " ")); !reflect.DeepEqual(strings.Fields(got), want) {
			t.Errorf("%s: got %s, tshark says %v", row[0], got, want)
		}
		if again := hex.EncodeToString(m.Append(nil)); again != row[0] {
			t.Errorf("%s is encoded again as %s", row[0], again)
		}
		seen[m.Type]++
	}
	return seen
}

func TestDecodesNS3(t *testing.T) {
	t.Parallel()
	if seen := agreeWithTshark(t, labtest.Data(t, "pcap/aodv-ns3-simulated/aodv-chain-regression-test-1-0.pcap")); len(seen) != 4 {
		t.Errorf("the capture gave only %v", seen)
	}
}

func TestTsharkDecodesOurs(t *testing.T) {
	t.Parallel()
	capture, _ := hex.DecodeString("a1b2c3d4" + "00020004" + "0000000000000000" + "0000ffff" + "00000065") // pcap of raw IP
	for _, m := range samples {
		b := m.Append(nil)
		headers, _ := hex.DecodeString(fmt.Sprintf("%016x%08x%08[2]x"+"4500%04[2]x0000000001110000c6124001c6124002"+"028e028e%04x0000", 0, 28+len(b), 8+len(b)))
		capture = append(append(capture, headers...), b...)
	}
	path := filepath.Join(t.TempDir(), "ours.pcap")
	labtest.Check(t, os.WriteFile(path, capture, 0o600))
	if seen := agreeWithTshark(t, path); len(seen) != 4 || seen[RREQ] != 2 {
		t.Errorf("tshark saw only %v", seen)
	}
}

func FuzzDecode(f *testing.F) {
	for _, m := range samples {
		f.Add(m.Append(nil))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if m, err := Decode(b); err == nil {
			if again, err := Decode(m.Append(nil)); err != nil || !reflect.DeepEqual(m, again) {
				t.Errorf("%+v came back as %+v, %v", m, again, err)
			}
		}
	})
}
