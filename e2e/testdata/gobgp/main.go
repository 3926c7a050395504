// Command gobgp runs the GoBGP that Carom embeds, alone, as a baseline. It takes
// a configuration file and an IPv6 prefix, and prints a line when it has the prefix.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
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
	s := server.NewBgpServer()
	go s.Serve()
	if _, err := config.InitialConfig(context.Background(), s, set, false); err != nil {
		log.Fatal(err)
	}
	request := &api.ListPathRequest{
		Family: &api.Family{Afi: api.Family_AFI_IP6, Safi: api.Family_SAFI_UNICAST}, Prefixes: []*api.TableLookupPrefix{{Prefix: os.Args[2]}},
	}
	for found := false; !found; time.Sleep(50 * time.Millisecond) {
		if err := s.ListPath(context.Background(), request, func(*api.Destination) { found = true; fmt.Println("learned") }); err != nil {
			log.Fatal(err)
		}
	}
	select {}
}
