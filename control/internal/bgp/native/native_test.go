package native

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/osrg/gobgp/v3/pkg/server"

	"carom/internal/lab/labtest"
)

// The linked functions' signatures, the types that reflection cannot reach, and
// the order in which GoBGP calls its policies and its log are all in these
// files. After an upgrade, read their differences before changing the sum.
func TestGoBGPIsTheOneThatWasRead(t *testing.T) {
	const want = "c5aeea63a8080685d869e6a9a91b11a1dc855f7dfcfad69ff90b49e3796a41ea"
	dir, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", module).Output()
	labtest.Check(t, err, Check())
	sum := sha256.New()
	for _, name := range strings.Fields(`pkg/server/server.go pkg/server/peer.go pkg/server/fsm.go pkg/server/rpki.go pkg/server/sockopt_linux.go pkg/config/oc/default.go
		internal/pkg/table/adj.go internal/pkg/table/destination.go internal/pkg/table/path.go internal/pkg/table/policy.go internal/pkg/table/roa.go internal/pkg/table/table.go internal/pkg/table/table_manager.go`) {
		text, err := os.ReadFile(filepath.Join(strings.TrimSpace(string(dir)), name))
		labtest.Check(t, err)
		sum.Write(text)
	}
	if got := fmt.Sprintf("%x", sum.Sum(nil)); got != want {
		t.Errorf("GoBGP's source has the sum %s, want %s", got, want)
	}
}

func TestLayoutsAreGoBGPs(t *testing.T) {
	compared := map[reflect.Type]bool{}
	var compare func(ours, theirs reflect.Type)
	compare = func(ours, theirs reflect.Type) {
		switch kind := ours.Kind(); {
		case ours == theirs || compared[ours] || kind == reflect.UnsafePointer && theirs.Size() == ours.Size():
		case ours == reflect.TypeFor[Assignment]():
			if compared[ours] = true; ours.Size() != theirs.Size() || theirs.Field(2).Name != "exportPolicies" || theirs.Field(2).Offset != ours.Elem().Size() {
				t.Errorf("%v is not two chains", theirs)
			}
		case kind != theirs.Kind():
			t.Errorf("%v is not like %v", ours, theirs)
		case kind == reflect.Interface:
			for m := range ours.Methods() {
				if other := theirs.Method(m.Index); other.Name != m.Name || other.Type.NumIn() != m.Type.NumIn() || other.Type.NumOut() != m.Type.NumOut() {
					t.Errorf("%v.%s is %s in %v", ours, m.Name, other.Name, theirs)
				}
			}
		case kind == reflect.Struct:
			compared[ours] = true
			for i := range ours.NumField() {
				a, b := ours.Field(i), theirs.Field(i)
				if a.Offset != b.Offset || a.Type.Size() != b.Type.Size() || a.Name != "_" && !strings.EqualFold(a.Name, b.Name) {
					t.Errorf("%v.%s is not %v.%s", ours, a.Name, theirs, b.Name)
				} else if a.Name != "_" {
					compare(a.Type, b.Type)
				}
			}
		case kind == reflect.Map:
			compare(ours.Key(), theirs.Key())
			fallthrough
		case kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Chan:
			compare(ours.Elem(), theirs.Elem())
		}
	}
	compare(reflect.TypeFor[Server](), reflect.TypeFor[server.BgpServer]())
	for _, deep := range []reflect.Type{reflect.TypeFor[Path](), reflect.TypeFor[handler](), reflect.TypeFor[statement](), reflect.TypeFor[Assignment]()} {
		if !compared[deep] {
			t.Errorf("%v was not reached", deep)
		}
	}
}
