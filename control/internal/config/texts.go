package config

import (
	"crypto/sha256"
	"fmt"

	"carom/control/internal/bgp/conf"
)

// Texts are the contents of a configuration's file, and of GoBGP's file if it names one. They are stored as JSON.
type Texts struct {
	Main []byte `json:"main"`
	BGP  []byte `json:"bgp"`
}

// Digest tells the texts from any others.
func (t Texts) Digest() string {
	return fmt.Sprintf("%x%x", sha256.Sum256(t.Main), sha256.Sum256(t.BGP))
}

// Texts returns what the configuration was read from.
func (c *Config) Texts() Texts { return c.texts }

// readBGPFile reads GoBGP's file, unless its text is known already.
func (c *Config) readBGPFile(path string) (_ *conf.File, err error) {
	if c.texts.BGP == nil {
		if c.texts.BGP, err = conf.ReadText(path); err != nil {
			return nil, err
		}
	}
	return conf.Parse(path, c.texts.BGP)
}
