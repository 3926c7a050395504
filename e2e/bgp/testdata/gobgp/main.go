// Command gobgp runs the GoBGP that Carom embeds, alone. It takes a configuration file, and either
// unix://PATH for its API or an IPv6 prefix. It prints a line when it has that prefix.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"strings"
	"time"

	api "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config"
	"github.com/osrg/gobgp/v3/pkg/server"
)

func main() {
	set, err := config.ReadConfigFile(os.Args[1], "toml")
	if err != nil {
		log.Fatal(err)
	}
	address, serves := os.Args[2], strings.HasPrefix(os.Args[2], "unix://")
	var options []server.ServerOption
	if serves {
		options = append(options, server.GrpcListenAddress(address))
	}
	s := server.NewBgpServer(options...)
	go s.Serve()
	if _, err := config.InitialConfig(context.Background(), s, set, false); err != nil {
		log.Fatal(err)
	}
	request := &api.ListPathRequest{
		Family: &api.Family{Afi: api.Family_AFI_IP6, Safi: api.Family_SAFI_UNICAST}, Prefixes: []*api.TableLookupPrefix{{Prefix: os.Args[2]}},
	}
	for found := serves; !found; time.Sleep(50 * time.Millisecond) {
		if err := s.ListPath(context.Background(), request, func(*api.Destination) { found = true; fmt.Println("learned") }); err != nil {
			log.Fatal(err)
		}
	}
	select {}
}
