// Package fib defines the longest-prefix-match tables that Carom forwards by.
//
// A table maps IPv4 and IPv6 prefixes to next-hop groups. Each algorithm has
// its own package below this one, and all of them pass the suite in fibtest.
package fib

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

// Group identifies a next-hop group. A table gives it no meaning.
type Group uint16

const (
	// NoRoute is the answer for an address that no prefix covers.
	NoRoute Group = 0
	// MaxGroup is the highest group that a table stores.
	MaxGroup Group = 0xfffe
)

// DefaultMaxPrefixes is the capacity of a table whose Options leave it open.
const DefaultMaxPrefixes = 16_000_000

// ErrFull is wrapped by the error of an Insert that found no room.
var ErrFull = errors.New("the forwarding table is full")

// Table is a forwarding table for both address families.
//
// One goroutine at a time, the writer, may call any method. Any number of
// other goroutines may call the three lookup methods at the same time, each
// between Enter and Leave of its own Reader. Lookups take no lock and do not
// allocate. A lookup that races an update gives the answer from before or
// from after it, never a third.
type Table interface {
	// Insert adds a prefix or replaces its group. Host bits are ignored.
	// After an error the table is as it was. Replacing a group never fails
	// for lack of room.
	Insert(prefix netip.Prefix, group Group) error
	// Delete removes a prefix and reports whether it was there.
	Delete(prefix netip.Prefix) bool
	// Get returns the group of exactly this prefix, or NoRoute.
	Get(prefix netip.Prefix) Group

	// Lookup returns the group of the longest prefix that covers addr. An
	// IPv4-mapped address is an IPv6 address.
	Lookup(addr netip.Addr) Group
	// Lookup4 sets groups[i] to the answer for addrs[i], for a batch of any
	// size. groups must be at least as long as addrs.
	Lookup4(addrs []Addr4, groups []Group)
	// Lookup6 is Lookup4 for IPv6.
	Lookup6(addrs []Addr6, groups []Group)

	// Stats describes the table as it is now.
	Stats() Stats
	// Close frees the table's memory. No lookup may be running.
	Close()
}

// Options configure a new table. The zero value suits a table that only one
// goroutine uses.
type Options struct {
	// Readers are the goroutines that look up while the writer updates.
	Readers *Readers
	// MaxPrefixes bounds the prefixes of both families together. Zero
	// means DefaultMaxPrefixes.
	MaxPrefixes int
}

// Limit returns the capacity that the options ask for.
func (o Options) Limit() int {
	if o.MaxPrefixes > 0 {
		return o.MaxPrefixes
	}
	return DefaultMaxPrefixes
}

// Stats describes both halves of a table.
type Stats struct {
	IPv4 FamilyStats `json:"ipv4"`
	IPv6 FamilyStats `json:"ipv6"`
}

// FamilyStats describes one address family of a table.
type FamilyStats struct {
	Prefixes int `json:"prefixes"`
	// Bytes is the memory in use that lookups read: the sum over Levels.
	Bytes int `json:"bytes"`
	// WriterBytes is the memory that only updates use.
	WriterBytes int `json:"writer_bytes"`
	// Levels breaks Bytes down by level or pipeline stage.
	Levels []Level `json:"levels"`
	// Depth is the most nodes that one lookup visits.
	Depth int `json:"depth"`
	// Writes counts the stores to lookup memory since the table was made.
	Writes uint64 `json:"writes"`
}

// Level is one level or pipeline stage of a lookup structure.
type Level struct {
	Name  string `json:"name"`
	Nodes int    `json:"nodes"`
	Bytes int    `json:"bytes"`
}

// Addr4 is an IPv4 address as a number: 1.2.3.4 is 0x01020304.
type Addr4 uint32

// Addr6 is an IPv6 address as two numbers, the most significant first.
type Addr6 struct{ Hi, Lo uint64 }

// From4 converts an IPv4 address.
func From4(addr netip.Addr) Addr4 {
	b := addr.As4()
	return Addr4(binary.BigEndian.Uint32(b[:]))
}

// From6 converts an IPv6 address.
func From6(addr netip.Addr) Addr6 {
	b := addr.As16()
	return Addr6{binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:])}
}

// Addr is the inverse of From4.
func (a Addr4) Addr() netip.Addr {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], uint32(a))
	return netip.AddrFrom4(b)
}

// Addr is the inverse of From6.
func (a Addr6) Addr() netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:8], a.Hi)
	binary.BigEndian.PutUint64(b[8:], a.Lo)
	return netip.AddrFrom16(b)
}

// CheckInsert returns the error with which every table refuses these
// arguments to Insert, or nil if they are valid.
func CheckInsert(prefix netip.Prefix, group Group) error {
	if !prefix.IsValid() {
		return errors.New("the prefix is not valid")
	}
	if group == NoRoute || group > MaxGroup {
		return fmt.Errorf("%s: group %d is outside 1 to %d", prefix, group, MaxGroup)
	}
	return nil
}
