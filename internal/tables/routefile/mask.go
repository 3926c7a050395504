package routefile

import (
	"fmt"
	"math/bits"
	"net/netip"
	"strconv"
	"strings"
)

// leadingOnes returns the length of a mask, or of the inverse of one.
func leadingOnes(mask netip.Addr, inverse bool) (length int, ok bool) {
	for i, b := range mask.AsSlice() {
		if inverse {
			b = ^b
		}
		ones := bits.LeadingZeros8(^b)
		if b<<ones != 0 || ones > 0 && length < 8*i {
			return 0, false
		}
		length += ones
	}
	return length, mask.IsValid()
}

// parseLength reads 16, /16, 255.255.0.0 or 0xffff0000 as the length of addr's prefix.
func parseLength(text string, addr netip.Addr, wildcard bool) (int, bool) {
	if text = strings.TrimSpace(strings.TrimPrefix(text, "/")); text == "" {
		return 0, false
	}
	if n, err := strconv.ParseUint(strings.TrimSuffix(strings.TrimSuffix(text, ".0"), ",0"), 10, 8); err == nil {
		return int(n), int(n) <= addr.BitLen()
	}
	mask, _ := netip.ParseAddr(text)
	if hex, ok := strings.CutPrefix(strings.ToLower(text), "0x"); ok && len(hex) == 8 {
		if n, err := strconv.ParseUint(hex, 16, 32); err == nil {
			mask = netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)})
		}
	}
	length, ok := leadingOnes(mask, wildcard)
	return length, ok && mask.BitLen() == addr.BitLen()
}

func maskError(text string, addr netip.Addr) error {
	if _, ok := parseLength(text, addr, true); ok {
		return fmt.Errorf("%q is a wildcard mask: title its column wildcard, or give a netmask", text)
	}
	return fmt.Errorf("%q is not a netmask or prefix length for %s, such as 255.255.0.0 or 16", clip(text), addr)
}

// isNetmask reports whether a word can only be meant as a mask, even a mistyped one.
func isNetmask(word string) bool {
	return strings.HasPrefix(word, "255.") || strings.HasPrefix(word, "/") || len(word) == 10 && strings.EqualFold(word[:3], "0xf") ||
		len(word) > 5 && strings.EqualFold(word[:5], "ffff:") ||
		strings.HasSuffix(word, ".0.0.0") && strings.Contains(" 128 192 224 240 248 252 254 ", " "+word[:len(word)-6]+" ")
}

// joinMask moves a mask that stands in a word of its own into the first word.
func joinMask(words []string) ([]string, error) {
	text, suffix, hasLength := strings.Cut(words[0], "/")
	if hasLength && len(suffix) > 3 { // 198.19.0.0/255.255.0.0
		if addr, err := netip.ParseAddr(text); err == nil {
			length, ok := parseLength(suffix, addr, false)
			if !ok {
				return nil, maskError(suffix, addr)
			}
			words[0] = text + "/" + strconv.Itoa(length)
		}
	}
	for i := 1; i < len(words); i++ {
		from, word, wildcard := i, words[i], false
		switch {
		case i+1 < len(words) && (word == "/" || strings.EqualFold(word, "mask") || strings.EqualFold(word, "netmask") || word == "prefixlen"):
			i++
			word = words[i]
		case isNetmask(word):
		case hasLength || i > 1:
			continue
		case len(word) <= 3 && word[0] >= '0' && word[0] <= '9' && !strings.Contains(word, ":"):
		case word == text && (word == "0.0.0.0" || word == "::"):
		case strings.HasPrefix(word, "0.") && (strings.HasSuffix(word, ".255") || len(words) > 2 && word != "0.0.0.0"):
			wildcard = true
		default:
			continue
		}
		prefix, err := ParsePrefix(words[0])
		if err != nil {
			return words, nil //nolint:nilerr // the caller says what is wrong with the first word
		}
		length, ok := parseLength(word, prefix.Addr(), wildcard)
		if !ok {
			return nil, maskError(word, prefix.Addr())
		}
		if hasLength && length != prefix.Bits() {
			return nil, fmt.Errorf("%s and the mask %s disagree", prefix, word)
		}
		words[0] = text + "/" + strconv.Itoa(length)
		return append(words[:from], words[i+1:]...), nil
	}
	return words, nil
}
