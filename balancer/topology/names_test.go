package topology

import (
	"fmt"
	"strings"
	"testing"
)

// Each file is a triangle in which one router's name is typed twice.
func TestARouterIsOneHoweverItsNameIsTyped(t *testing.T) {
	for _, form := range []string{
		"from,to\n%s,b\nb,c\nc,%s\n",
		"%[1]s b 1\nb %[1]s 1\nb c 1\nc b 1\nc %[2]s 1\n%[2]s c 1\n",
		`link = [{ from = "%s", to = "b" }, { from = "b", to = "c" }, { from = "c", to = "%s" }]`,
	} {
		for again, routers := range map[string]int{"Zu\u0308rich": 3, "Zürich\u200b": 3, "Zürich\u00a0": 3, "zurich": 4} {
			read, warnings, err := parse(fmt.Appendf(nil, form, "Zürich", again))
			if err != nil {
				t.Fatalf("%q with %q: %v", form, again, err)
			}
			warned := strings.Contains(fmt.Sprint(warnings), `"Zürich" and "zurich" count as two routers`)
			if len(read.Routers) != routers || warned != (routers == 4) {
				t.Errorf("%q with %q has %d routers, and warns %q", form, again, len(read.Routers), warnings)
			}
		}
	}
}
