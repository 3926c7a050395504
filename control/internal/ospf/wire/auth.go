package wire

import (
	"bytes"
	"crypto/hmac"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"hash"
)

// AuthType is the AuType field of the packet header.
type AuthType uint16

// The authentication types.
const (
	AuthNone AuthType = iota
	AuthSimple
	AuthCryptographic
)

func (t AuthType) String() string {
	if t > AuthCryptographic {
		return fmt.Sprintf("type %d", uint16(t))
	}
	return [...]string{"none", "simple", "cryptographic"}[t]
}

// Algorithm is a way to authenticate packets. The empty one is none.
type Algorithm string

// The algorithms.
const (
	Simple     Algorithm = "simple"
	MD5        Algorithm = "md5"
	HMACSHA1   Algorithm = "hmac-sha-1"
	HMACSHA256 Algorithm = "hmac-sha-256"
	HMACSHA384 Algorithm = "hmac-sha-384"
	HMACSHA512 Algorithm = "hmac-sha-512"
)

var digests = map[Algorithm]struct {
	size int
	new  func() hash.Hash
}{
	MD5: {md5.Size, md5.New}, HMACSHA1: {sha1.Size, sha1.New}, HMACSHA256: {sha256.Size, sha256.New},
	HMACSHA384: {sha512.Size384, sha512.New384}, HMACSHA512: {sha512.Size, sha512.New},
}

// Secret is a password or key. It hides itself from fmt, slog and encoders.
type Secret string

const hidden = "(hidden)"

// Format implements fmt.Formatter.
func (Secret) Format(f fmt.State, _ rune) { fmt.Fprint(f, hidden) }

// MarshalText implements encoding.TextMarshaler.
func (Secret) MarshalText() ([]byte, error) { return []byte(hidden), nil }

// AuthKey authenticates packets. The zero key stands for no authentication.
type AuthKey struct {
	Algorithm Algorithm
	ID        uint16
	Secret    Secret
	// Swapped puts the bytes of OSPFv3's protocol ID in the order that FRR 8 has on a little-endian machine.
	Swapped bool
}

// Type returns the AuType of packets that use the key.
func (k AuthKey) Type() AuthType {
	switch k.Algorithm {
	case "":
		return AuthNone
	case Simple:
		return AuthSimple
	}
	return AuthCryptographic
}

// digestLen returns the size of the digest that follows each packet.
func (k AuthKey) digestLen() int { return digests[k.Algorithm].size }

func (k AuthKey) padded(size int) []byte {
	b := make([]byte, size)
	copy(b, k.Secret)
	return b
}

func (a Algorithm) sum(b []byte) []byte {
	h := digests[a].new()
	h.Write(b)
	return h.Sum(nil)
}

// hmac is the digest of RFC 5709 3.3 and RFC 7166 4.5. In OSPFv3, the padding begins with the source address.
func (a Algorithm) hmac(key, packet, source []byte) []byte {
	d := digests[a]
	// OSPF hashes a key longer than the digest, where plain HMAC hashes only one longer than the block.
	if len(key) > d.size {
		key = a.sum(key)
	}
	padding := bytes.Repeat([]byte{0x87, 0x8f, 0xe1, 0xf3}, d.size/4)
	copy(padding, source)
	mac := hmac.New(d.new, key)
	mac.Write(packet)
	mac.Write(padding)
	return mac.Sum(nil)
}
