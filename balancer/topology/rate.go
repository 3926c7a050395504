package topology

import (
	"fmt"
	"strconv"
	"strings"
)

// ParseRate reads a plain number, or bit/s with a unit such as "2.5Gbit".
func ParseRate(text string) (float64, error) {
	number := strings.TrimSpace(text)
	bytes := strings.HasSuffix(number, "Bps")
	number = strings.ToLower(number)
	for _, unit := range []string{"bit/s", "bit", "bps"} {
		number = strings.TrimSuffix(number, unit)
	}
	scale := 1.0
	if n := len(number) - 1; n > 0 {
		if i := strings.IndexByte("kmgt", number[n]); i >= 0 {
			number, scale = number[:n], []float64{1e3, 1e6, 1e9, 1e12}[i]
		}
	}
	v, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if v *= scale; err != nil || bytes || v != 0 && !isRate(v) {
		return 0, fmt.Errorf("%.40q is not a rate: write a number that is not negative, or bit/s such as \"10Gbit\"", text)
	}
	return v, nil
}
