package config

import (
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"carom/control/internal/bgp/child"
	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/wire"
	"carom/control/internal/units"
	"carom/internal/text/textfile"
)

// BGP is [bgp].
type BGP struct {
	// Config is a GoBGP file for the embedded speaker, and API is where that listens for the gobgp command.
	Config          string `toml:"config"`
	API             string `toml:"api"`
	GracefulRestart bool   `toml:"graceful_restart"`
	// Speaker is "auto", "carom" or "gobgp". Empty means "auto".
	Speaker string `toml:"speaker"`
	// RequirePolicy is RFC 8212.
	RequirePolicy bool `toml:"require_policy"`
	// Remote is the API address of a running gobgpd.
	Remote string  `toml:"remote"`
	TLS    *BGPTLS `toml:"tls"`

	// FlowSpec enforces those routes. The trusted neighbours' need no validation.
	FlowSpec        bool         `toml:"flowspec"`
	FlowSpecTrusted []netip.Addr `toml:"flowspec_trusted"`

	Announce []string `toml:"announce"`
	// AnnounceIfReachable lists prefixes that are announced only while a route into our own network lies inside them.
	AnnounceIfReachable []string `toml:"announce_if_reachable"`
	Redistribute        []string `toml:"redistribute"`
	// Roles has ours (RFC 9234) towards neighbours and groups.
	Roles       map[string]string `toml:"roles"`
	MaxPrefixes int               `toml:"max_prefixes"`
	// StaleTime bounds the wait for peers before routes of an earlier connection go.
	StaleTime units.Duration `toml:"stale_time"`

	// File, Prefixes and Security are Config, Announce and TLS as read.
	File     *conf.File     `toml:"-"`
	Prefixes []netip.Prefix `toml:"-"`
	Security *tls.Config    `toml:"-"`
	// Conditional and OurRoles are AnnounceIfReachable and Roles as read.
	Conditional []netip.Prefix       `toml:"-"`
	OurRoles    map[string]wire.Role `toml:"-"`
}

// BGPTLS is [bgp.tls].
type BGPTLS struct {
	CA         string `toml:"ca"`
	Cert       string `toml:"cert"`
	Key        string `toml:"key"`
	ServerName string `toml:"server_name"`
}

// KeepsRoutes reports whether neighbours are asked to go on using our routes after a stop.
func (b *BGP) KeepsRoutes() bool {
	return b != nil && b.GracefulRestart && b.File != nil && b.File.Graceful()
}

// LeavesBGPToLinux reports whether neighbours go on sending after a stop that keeps no XDP program.
func (c *Config) LeavesBGPToLinux() bool {
	return c.BGP.KeepsRoutes() && (!c.Nonstop() || c.Kernel.Export == "all")
}

const defaultBGPStaleTime = 2 * time.Minute

func (c *Config) validateBGP() (err error) {
	b := c.BGP
	switch {
	case b == nil:
		return nil
	case (b.Config == "") == (b.Remote == ""):
		return c.Errorf("bgp", "give either config or remote")
	case b.Remote == "" && b.TLS != nil:
		return c.Errorf("bgp.tls", "it applies only with remote")
	case b.Remote != "" && (b.API != "" || b.GracefulRestart):
		return c.Errorf("bgp.remote", "api and graceful_restart apply only with config: give gobgpd its own flags")
	case b.Remote != "" && b.RequirePolicy:
		return c.Errorf("bgp.require_policy", "it applies only with config: in gobgpd's own file, set default-import-policy and default-export-policy to \"reject-route\"")
	case !slices.Contains([]string{"", "auto", conf.Carom, conf.GoBGP}, b.Speaker):
		return c.Errorf("bgp.speaker", "%q is not a speaker: use \"auto\", \"carom\" or \"gobgp\"", b.Speaker)
	case b.Remote != "" && b.Speaker != "":
		return c.Errorf("bgp.speaker", "it applies only with config")
	case b.FlowSpecTrusted != nil && !b.FlowSpec:
		return c.Errorf("bgp.flowspec_trusted", "it applies only with flowspec = true")
	case b.MaxPrefixes < 0:
		return c.Errorf("bgp.max_prefixes", "%d is negative: give a limit, or 0 for none", b.MaxPrefixes)
	}
	b.StaleTime = units.Of(b.StaleTime.Or(defaultBGPStaleTime))
	if err := c.validateBGPOrigins(); err != nil {
		return err
	}
	if err := firstError(c.apiAddress("bgp.api", &b.API), c.apiAddress("bgp.remote", &b.Remote), c.validateBGPTLS()); err != nil || b.Config == "" {
		return err
	}
	b.Config = c.Resolve(b.Config)
	if b.File, err = c.readBGPFile(b.Config); err != nil {
		return c.Errorf("bgp.config", "%w", err)
	}
	if speaker, _, err := b.File.Speaker(b.Speaker); err != nil {
		return c.Errorf("bgp.speaker", "%w", err)
	} else if speaker == conf.GoBGP {
		if err := child.Check(b.File, b.RequirePolicy); err != nil {
			return c.Errorf("bgp.config", "%s: %w", b.Config, err)
		}
	}
	return c.validateBGPForOwnSpeaker()
}

// apiAddress normalises a gRPC address to HOST:PORT or unix://PATH.
func (c *Config) apiAddress(key string, address *string) error {
	*address = strings.TrimSpace(*address)
	if path := strings.TrimPrefix(strings.TrimPrefix(*address, "unix:"), "//"); path != "" && (path != *address || path[0] == '/') {
		*address = "unix://" + c.Resolve(path)
		return nil
	}
	_, port, err := net.SplitHostPort(*address)
	if n, _ := strconv.ParseUint(port, 10, 32); *address != "" && (err != nil || n == 0 || n > 0xffff) {
		return c.Errorf(key, "%q is not an address such as \"127.0.0.1:50051\" or \"unix:///run/gobgp.sock\"", *address)
	}
	return nil
}

func (c *Config) validateBGPTLS() error {
	t := c.BGP.TLS
	if t == nil {
		return nil
	}
	security := &tls.Config{ServerName: t.ServerName, MinVersion: tls.VersionTLS12}
	if t.CA != "" {
		text, err := textfile.ReadFile(c.Resolve(t.CA), maxFileSize)
		if err != nil {
			return c.Errorf("bgp.tls.ca", "%w", err)
		}
		if security.RootCAs = x509.NewCertPool(); !security.RootCAs.AppendCertsFromPEM(text) {
			return c.Errorf("bgp.tls.ca", "%s holds no PEM certificate", t.CA)
		}
	}
	if (t.Cert == "") != (t.Key == "") {
		return c.Errorf("bgp.tls", "give both cert and key, or neither")
	} else if t.Cert != "" {
		pair, err := tls.LoadX509KeyPair(c.Resolve(t.Cert), c.Resolve(t.Key))
		if err != nil {
			return c.Errorf("bgp.tls.cert", "%w", err)
		}
		security.Certificates = []tls.Certificate{pair}
	}
	c.BGP.Security = security
	return nil
}
