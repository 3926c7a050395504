// Package conf reads GoBGP's configuration file. GoBGP passes over much that it
// does not understand; here a key either works, or is refused or warned of.
package conf

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/viper"
	"golang.org/x/sys/unix"
	"gopkg.in/yaml.v3"

	"carom/internal/text/textfile"
	"carom/internal/text/tomlfile"
)

const (
	maxFileSize = 16 << 20
	maxNesting  = 64
)

// File is a configuration that GoBGP accepts. It is never changed. Its
// neighbours have their groups' settings and their defaults, and one that is
// named by its interface has no address yet.
type File struct {
	oc.BgpConfigSet
	Path string
	// Warnings are about what has no effect, or not the one that it seems to have.
	Warnings []string
}

// Read reads and validates a file. It needs no privileges, looks at no
// interface, and shares nothing with a running speaker.
func Read(path string) (*File, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// ReadText is the first half of Read.
func ReadText(path string) ([]byte, error) { return textfile.ReadFile(path, maxFileSize) }

// No TOML file begins in either of these ways.
var (
	yamlStart = regexp.MustCompile(`^(\s*#.*\n)*\s*(---|%YAML|"?[\w-]+"?[ \t]*:\s)`)
	jsonStart = regexp.MustCompile(`^\s*\{`)
)

// formatOf goes by the name of a file, and then by its first line.
func formatOf(path string, text []byte) string {
	switch ext := strings.ToLower(filepath.Ext(path)); {
	case ext == ".yaml" || ext == ".yml" || ext == ".json":
		return ext[1:]
	case jsonStart.Match(text):
		return "json"
	case yamlStart.Match(text):
		return "yaml"
	}
	return "toml"
}

// Parse is the second half of Read.
func Parse(path string, text []byte) (*File, error) {
	format := formatOf(path, text)
	if nesting(text) > maxNesting {
		return nil, fmt.Errorf("%s: brackets are nested deeper than the limit of %d", path, maxNesting)
	}
	// GoBGP's reader does not say where a syntax error is.
	if format == "toml" {
		if err := tomlfile.Check(text); err != nil {
			return nil, tomlfile.In(path, err)
		}
		if syntax, ok := errors.AsType[*toml.DecodeError](toml.Unmarshal(text, &struct{}{})); ok {
			line, _ := syntax.Position()
			return nil, fmt.Errorf("%s:%d: %w", path, line, syntax)
		}
	}
	f := &File{Path: path}
	if err := f.load(text, format); err != nil {
		return nil, fmt.Errorf("%s: %s", path, strings.Join(strings.Fields(err.Error()), " "))
	}
	return f, nil
}

// Clone returns a copy whose lists may be changed. What their elements refer to is shared.
func (f *File) Clone() *File {
	c := *f
	c.Neighbors, c.PeerGroups = slices.Clone(f.Neighbors), slices.Clone(f.PeerGroups)
	c.DynamicNeighbors, c.Warnings = slices.Clone(f.DynamicNeighbors), nil
	c.RpkiServers, c.BmpServers, c.MrtDump = slices.Clone(f.RpkiServers), slices.Clone(f.BmpServers), slices.Clone(f.MrtDump)
	return &c
}

func (f *File) warn(format string, args ...any) {
	if text := f.Path + ": " + fmt.Sprintf(format, args...); !slices.Contains(f.Warnings, text) {
		f.Warnings = append(f.Warnings, text)
	}
}

func nesting(text []byte) (deepest int) {
	depth := 0
	for _, c := range text {
		switch c {
		case '[', '{':
			depth++
			deepest = max(deepest, depth)
		case ']', '}':
			depth = max(depth-1, 0)
		}
	}
	return deepest
}

func (f *File) load(text []byte, format string) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("GoBGP cannot use it: %v", r)
		}
	}()
	// Of two equal keys, JSON's reader keeps the last. JSON is YAML too, whose reader objects.
	if format == "json" {
		if err := yaml.Unmarshal(text, &table{}); err != nil && strings.Contains(err.Error(), "already defined") {
			return errors.New(strings.TrimPrefix(err.Error(), "yaml: unmarshal errors:"))
		}
	}
	reader := viper.New()
	reader.SetConfigType(format)
	if err := reader.ReadConfig(bytes.NewReader(text)); err != nil {
		return err
	}
	root, err := f.table(reader.AllSettings(), reflect.TypeFor[oc.BgpConfigSet](), "")
	if err != nil {
		return err
	}
	if at(root, "global", "config")["as"] == nil {
		return errors.New("[global.config] needs as and router-id")
	}
	neighbors := tables(root["neighbors"])
	identities := make([]oc.NeighborConfig, len(neighbors))
	for i, n := range neighbors {
		if identities[i], err = f.detach(n, tables(root["peer-groups"])); err != nil {
			return fmt.Errorf("neighbors[%d]: %w", i, err)
		}
	}
	if err := f.decode(root); err != nil {
		return err
	}
	for i, id := range identities {
		n := &f.Neighbors[i]
		n.Config.PeerGroup, n.Config.NeighborInterface = id.PeerGroup, id.NeighborInterface
		n.Config.NeighborAddress, n.State.NeighborAddress = id.NeighborAddress, id.NeighborAddress
	}
	if err := f.CheckSessions(); err != nil {
		return err
	}
	return f.checkPolicies()
}

var (
	hostName = regexp.MustCompile(`^[a-zA-Z][\w.-]*$`)
	resolve  = net.ResolveIPAddr
)

// detach gives a neighbour its group's settings, and takes out what names the
// group or a link. Given those, GoBGP would write to a global map that the
// speaker reads, let the group overrule some of the neighbour's own keys, and
// fail unless the link and the neighbour were there already.
func (f *File) detach(n table, groups []table) (id oc.NeighborConfig, err error) {
	own := at(n, "config")
	id.PeerGroup, _ = own["peer-group"].(string)
	id.NeighborAddress, _ = own["neighbor-address"].(string)
	id.NeighborInterface, _ = own["neighbor-interface"].(string)
	if id.PeerGroup != "" {
		i := slices.IndexFunc(groups, func(g table) bool { return at(g, "config")["peer-group-name"] == id.PeerGroup })
		if i < 0 {
			return id, fmt.Errorf("there is no peer group %q", id.PeerGroup)
		}
		if as := at(groups[i], "config")["peer-as"]; as != nil && as != int64(0) {
			if own["peer-as"] != nil && own["peer-as"] != as {
				f.warn("the peer-as of neighbour %s%s gives way to that of its group, %v", id.NeighborAddress, id.NeighborInterface, as)
			}
			own["peer-as"] = as
		}
		inherit(n, groups[i])
	}
	delete(own, "peer-group")
	delete(own, "peer-group-name")
	delete(own, "neighbor-interface")
	addr, err := netip.ParseAddr(id.NeighborAddress)
	if err != nil && hostName.MatchString(id.NeighborAddress) {
		var found *net.IPAddr
		if found, err = resolve("ip", id.NeighborAddress); err == nil {
			addr, err = netip.ParseAddr(found.String())
		}
	}
	if link, ok := at(n, "transport", "config")["bind-interface"].(string); ok && addr.IsLinkLocalUnicast() && addr.Zone() == "" {
		addr = addr.WithZone(link)
	}
	switch {
	case id.NeighborInterface != "":
		if addr, id.NeighborAddress = netip.MustParseAddr("fe80::1"), ""; n["afi-safis"] == nil {
			n["afi-safis"] = []table{{"config": table{"afi-safi-name": "ipv4-unicast"}}, {"config": table{"afi-safi-name": "ipv6-unicast"}}}
		}
	case err != nil:
		return id, fmt.Errorf("neighbor-address %q is not an address: give one, or a neighbor-interface", id.NeighborAddress)
	case addr.Is6() && addr.IsLinkLocalUnicast() && addr.Zone() == "":
		return id, fmt.Errorf("%s is on every link: name one, as in \"%[1]s%%eth0\"", addr)
	default:
		addr = addr.Unmap()
		id.NeighborAddress = addr.String() // GoBGP compares addresses as text
	}
	own["neighbor-address"] = addr.WithZone("").String()
	return id, nil
}

// inherit fills in the keys that a table lacks.
func inherit(own, group table) {
	for key, value := range maps.All(group) {
		if inner, ok := value.(table); ok {
			if own[key] == nil {
				own[key] = table{}
			}
			inherit(own[key].(table), inner)
		} else if own[key] == nil {
			own[key] = value
		}
	}
}

// decode goes through a file in memory, because GoBGP reads only from a path.
func (f *File) decode(root table) error {
	fd, err := unix.MemfdCreate("gobgp", unix.MFD_CLOEXEC)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), "gobgp")
	defer file.Close()
	if err := json.NewEncoder(file).Encode(root); err != nil {
		return err
	}
	set, err := oc.ReadConfigfile(fmt.Sprint("/proc/self/fd/", fd), "json")
	if err == nil {
		f.BgpConfigSet = *set
	}
	return err
}
