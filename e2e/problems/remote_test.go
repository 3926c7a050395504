package problems

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"net"
	"net/http/httptest"
	"os"
	"strings"

	. "carom/e2e/internal/harness"
)

const (
	farAPI    = "198.18.2.2:50051"
	clientTLS = `bgp.tls = { ca = "cert.pem", cert = "cert.pem", key = "key.pem", server_name = "example.com" }`
)

// openAPI offers gobgpd's API on host 2, to anyone.
func openAPI(s *scene) { go relay(listen(s, s.star.Hosts[2], farAPI), s.gobgpd.API) }

// closedAPI offers it only to a client with a certificate. Debian's gobgpd is too old to demand one itself.
func closedAPI(s *scene) {
	web := httptest.NewTLSServer(nil) // for its certificate
	web.Close()
	own := web.TLS.Certificates[0]
	key, err := x509.MarshalPKCS8PrivateKey(own.PrivateKey)
	Check(s.t, err)
	for name, block := range map[string]*pem.Block{
		"cert.pem": {Type: "CERTIFICATE", Bytes: own.Certificate[0]}, "key.pem": {Type: "PRIVATE KEY", Bytes: key},
	} {
		Check(s.t, os.WriteFile(s.expand("$DIR/"+name), pem.EncodeToMemory(block), 0o600))
	}
	s.undo()
	security := &tls.Config{
		Certificates: []tls.Certificate{own}, ClientAuth: tls.RequireAnyClientCert, NextProtos: []string{"h2"},
	}
	go relay(tls.NewListener(listen(s, s.star.Hosts[2], farAPI), security), s.gobgpd.API)
}

// relay joins each connection to a Unix socket, until the listener is closed.
func relay(listener net.Listener, address string) {
	pass := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
		server, err := net.Dial("unix", strings.TrimPrefix(address, "unix://"))
		if err != nil {
			return
		}
		go pass(client, server)
		go pass(server, client)
	}
}
