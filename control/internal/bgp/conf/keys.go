package conf

import (
	"fmt"
	"maps"
	"math"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"carom/internal/text/suggest"
)

// table is a table of the file. Once checked, its values are tables, []table,
// []any, strings, booleans, int64 and float64.
type table = map[string]any

// at returns the table under some keys, or nil.
func at(t table, keys ...string) table {
	for _, key := range keys {
		t, _ = t[key].(table)
	}
	return t
}

func tables(value any) []table {
	list, _ := value.([]table)
	return list
}

// ignored lists the keys that GoBGP accepts and then does not use. Those that
// would let routes through are refused. The rest only draw a warning.
var ignored = []struct {
	key     *regexp.Regexp
	refused bool
	advice  string
}{
	{regexp.MustCompile(`\.in-policy-list$`), true, "write import-policy-list"},
	{regexp.MustCompile(`\.default-in-policy$`), true, "write default-import-policy"},
	{regexp.MustCompile(`\.afi-safis\.apply-policy\.`), true, "put apply-policy beside afi-safis, and match a family with bgp-conditions.afi-safi-in-list"},
	{regexp.MustCompile(`^(global\.afi-safis.*|.*\.afi-safis\.[\w-]+)\.prefix-limit\.config\.max-prefixes$`), true, "write prefix-limit.config.max-prefixes directly in a neighbour's afi-safis"},
	{regexp.MustCompile(`\.(med-eq|local-pref-eq|install-protocol-eq|match-tag-set\.tag-set)$`), true, "the statement would match every route, so match on a community or an AS path instead"},
	{regexp.MustCompile(`\.call-policy$`), true, "name both policies, in order, in the policy list"},
	{regexp.MustCompile(`community-set-ref$`), true, "write the communities in communities-list"},
	{regexp.MustCompile(`\.set-tag$`), true, "use set-community"},
	{regexp.MustCompile(`^collector\.config\.url$`), true, "use bmp-servers or mrt-dump"},
	{regexp.MustCompile(`\.send-community$`), false, "communities are always sent, unless an export policy removes them"},
	{regexp.MustCompile(`^global\..*\.(send-default-route|restart-timer)$`), false, "set it in a neighbour's afi-safis"},
	{regexp.MustCompile(`\.afi-safis\.[\w-]+\.prefix-limit\.config\.restart-timer$`), false, "write prefix-limit directly in a neighbour's afi-safis"},
	{regexp.MustCompile(`^global\.graceful-restart\.`), false, "set it on each neighbour or peer group"},
	{regexp.MustCompile(`^global\.default-route-distance\.`), false, "eBGP routes have distance 20 and iBGP routes 200"},
	{regexp.MustCompile(`\.(maximum-paths|allow-multiple-as)$`), false, "multipath takes every equal path, from any AS"},
	{regexp.MustCompile(`^(neighbors|peer-groups|global\.afi-safis)\b.*\.(use-multiple-paths|route-selection-options)\.`), false, "set it directly under [global]"},
	{regexp.MustCompile(`\.(route-flap-damping|minimum-advertisement-interval|mtu-discovery|stale-routes-time|advertise-inactive-routes|enable-aigp|route-mirroring-enabled)$`), false, "remove it"},
	{regexp.MustCompile(`^(rpki-servers\.config\.(refresh-time|hold-time|preference)|mrt-dump\.config\.table-name)$`), false, "remove it"},
	{regexp.MustCompile(`\.state\.`), false, "settings go under config"},
}

// ceilings are the limits that are lower than their fields'.
var ceilings = []struct {
	suffix string
	most   float64
}{
	{"port", 65535}, {"hold-time", 65535}, {"keepalive-interval", 65535}, {"shutdown-threshold-pct", 100},
	{".graceful-restart.config.restart-time", 4095}, {".long-lived-graceful-restart.config.restart-time", 1<<24 - 1},
}

var indices = regexp.MustCompile(`\[\d+\]`)

// table checks a table against the struct that GoBGP reads it into.
func (f *File) table(value any, t reflect.Type, key string) (table, error) {
	given, ok := value.(table)
	if !ok {
		return nil, fmt.Errorf("%s: this must be a table", key)
	}
	fields, checked := map[string]reflect.Type{}, table{}
	for field := range t.Fields() {
		fields[field.Tag.Get("mapstructure")] = field.Type
	}
	for _, written := range slices.Sorted(maps.Keys(given)) {
		name := strings.ToLower(written)
		inner := strings.TrimPrefix(key+"."+name, ".")
		if fields[name] == nil {
			return nil, fmt.Errorf("unknown key %s%s", inner, suggest.Hint(name, slices.Sorted(maps.Keys(fields))))
		} else if given[written] == nil {
			continue
		}
		value, err := f.value(given[written], fields[name], inner)
		if err == nil {
			err = f.checkUse(value, inner)
		}
		if err != nil {
			return nil, err
		}
		if name != "state" {
			checked[name] = value
		}
	}
	return checked, nil
}

func (f *File) checkUse(value any, key string) error {
	switch value := value.(type) {
	case table, []table:
		return nil
	case []any:
		if len(value) == 0 {
			return nil
		}
	}
	plain := indices.ReplaceAllString(key, "")
	if value == int64(0) && strings.HasSuffix(key, ".set-local-pref") {
		return fmt.Errorf("%s: GoBGP takes 0 as no action: write 1", key)
	}
	// Spelling out a default changes nothing. But to match on 0 is to match.
	if reflect.ValueOf(value).IsZero() && !strings.HasSuffix(key, "-eq") || value == "accept-route" {
		return nil
	}
	for _, rule := range ignored {
		if !rule.key.MatchString(plain) {
			continue
		}
		if rule.refused {
			return fmt.Errorf("%s: GoBGP would ignore this: %s", key, rule.advice)
		}
		f.warn("%s has no effect: %s", plain, rule.advice)
		break
	}
	return nil
}

func (f *File) value(value any, t reflect.Type, key string) (any, error) {
	switch t.Kind() {
	case reflect.Struct:
		return f.table(value, t, key)
	case reflect.Slice:
		return f.list(value, t.Elem(), key)
	}
	var text string
	switch value := value.(type) {
	case string:
		text = value
	case float64:
		text = strconv.FormatFloat(value, 'f', -1, 64)
	case bool, int, int64, uint64:
		text = fmt.Sprint(value)
	default:
		return nil, fmt.Errorf("%s: this must be a single value", key)
	}
	switch t.Kind() {
	case reflect.String:
		return word(text, t, key)
	case reflect.Bool:
		if truth, err := strconv.ParseBool(text); err == nil {
			return truth, nil
		}
		return nil, fmt.Errorf("%s: %q is neither true nor false", key, text)
	case reflect.Interface, reflect.Pointer:
		return nil, fmt.Errorf("%s: this is not a setting", key)
	}
	return number(text, t, key)
}

// list takes a single value for a list of one, as GoBGP does.
func (f *File) list(value any, element reflect.Type, key string) (any, error) {
	items, isList := value.([]any)
	if text, ok := value.(string); ok {
		for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' }) {
			items = append(items, item)
		}
	} else if !isList {
		items = []any{value}
	}
	values, inner := []any{}, []table{}
	for i, item := range items {
		value, err := f.value(item, element, fmt.Sprintf("%s[%d]", key, i))
		if err != nil {
			return nil, err
		}
		if t, ok := value.(table); ok {
			inner = append(inner, t)
		} else {
			values = append(values, value)
		}
	}
	if element.Kind() == reflect.Struct {
		return inner, nil
	}
	return values, nil
}

// word checks a value that must be one of a few.
func word(text string, t reflect.Type, key string) (string, error) {
	type choice interface{ Validate() error }
	if !t.Implements(reflect.TypeFor[choice]()) || text == "" {
		return text, nil
	}
	text = strings.ToLower(strings.TrimSpace(text))
	if reflect.ValueOf(text).Convert(t).Interface().(choice).Validate() == nil {
		return text, nil
	}
	var known []string
	for _, w := range strings.Fields(`accept-route reject-route any all invert add remove replace eq ge le igp egp incomplete internal external local
		valid invalid not-found ipv4-unicast ipv6-unicast ipv4-flowspec ipv6-flowspec l2vpn-evpn pre-policy post-policy local-rib updates table standard extended both none`) {
		if reflect.ValueOf(w).Convert(t).Interface().(choice).Validate() == nil {
			known = append(known, w)
		}
	}
	return "", fmt.Errorf("%s: %q is not known: use one such as %s", key, text, strings.Join(known, ", "))
}

// number refuses what GoBGP would round or wrap.
func number(text string, t reflect.Type, key string) (any, error) {
	least, most := 0.0, min(math.Exp2(float64(t.Bits()))-1, math.MaxUint32)
	for _, c := range ceilings {
		if strings.HasSuffix(key, c.suffix) {
			most = min(most, c.most)
		}
	}
	if key == "global.config.port" {
		least = -1 // not to listen
	}
	name := indices.ReplaceAllString(key[strings.LastIndex(key, ".")+1:], "")
	if isAS := slices.Contains([]string{"as", "peer-as", "local-as", "identifier", "member-as-list"}, name); isAS && strings.Contains(text, ".") {
		return nil, fmt.Errorf("%s: %w", key, dotted(text))
	}
	n, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if whole, failed := strconv.ParseInt(text, 0, 64); err != nil && failed == nil {
		n, err = float64(whole), nil
	}
	switch {
	case err == nil && n >= least && n <= most && t.Kind() == reflect.Float64:
		return n, nil
	case err == nil && n >= least && n <= most && n == math.Trunc(n):
		return int64(n), nil
	}
	return nil, fmt.Errorf("%s: %s is not a whole number from %.0f to %.0f", key, text, least, most)
}

func dotted(as string) error {
	return fmt.Errorf("AS %s is in dotted form: write X.Y as the one number X*65536+Y, such as 65546 for 1.10", as)
}
