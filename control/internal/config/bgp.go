package config

// BGP is [bgp].
type BGP struct {
	// Config is a GoBGP file for the embedded speaker.
	Config string `toml:"config"`
	// Remote is the API address of a running gobgpd.
	Remote string `toml:"remote"`
}

func (c *Config) validateBGP() error {
	if c.BGP == nil {
		return nil
	}
	if (c.BGP.Config == "") == (c.BGP.Remote == "") {
		return c.Errorf("bgp", "give either config or remote")
	}
	c.BGP.Config = c.Resolve(c.BGP.Config)
	return nil
}
