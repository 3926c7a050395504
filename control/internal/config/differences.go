package config

import (
	"cmp"
	"fmt"
	"reflect"
	"strings"
)

// Differences names the settings that differ between two configurations, with
// those in GoBGP's file. It gives no values, for some are passwords.
func Differences(old, next *Config) []string {
	var d differ
	d.compare("", reflect.ValueOf(old), reflect.ValueOf(next))
	if !reflect.DeepEqual(old.loopback, next.loopback) {
		d.add("interface lo")
	}
	if old.BGP != nil && next.BGP != nil && old.BGP.File != nil && next.BGP.File != nil {
		d.compare("GoBGP's file: ", reflect.ValueOf(old.BGP.File.BgpConfigSet), reflect.ValueOf(next.BGP.File.BgpConfigSet))
	}
	if d.unlisted > 0 {
		return append(d.lines, fmt.Sprintf("%d more", d.unlisted))
	}
	return d.lines
}

type differ struct {
	lines    []string
	unlisted int
}

func (d *differ) add(line string) {
	const most = 100
	if len(d.lines) < most {
		d.lines = append(d.lines, strings.TrimRight(line, ".: "))
	} else {
		d.unlisted++
	}
}

// keyOf returns what a file calls a field, or "" if it is no setting.
func keyOf(field reflect.StructField) string {
	key, _, _ := strings.Cut(cmp.Or(field.Tag.Get("toml"), field.Tag.Get("mapstructure")), ",")
	if key == "-" || key == "state" || !field.IsExported() {
		return ""
	}
	return key
}

// isTable reports whether a type is a table of settings, and not a single value such as an address.
func isTable(t reflect.Type) bool {
	for i := 0; t.Kind() == reflect.Struct && i < t.NumField(); i++ {
		if keyOf(t.Field(i)) != "" {
			return true
		}
	}
	return false
}

// compare names the differences under a path, which ends with its separator.
func (d *differ) compare(path string, a, b reflect.Value) {
	switch {
	case reflect.DeepEqual(a.Interface(), b.Interface()):
	case a.Kind() == reflect.Pointer && a.IsNil():
		d.add(strings.TrimRight(path, ".") + " is added")
	case a.Kind() == reflect.Pointer && b.IsNil():
		d.add(strings.TrimRight(path, ".") + " is removed")
	case a.Kind() == reflect.Pointer:
		d.compare(path, a.Elem(), b.Elem())
	case isTable(a.Type()):
		for i := range a.NumField() {
			if key := keyOf(a.Type().Field(i)); key == "config" && isTable(a.Field(i).Type()) { // GoBGP has one in every table
				d.compare(path, a.Field(i), b.Field(i))
			} else if key != "" {
				d.compare(path+key+".", a.Field(i), b.Field(i))
			}
		}
	case a.Kind() == reflect.Slice && a.Len()+b.Len() == 0:
	case a.Kind() != reflect.Slice || !d.compareNamed(strings.TrimRight(path, "."), a, b):
		d.add(path)
	}
}

// nameOf returns what identifies an element of a list of tables, or "".
func nameOf(v reflect.Value) string {
	if v.Kind() != reflect.Struct {
		return ""
	}
	for i := range v.NumField() {
		switch key := keyOf(v.Type().Field(i)); {
		case key == "config":
			return nameOf(v.Field(i))
		case v.Field(i).IsZero():
		case key == "name", key == "prefix", key == "path", key == "address", strings.HasSuffix(key, "-name"),
			key == "neighbor-address", key == "neighbor-interface":
			return fmt.Sprint(v.Field(i))
		}
	}
	return ""
}

// compareNamed matches the elements of two lists by name, and reports whether that explained the difference.
func (d *differ) compareNamed(path string, a, b reflect.Value) bool {
	var named [2]map[string]reflect.Value
	for side, list := range []reflect.Value{a, b} {
		named[side] = map[string]reflect.Value{}
		for _, element := range list.Seq2() {
			name := nameOf(element)
			if name == "" || named[side][name].IsValid() {
				return false
			}
			named[side][name] = element
		}
	}
	before := len(d.lines) + d.unlisted
	reordered := false
	for i, element := range b.Seq2() {
		name := nameOf(element)
		if old := named[0][name]; !old.IsValid() {
			d.add(path + " " + name + " is added")
		} else {
			d.compare(path+" "+name+": ", old, element)
		}
		reordered = reordered || int(i.Int()) < a.Len() && nameOf(a.Index(int(i.Int()))) != name
	}
	for _, element := range a.Seq2() {
		if name := nameOf(element); !named[1][name].IsValid() {
			d.add(path + " " + name + " is removed")
		}
	}
	// GoBGP lists its families in no fixed order.
	return len(d.lines)+d.unlisted > before || !reordered || strings.HasSuffix(path, "afi-safis")
}
