package wire

import (
	"encoding/binary"
	"iter"
	"slices"
	"strconv"
)

// The types of a path's segments (RFC 4271, RFC 5065).
const (
	Set = 1 + iota
	Sequence
	ConfedSequence
	ConfedSet
)

// ASTrans stands for an AS that does not fit in two bytes (RFC 6793).
const ASTrans = 23456

const maxSegment = 255

// ASPath is the value of AS_PATH, with AS numbers of four bytes.
type ASPath string

// Segment is a part of a path.
type Segment struct {
	Type    uint8
	numbers string
}

// Len is how many AS numbers it has, at least 1.
func (s Segment) Len() int { return len(s.numbers) / 4 }

// At returns one of its AS numbers.
func (s Segment) At(i int) uint32 { return be32(s.numbers[4*i:]) }

// Confed reports whether it is about the members of a confederation.
func (s Segment) Confed() bool { return s.Type >= ConfedSequence }

func (s Segment) append(b []byte) []byte {
	return append(append(b, s.Type, byte(s.Len())), s.numbers...)
}

// ASPath returns the path, which is empty if the set has none.
func (a Attrs) ASPath() ASPath {
	value, _ := a.Get(Path)
	return ASPath(value)
}

// WithASPath sets the path. One that is too long for any message loses its last segments.
func (a Attrs) WithASPath(p ASPath) Attrs {
	b := make([]byte, 0, 128)
	for s := range p.Segments() {
		if len(b)+2+len(s.numbers) > maxValue {
			break
		}
		b = s.append(b)
	}
	return a.with(Path, b)
}

// Segments yields the segments, the nearest first.
func (p ASPath) Segments() iter.Seq[Segment] {
	return func(yield func(Segment) bool) {
		for rest := string(p); rest != ""; {
			end := 2 + 4*int(rest[1])
			if !yield(Segment{rest[0], rest[2:end]}) {
				return
			}
			rest = rest[end:]
		}
	}
}

// Length counts a set as one AS, and a confederation's members as none.
func (p ASPath) Length() (n int) {
	for s := range p.Segments() {
		switch s.Type {
		case Sequence:
			n += s.Len()
		case Set:
			n++
		}
	}
	return n
}

// First returns the neighbouring AS, or 0 for a path from our own AS or confederation.
func (p ASPath) First() uint32 {
	for s := range p.Segments() {
		if !s.Confed() {
			return s.At(0)
		}
	}
	return 0
}

// Last returns the last segment, unless the path is empty.
func (p ASPath) Last() (last Segment, ok bool) {
	for s := range p.Segments() {
		last = s
	}
	return last, p != ""
}

// Count returns how often an AS occurs.
func (p ASPath) Count(as uint32) (n int) {
	for s := range p.Segments() {
		for i := range s.Len() {
			if s.At(i) == as {
				n++
			}
		}
	}
	return n
}

// Prepend puts AS numbers in front, in segments of a type.
func (p ASPath) Prepend(kind uint8, numbers ...uint32) ASPath {
	for len(numbers) > 0 {
		held, rest := 0, p
		if p != "" && p[0] == kind && p[1] < maxSegment {
			held, rest = int(p[1]), p[2:]
		}
		n := min(len(numbers), maxSegment-held)
		b := append(make([]byte, 0, 128), kind, byte(held+n))
		for _, as := range numbers[len(numbers)-n:] {
			b = binary.BigEndian.AppendUint32(b, as)
		}
		p, numbers = ASPath(append(b, rest...)), numbers[:len(numbers)-n]
	}
	return p
}

// Map replaces each AS number, and leaves out those that become 0.
func (p ASPath) Map(replace func(uint32) uint32) ASPath {
	var b []byte
	for s := range p.Segments() {
		var numbers []byte
		for i := range s.Len() {
			if as := replace(s.At(i)); as != 0 {
				numbers = binary.BigEndian.AppendUint32(numbers, as)
			}
		}
		if numbers != nil {
			b = Segment{s.Type, string(numbers)}.append(b)
		}
	}
	return ASPath(b)
}

// HasConfed reports whether it names members of a confederation.
func (p ASPath) HasConfed() bool {
	for s := range p.Segments() {
		if s.Confed() {
			return true
		}
	}
	return false
}

// WithoutConfed leaves out the members of a confederation.
func (p ASPath) WithoutConfed() ASPath {
	if !p.HasConfed() {
		return p
	}
	var b []byte
	for s := range p.Segments() {
		if !s.Confed() {
			b = s.append(b)
		}
	}
	return ASPath(b)
}

// AppendText appends the path as GoBGP writes it, such as "(65001) 64500 {64501,64502}".
func (p ASPath) AppendText(b []byte) []byte {
	marks := [...][3]string{Set: {"{", ",", "}"}, Sequence: {"", " ", ""}, ConfedSequence: {"(", " ", ")"}, ConfedSet: {"[", ",", "]"}}
	start := len(b)
	for s := range p.Segments() {
		if len(b) > start {
			b = append(b, ' ')
		}
		b = append(b, marks[s.Type][0]...)
		for i := range s.Len() {
			if i > 0 {
				b = append(b, marks[s.Type][1]...)
			}
			b = strconv.AppendUint(b, uint64(s.At(i)), 10)
		}
		b = append(b, marks[s.Type][2]...)
	}
	return b
}

func (p ASPath) String() string { return string(p.AppendText(nil)) }

// validPath checks a path whose AS numbers have a width (RFC 7606 7.2, RFC 7607).
func validPath(b []byte, width int) bool {
	for len(b) > 0 {
		if len(b) < 2 || b[0] < Set || b[0] > ConfedSet || b[1] == 0 || len(b) < 2+width*int(b[1]) {
			return false
		}
		end := 2 + width*int(b[1])
		for i := 2; i < end; i += width {
			if be16(b[i:]) == 0 && be16(b[i+width-2:]) == 0 {
				return false
			}
		}
		b = b[end:]
	}
	return true
}

// widen reads a valid path whose AS numbers have two bytes.
func widen(narrow []byte) ASPath {
	var b []byte
	for len(narrow) > 0 {
		end := 2 + 2*int(narrow[1])
		b = append(b, narrow[:2]...)
		for as := range slices.Chunk(narrow[2:end], 2) {
			b = append(b, 0, 0, as[0], as[1])
		}
		narrow = narrow[end:]
	}
	return ASPath(b)
}

// narrow writes the path with AS numbers of two bytes, and reports whether some did not fit.
func (p ASPath) narrow() (b []byte, lossy bool) {
	for s := range p.Segments() {
		b = append(b, s.Type, byte(s.Len()))
		for i := range s.Len() {
			b = binary.BigEndian.AppendUint16(b, narrowAS(s.At(i)))
			lossy = lossy || s.At(i) > 0xffff
		}
	}
	return b, lossy
}

func narrowAS(as uint32) uint16 {
	if as > 0xffff {
		return ASTrans
	}
	return uint16(as)
}

// merge restores the end of a path from AS4_PATH (RFC 6793, 4.2.3).
func (p ASPath) merge(end ASPath) ASPath {
	lead := p.Length() - end.Length()
	if lead < 0 {
		return p
	}
	var kept []Segment
	for s := range p.Segments() {
		if lead == 0 && !s.Confed() {
			break
		}
		switch s.Type {
		case Sequence:
			s.numbers = s.numbers[:4*min(lead, s.Len())]
			lead -= s.Len()
		case Set:
			lead--
		}
		kept = append(kept, s)
	}
	for _, s := range slices.Backward(kept) {
		if s.Type == Sequence && end != "" && end[0] == Sequence && s.Len()+int(end[1]) <= maxSegment {
			s.numbers += string(end[2 : 2+4*int(end[1])])
			end = end[2+4*int(end[1]):]
		}
		end = ASPath(s.append(nil)) + end
	}
	return end
}
