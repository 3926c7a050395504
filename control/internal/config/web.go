package config

import "regexp"

// Web is [web].
type Web struct {
	Listen string `toml:"listen"`
	// Hosts are the names that the page answers to, beside localhost and addresses.
	Hosts []string `toml:"hosts"`
}

var hostName = regexp.MustCompile(`^[\w-]+(\.[\w-]+)*$`)

func (c *Config) validateWeb() error {
	for _, name := range c.Web.Hosts {
		if !hostName.MatchString(name) {
			return c.Errorf("web.hosts", `%q is not a host's name, such as "edge1.example.net": give no port or pattern`, name)
		}
	}
	return c.checkListen("web.listen", c.Web.Listen, "127.0.0.1:8080")
}
