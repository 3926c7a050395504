package cli

import (
	"bytes"
	"io"
	"os"
)

// SaveFile writes to memory first, so that a failure leaves an old file whole.
func SaveFile(path string, write func(io.Writer) error) error {
	var content bytes.Buffer
	if err := write(&content); err != nil {
		return err
	}
	return os.WriteFile(path, content.Bytes(), 0o666)
}

// CheckOutputs refuses, before any long work, to write over one of the inputs.
func CheckOutputs(inputs []string, outputs ...string) error {
	for _, output := range outputs {
		for _, input := range inputs {
			in, errIn := os.Stat(input)
			if out, err := os.Stat(output); errIn == nil && err == nil && os.SameFile(in, out) {
				return Usagef("%s is an input: write to another file", output)
			}
		}
	}
	return nil
}
