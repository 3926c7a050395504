package packet

import "testing"

func TestWordsAgreeWithPackageBinary(t *testing.T) {
	var h Frame
	h.put64(3, 0x0807060504030201)
	h.put32(11, 0x0c0b0a09)
	for at := range 16 {
		b := h[at:]
		if h.le16(at) != le.Uint16(b) || h.le32(at) != le.Uint32(b) || h.le64(at) != le.Uint64(b) ||
			h.be16(at) != be.Uint16(b) || h.be32(at) != be.Uint32(b) || h.be64(at) != be.Uint64(b) || at > 2 && at < 15 && int(b[0]) != at-2 {
			t.Errorf("offset %d of %x", at, h[:24])
		}
	}
}
