// Command apidiff compares the exported API of two checkouts, and fails if a
// program written against the first could stop compiling with the second.
package main

import (
	"fmt"
	"go/types"
	"log"
	"os"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("usage: apidiff OLD NEW")
	}
	broken := false
	for _, change := range apidiff.ModuleChanges(load(os.Args[1]), load(os.Args[2])).Changes {
		if !change.Compatible {
			fmt.Println(change.Message)
			broken = true
		}
	}
	if broken {
		os.Exit(1)
	}
}

func isInternal(p *types.Package) bool { return strings.Contains(p.Path()+"/", "/internal/") }

func load(dir string) *apidiff.Module {
	loaded, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedTypes}, "./...")
	if err != nil || packages.PrintErrors(loaded) > 0 {
		log.Fatalf("cannot load %s: %v", dir, err)
	}
	module := &apidiff.Module{Path: "carom"}
	for _, p := range loaded {
		if !isInternal(p.Types) && p.Types.Name() != "main" {
			adoptAliased(p.Types)
			module.Packages = append(module.Packages, p.Types)
		}
	}
	return module
}

// adoptAliased makes a package the home of the internal types that it exports
// by alias. Package apidiff would take each for a different type, and not look inside.
func adoptAliased(p *types.Package) {
	for _, name := range p.Scope().Names() {
		alias, ok := p.Scope().Lookup(name).(*types.TypeName)
		if !ok || !alias.Exported() || !alias.IsAlias() {
			continue
		}
		if named, ok := types.Unalias(alias.Type()).(*types.Named); ok && named.Obj().Pkg() != nil && isInternal(named.Obj().Pkg()) {
			*named.Obj() = *types.NewTypeName(alias.Pos(), p, name, named)
		}
	}
}
