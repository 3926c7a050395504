// Package units holds the quantities that users write in configuration files.
package units

import (
	"fmt"
	"strings"
	"time"
)

// Duration is a length of time that is not negative, written as "1s", "50ms"
// or "1m30s".
//
// It is a struct because TOML decoders store a bare number straight into an
// integer type, which would read hello = 10 as ten nanoseconds.
type Duration struct{ time.Duration }

// Of wraps a time.Duration.
func Of(d time.Duration) Duration { return Duration{d} }

// Or returns the duration, or fallback if it is zero.
func (d Duration) Or(fallback time.Duration) time.Duration {
	if d.Duration == 0 {
		return fallback
	}
	return d.Duration
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := time.ParseDuration(strings.ToLower(strings.Join(strings.Fields(string(text)), "")))
	if err != nil {
		return fmt.Errorf(`%q is not a duration: write a number and a unit in quotes, such as "10s", "50ms" or "2m"`, text)
	}
	if parsed < 0 {
		return fmt.Errorf("duration %q is negative: remove the sign", text)
	}
	d.Duration = parsed
	return nil
}

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }
