package nfqueue

import (
	"bytes"
	"testing"
)

func packetMessage(sender, payload []byte) []byte {
	var q queue
	q.begin(messagePacket)
	q.add(attrHeader, []byte{0, 0, 1, 2, 8, 0, 0})
	q.add(attrInDevice, []byte{0, 0, 0, 7})
	q.add(attrSender, append(be.AppendUint16(nil, uint16(len(sender))), append([]byte{0, 0}, sender...)...))
	q.add(attrPayload, payload)
	return q.request
}

func FuzzParseArrival(f *testing.F) {
	f.Add([]byte{1, 2, 3, 4, 5, 6}, []byte("odd length."), []byte{})
	f.Add([]byte{1, 2, 3, 4, 5, 6, 7, 8}, []byte{}, packetMessage(nil, []byte("cut short"))[:50])
	f.Fuzz(func(t *testing.T, sender, payload, garbage []byte) {
		if a, _ := parseArrival(garbage); len(a.payload) > len(garbage) {
			t.Errorf("%x has the payload %x", garbage, a.payload)
		}
		sender, payload = sender[:min(len(sender), 8)], payload[:min(len(payload), 9000)]
		var want [6]byte
		copy(want[:], sender)
		if a, ok := parseArrival(packetMessage(sender, payload)); !ok || a.id != 0x102 || a.ifindex != 7 || a.sender != want || !bytes.Equal(a.payload, payload) {
			t.Errorf("from %x with %x: got %+v", sender, payload, a)
		}
	})
}
