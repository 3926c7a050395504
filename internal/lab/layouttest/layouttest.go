// Package layouttest checks that a structure which Go shares with a BPF program has one layout in both.
package layouttest

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
)

// field is a number, or an array of numbers, anywhere inside a structure.
type field struct {
	name         string
	offset, size int
}

func (f field) overlaps(other field) bool {
	return f.offset < other.offset+other.size && other.offset < f.offset+f.size
}

// Compare checks T against a struct of a compiled program. Each field of T must have the
// name, the place and the size of one in C, and none of C's may be left out. Case and
// underscores do not count. renamed has C's name for the fields that Go calls otherwise.
func Compare[T any](t *testing.T, spec *ebpf.CollectionSpec, name string, renamed map[string]string) {
	t.Helper()
	var c *btf.Struct
	if err := spec.Types.TypeByName(name, &c); err != nil {
		t.Fatal(err)
	}
	if size := reflect.TypeFor[T]().Size(); size != uintptr(c.Size) {
		t.Errorf("struct %s has %d bytes in C, and %d in Go", name, c.Size, size)
	}
	plain := func(name string) string { return strings.ToLower(strings.ReplaceAll(name, "_", "")) }
	inC, inGo := fieldsInC(c, "", 0), fieldsInGo(reflect.TypeFor[T](), "", 0)
	for _, g := range inGo {
		matches := func(c field) bool {
			return c.offset == g.offset && c.size == g.size && (plain(c.name) == plain(g.name) || c.name == renamed[g.name])
		}
		if g.name != "_" && !slices.ContainsFunc(inC, matches) {
			t.Errorf("struct %s has no field %s of %d bytes at %d in C", name, g.name, g.size, g.offset)
		}
	}
	for _, c := range inC {
		if !slices.ContainsFunc(inGo, c.overlaps) {
			t.Errorf("struct %s has no field %s at %d in Go", name, c.name, c.offset)
		}
	}
}

// fieldsInC also lists each element of a short array, which Go may have as fields.
func fieldsInC(of btf.Type, name string, offset int) (fields []field) {
	size, _ := btf.Sizeof(of)
	switch of := btf.UnderlyingType(of).(type) {
	case *btf.Struct:
		for _, member := range of.Members {
			fields = append(fields, fieldsInC(member.Type, member.Name, offset+int(member.Offset.Bytes()))...)
		}
		return fields
	case *btf.Array:
		if _, nested := btf.UnderlyingType(of.Type).(*btf.Struct); nested {
			return append(fieldsInC(of.Type, name, offset), field{name, offset, size})
		}
		const short = 4
		for i, each := 0, size/int(of.Nelems); i < int(of.Nelems) && of.Nelems <= short; i++ {
			fields = append(fields, field{fmt.Sprintf("%s[%d]", name, i), offset + i*each, each})
		}
	}
	return append(fields, field{name, offset, size})
}

func fieldsInGo(of reflect.Type, name string, offset int) (fields []field) {
	if of.Kind() == reflect.Struct && of.PkgPath() != "sync/atomic" {
		for member := range of.Fields() {
			fields = append(fields, fieldsInGo(member.Type, member.Name, offset+int(member.Offset))...)
		}
		return fields
	}
	if of.Kind() == reflect.Array && of.Elem().Kind() == reflect.Struct {
		fields = fieldsInGo(of.Elem(), name, offset)
	}
	return append(fields, field{name, offset, int(of.Size())})
}
