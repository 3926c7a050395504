// Command header prints the constants of package abi as a C header.
package main

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"log"
	"regexp"
	"strings"
)

func main() {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "../internal/traffic/abi/abi.go", nil, 0)
	if err != nil {
		log.Fatal(err)
	}
	abi, err := new(types.Config).Check("abi", files, []*ast.File{file}, nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print("// Code generated from internal/traffic/abi; DO NOT EDIT.\n\n")
	wordStart := regexp.MustCompile(`\B[A-Z]`)
	for _, name := range abi.Scope().Names() {
		if c, ok := abi.Scope().Lookup(name).(*types.Const); ok {
			fmt.Printf("#define %s %su\n", strings.ToUpper(wordStart.ReplaceAllString(name, "_$0")), c.Val().ExactString())
		}
	}
}
