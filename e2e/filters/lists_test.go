package filters

import (
	"fmt"
	"os"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
)

func TestBlockListsFollowReloads(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		f := NewFork(t)
		write := func(name, text string) { Check(t, os.WriteFile(f.Dir+"/"+name, []byte(text), 0o600)) }
		// The first list is a long one, and the one that replaces it is short.
		long := "; a list\n198.19.1.0/24 ; CASE1\n2001:db8:f3::/48\n"
		for i := range 5000 {
			long += fmt.Sprintf("198.19.%d.%d\n2001:db8:f2::%x\n", 2+i/128, 2*i%256, 2*i)
		}
		write("drop.txt", long)
		write("holes.txt", "2001:db8:f1::/48\n")
		config := Guarded(f.Config(mode, `route_file = [{ path = "holes.txt", type = "blackhole" }]
route = [{ prefix = "198.19.0.0/16", via = ["198.18.2.2"] }, { prefix = "2001:db8:f0::/44", via = ["2001:db8:2::2"] }]
filter = [{ name = "f", rule = [{ destination_list = "drop.txt", action = "drop" }] }]`), "p1", `filter_in = "f"`)
		r := StartRouter(t, f.R, config)
		f.GoesTo(OtherV4, 2)
		f.GoesTo("2001:db8:f2::1", 2)
		f.GoesTo(FarV4)
		f.GoesTo(FarV6)
		f.GoesTo("2001:db8:f3::1")
		f.GoesTo("2001:db8:f2::2")
		f.GoesTo("198.19.2.2")
		for _, name := range []string{"drop.txt", "holes.txt"} {
			write(name, "")
			WantError(t, r.Reload(config), "nothing changed", name, "holds no prefixes")
			write(name, "198.19.2.0/24\n")
		}
		f.GoesTo(OtherV4, 2)
		f.GoesTo(FarV4)
		write("holes.txt", "2001:db8:f2::/48\n")
		Check(t, r.Reload(config))
		f.GoesTo(FarV4, 2)
		f.GoesTo(FarV6, 2)
		f.GoesTo(OtherV4)
	})
}
