package ospf

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"carom/control/internal/ospf/wire"
	"carom/control/internal/units"
	"carom/internal/text/suggest"
)

// The network types.
const (
	Broadcast    = "broadcast"
	PointToPoint = "point-to-point"
)

// InterfaceConfig is the ospf or ospf3 key of an [[interface]]. Zero values stand for
// the defaults.
type InterfaceConfig struct {
	Area       ID             `toml:"area"`
	Network    string         `toml:"network"`
	Passive    bool           `toml:"passive"`
	Cost       *int           `toml:"cost"`
	Priority   *int           `toml:"priority"`
	Hello      units.Duration `toml:"hello"`
	Dead       units.Duration `toml:"dead"`
	Retransmit units.Duration `toml:"retransmit"`
	MTUIgnore  bool           `toml:"mtu_ignore"`
	// Password selects simple authentication, and Keys cryptographic.
	Password wire.Secret `toml:"password"`
	Keys     []KeyConfig `toml:"keys"`
}

// KeyConfig is one cryptographic key. A zero time sets no limit.
type KeyConfig struct {
	ID          int            `toml:"id"`
	Algorithm   wire.Algorithm `toml:"algorithm"`
	Secret      wire.Secret    `toml:"secret"`
	SendFrom    time.Time      `toml:"send_from"`
	SendUntil   time.Time      `toml:"send_until"`
	AcceptFrom  time.Time      `toml:"accept_from"`
	AcceptUntil time.Time      `toml:"accept_until"`
	// SwapProtocolID departs from RFC 7166 as FRR 8 does.
	SwapProtocolID bool `toml:"swap_protocol_id"`
}

func (c *InterfaceConfig) network() string           { return cmp.Or(c.Network, Broadcast) }
func (c *InterfaceConfig) pointToPoint() bool        { return c.Network == PointToPoint }
func (c *InterfaceConfig) priority() uint8           { return uint8(valueOr(c.Priority, 1)) }
func (c *InterfaceConfig) hello() time.Duration      { return c.Hello.Or(10 * time.Second) }
func (c *InterfaceConfig) dead() time.Duration       { return c.Dead.Or(4 * c.hello()) }
func (c *InterfaceConfig) retransmit() time.Duration { return c.Retransmit.Or(5 * time.Second) }

// Validate returns the first fault as a *KeyError.
func (c InterfaceConfig) Validate(v Version) error { return v.rekey(c.withDefaults(v).validate(v)) }

// withDefaults fills in the algorithm that RFC 7166 4.3 makes the default.
func (c InterfaceConfig) withDefaults(v Version) InterfaceConfig {
	if v == V3 {
		c.Keys = slices.Clone(c.Keys)
		for at, k := range c.Keys {
			c.Keys[at].Algorithm = cmp.Or(k.Algorithm, wire.HMACSHA256)
		}
	}
	return c
}

func (c InterfaceConfig) validate(v Version) error {
	switch strings.ToLower(c.Network) {
	case "nbma", "non-broadcast", "point-to-multipoint", "virtual-link":
		return keyErrorf("ospf.network", "%q is not supported (nor is any of NBMA, point-to-multipoint and virtual links): use %q or %q", c.Network, Broadcast, PointToPoint)
	}
	if err := cmp.Or(
		oneOf("ospf.network", c.network(), Broadcast, PointToPoint),
		inRange("ospf.cost", valueOr(c.Cost, 1), 1, maxCost),
		inRange("ospf.priority", valueOr(c.Priority, 1), 0, 255),
		wholeSeconds("ospf.hello", c.hello()), atMost("ospf.hello", c.hello(), 65535*time.Second),
		wholeSeconds("ospf.dead", c.dead()), atMost("ospf.dead", c.dead(), 4*65535*time.Second),
		wholeSeconds("ospf.retransmit", c.retransmit()), atMost("ospf.retransmit", c.retransmit(), time.Hour),
	); err != nil {
		return err
	}
	switch {
	case c.dead() <= c.hello():
		return keyErrorf("ospf.dead", "%v is not longer than hello (%v): use about four times hello", c.dead(), c.hello())
	case v == V3 && c.dead() > 65535*time.Second:
		return atMost("ospf.dead", c.dead(), 65535*time.Second)
	case v == V3 && c.Password != "":
		return keyErrorf("ospf.password", "OSPFv3 has no simple passwords: use keys")
	case len(c.Password) > 8:
		return keyErrorf("ospf.password", "a simple password has at most 8 bytes: shorten it, or use keys")
	case c.Password != "" && len(c.Keys) > 0:
		return keyErrorf("ospf.password", "an interface has either a password or keys: remove one of them")
	}
	for i, k := range c.Keys {
		if slices.ContainsFunc(c.Keys[:i], func(o KeyConfig) bool { return o.ID == k.ID }) {
			return keyErrorf("ospf.keys.id", "%d appears twice: give each key its own id", k.ID)
		}
		if err := k.validate(v); err != nil {
			return err
		}
	}
	return nil
}

func (k KeyConfig) validate(v Version) error {
	maxID := 255
	algorithms := []wire.Algorithm{wire.MD5, wire.HMACSHA1, wire.HMACSHA256, wire.HMACSHA384, wire.HMACSHA512}
	if v == V3 {
		maxID, algorithms = 65535, algorithms[1:]
	}
	switch {
	case k.Algorithm == wire.MD5 && v == V3:
		return keyErrorf("ospf.keys.algorithm", "OSPFv3 has no MD5: use %s", wire.HMACSHA256)
	case k.SwapProtocolID && v != V3:
		return keyErrorf("ospf.keys.swap_protocol_id", "only OSPFv3 has a protocol ID: remove the key")
	case k.Secret == "":
		return keyErrorf("ospf.keys.secret", "key %d has no secret: add one", k.ID)
	case k.Algorithm == wire.MD5 && len(k.Secret) > 16:
		return keyErrorf("ospf.keys.secret", "key %d is too long for MD5: use its first 16 bytes, as routers that accept longer keys do", k.ID)
	case !k.SendUntil.IsZero() && !k.SendUntil.After(k.SendFrom):
		return keyErrorf("ospf.keys.send_until", "key %d would never be sent: use a time after send_from", k.ID)
	case !k.AcceptUntil.IsZero() && !k.AcceptUntil.After(k.AcceptFrom):
		return keyErrorf("ospf.keys.accept_until", "key %d would never be accepted: use a time after accept_from", k.ID)
	}
	return cmp.Or(
		inRange("ospf.keys.id", k.ID, 0, maxID),
		oneOf("ospf.keys.algorithm", k.Algorithm, algorithms...),
	)
}

func oneOf[T ~string](key string, value T, known ...T) error {
	if slices.Contains(known, value) {
		return nil
	}
	words := make([]string, len(known))
	for i, word := range known {
		words[i] = string(word)
	}
	if value == "" {
		return keyErrorf(key, "it is missing: use one of %s", strings.Join(words, ", "))
	}
	return keyErrorf(key, "%q is unknown (did you mean %q?): use one of %s", value, suggest.Nearest(string(value), words), strings.Join(words, ", "))
}

func wholeSeconds(key string, d time.Duration) error {
	if d%time.Second != 0 {
		return keyErrorf(key, `%v is not a whole number of seconds, in which OSPF counts: use one such as "%v"`, d, d.Truncate(time.Second)+time.Second)
	}
	return nil
}
