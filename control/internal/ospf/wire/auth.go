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
	ID        uint8
	Secret    Secret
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

// Trailer returns the size of the digest that follows each packet.
func (k AuthKey) Trailer() int { return digests[k.Algorithm].size }

func (k AuthKey) padded(size int) []byte {
	b := make([]byte, size)
	copy(b, k.Secret)
	return b
}

func (k AuthKey) seal(b []byte, seq uint32) []byte {
	be.PutUint16(b[14:], uint16(k.Type()))
	if k.Type() != AuthCryptographic {
		copy(b[16:HeaderLen], k.Secret)
		be.PutUint16(b[12:], checksum(b))
		return b
	}
	b[18], b[19] = k.ID, byte(k.Trailer())
	be.PutUint32(b[20:], seq)
	return append(b, k.digest(b)...)
}

func (k AuthKey) digest(packet []byte) []byte {
	d := digests[k.Algorithm]
	key, h := k.padded(d.size), d.new()
	if k.Algorithm == MD5 { // RFC 2328 D.4.3
		h.Write(packet)
		h.Write(key)
		return h.Sum(nil)
	}
	// RFC 5709 3.3 hashes a key longer than the digest, where plain HMAC
	// hashes only one longer than the block.
	if len(k.Secret) > d.size {
		h.Write([]byte(k.Secret))
		key = h.Sum(nil)
	}
	mac := hmac.New(d.new, key)
	mac.Write(packet)
	mac.Write(bytes.Repeat([]byte{0x87, 0x8f, 0xe1, 0xf3}, d.size/4))
	return mac.Sum(nil)
}

// CryptoFields returns the key ID and sequence number of a payload that
// decoded with AuthCryptographic.
func CryptoFields(b []byte) (keyID uint8, seq uint32) { return b[18], be.Uint32(b[20:]) }

// Verify reports whether a payload that decoded was sent with this key.
func (k AuthKey) Verify(b []byte) bool {
	if AuthType(be.Uint16(b[14:])) != k.Type() {
		return false
	}
	switch k.Type() {
	case AuthNone:
		return true
	case AuthSimple:
		return hmac.Equal(b[16:HeaderLen], k.padded(8))
	}
	length, size := int(be.Uint16(b[2:])), k.Trailer()
	return b[18] == k.ID && int(b[19]) == size && len(b) >= length+size && hmac.Equal(b[length:length+size], k.digest(b[:length]))
}
