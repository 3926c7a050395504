package front

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strconv"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"google.golang.org/protobuf/types/known/emptypb"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/convert"
	"carom/control/internal/bgp/rpki"
	"carom/control/internal/bgp/wire"
)

// The calls about the speaker as a whole, and about RPKI, BMP and MRT.

func (s *Server) GetBgp(context.Context, *gobgp.GetBgpRequest) (*gobgp.GetBgpResponse, error) {
	g := &s.now.Load().File.Global
	return &gobgp.GetBgpResponse{Global: &gobgp.Global{
		Asn: g.Config.As, RouterId: g.Config.RouterId, ListenPort: g.Config.Port, ListenAddresses: g.Config.LocalAddressList,
		UseMultiplePaths: g.UseMultiplePaths.Config.Enabled,
	}}, nil
}

func (s *Server) StartBgp(_ context.Context, r *gobgp.StartBgpRequest) (*emptypb.Empty, error) {
	return done(s.edit(func(next *state) (err error) {
		if next.File.Global.Config.As != 0 {
			return errors.New("gobgp is already started")
		} else if r.Global.GetAsn() == 0 {
			return errors.New("the AS must be above 0")
		}
		next.File.Global, err = convert.GlobalOf(r.Global)
		return cmp.Or(err, oc.SetDefaultGlobalConfigValues(&next.File.Global))
	}))
}

func (s *Server) StopBgp(context.Context, *gobgp.StopBgpRequest) (*emptypb.Empty, error) {
	return done(s.edit(func(next *state) error {
		next.File, next.statements = &conf.File{Path: next.File.Path}, nil
		return nil
	}))
}

// SetLogLevel does nothing: the router's own settings decide what is logged.
func (s *Server) SetLogLevel(context.Context, *gobgp.SetLogLevelRequest) (*emptypb.Empty, error) {
	return done(nil)
}

func (s *Server) AddVrf(_ context.Context, r *gobgp.AddVrfRequest) (*emptypb.Empty, error) {
	if r.Vrf.GetName() == "" || r.Vrf.Rd == nil {
		return nil, errors.New("a VRF needs a name and a route distinguisher")
	}
	return nil, &needsGoBGP{what: "added a VRF"}
}

func (s *Server) DeleteVrf(_ context.Context, r *gobgp.DeleteVrfRequest) (*emptypb.Empty, error) {
	return nil, checkTable(gobgp.TableType_VRF, r.Name)
}

func (s *Server) ListVrf(*gobgp.ListVrfRequest, gobgp.GobgpApi_ListVrfServer) error { return nil }

func (s *Server) EnableZebra(context.Context, *gobgp.EnableZebraRequest) (*emptypb.Empty, error) {
	return nil, &needsGoBGP{what: "enabled zebra"}
}

func checkServer(address string, port uint32) error {
	if address == "" || len(address) > 253 || port > math.MaxUint16 {
		return fmt.Errorf("%.60q is not a host and a port", conf.HostPort(address, port))
	}
	return nil
}

// names reports whether a request means a cache. It may give a host, a host and a port, or both as its address.
func names(address string, port uint32, cache string) bool {
	host, _, _ := net.SplitHostPort(cache)
	return address == cache || conf.HostPort(address, port) == cache || address == host && port == 0
}

func (s *Server) AddRpki(_ context.Context, r *gobgp.AddRpkiRequest) (*emptypb.Empty, error) {
	const defaultPort = 323
	return done(s.edit(func(next *state) error {
		c := oc.RpkiServerConfig{Address: r.Address, Port: cmp.Or(r.Port, defaultPort), RecordLifetime: min(max(r.Lifetime, 0), math.MaxUint32)}
		next.File.RpkiServers = append(next.File.RpkiServers, oc.RpkiServer{Config: c})
		return checkServer(c.Address, c.Port)
	}))
}

// remove deletes what matches from a list, and fails if nothing does.
func remove[T any](list *[]T, what string, match func(T) bool) error {
	if !slices.ContainsFunc(*list, match) {
		return fmt.Errorf("there is no %s", what)
	}
	*list = slices.DeleteFunc(*list, match)
	return nil
}

func (s *Server) DeleteRpki(_ context.Context, r *gobgp.DeleteRpkiRequest) (*emptypb.Empty, error) {
	return done(s.edit(func(next *state) error {
		return remove(&next.File.RpkiServers, "RPKI cache "+r.Address, func(c oc.RpkiServer) bool {
			return names(r.Address, r.Port, conf.HostPort(c.Config.Address, c.Config.Port))
		})
	}))
}

func (s *Server) control(what rpki.Control, address string, port uint32) (*emptypb.Empty, error) {
	o, _, err := s.running()
	if err == nil && !o.caches.Control(what, func(c rpki.Server) bool { return names(address, port, c.Address) }) {
		err = fmt.Errorf("there is no RPKI cache %s", address)
	}
	return done(err)
}

func (s *Server) EnableRpki(_ context.Context, r *gobgp.EnableRpkiRequest) (*emptypb.Empty, error) {
	return s.control(rpki.Enable, r.Address, r.Port)
}

func (s *Server) DisableRpki(_ context.Context, r *gobgp.DisableRpkiRequest) (*emptypb.Empty, error) {
	return s.control(rpki.Disable, r.Address, r.Port)
}

func (s *Server) ResetRpki(_ context.Context, r *gobgp.ResetRpkiRequest) (*emptypb.Empty, error) {
	if r.Soft {
		return s.control(rpki.Reload, r.Address, r.Port)
	}
	return s.control(rpki.Reset, r.Address, r.Port)
}

func cacheMessage(server rpki.Server) *gobgp.RPKIConf {
	host, text, _ := net.SplitHostPort(server.Address)
	port, _ := strconv.Atoi(text)
	return &gobgp.RPKIConf{Address: host, RemotePort: uint32(port)}
}

func roaMessage(roa rpki.ROA, server rpki.Server) *gobgp.Roa {
	return &gobgp.Roa{
		Asn: roa.AS, Prefix: roa.Prefix.Addr().String(), Prefixlen: uint32(roa.Prefix.Bits()), Maxlen: uint32(roa.MaxLength),
		Conf: cacheMessage(server),
	}
}

func (s *Server) ListRpki(_ *gobgp.ListRpkiRequest, stream gobgp.GobgpApi_ListRpkiServer) error {
	for _, c := range s.Caches() {
		n := c.PDUs // by the types of RFC 8210, 5
		state := &gobgp.RPKIState{
			Up: c.Connected, Uptime: timestamp(c.Up), Downtime: timestamp(c.Down), Serial: c.Serial,
			RecordIpv4: uint32(c.Records[0]), RecordIpv6: uint32(c.Records[1]),
			PrefixIpv4: uint32(c.Prefixes[0]), PrefixIpv6: uint32(c.Prefixes[1]),
			SerialNotify: n[0], SerialQuery: n[1], ResetQuery: n[2], CacheResponse: n[3], ReceivedIpv4: n[4], ReceivedIpv6: n[6],
			EndOfData: n[7], CacheReset: n[8], Error: n[10],
		}
		if err := stream.Send(&gobgp.ListRpkiResponse{Server: &gobgp.Rpki{Conf: cacheMessage(c.Server), State: state}}); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) ListRpkiTable(r *gobgp.ListRpkiTableRequest, stream gobgp.GobgpApi_ListRpkiTableServer) error {
	o, _, err := s.running()
	if err != nil {
		return err
	}
	only, chosen := convert.FamilyOf(r.Family)
	for roa, server := range o.caches.All() {
		if chosen && !only.IsFlow() && wire.Unicast(roa.Prefix) != only {
			continue
		} else if err := stream.Send(&gobgp.ListRpkiTableResponse{Roa: roaMessage(roa, server)}); err != nil {
			return err
		}
	}
	return nil
}

const bmpPort = 11019

func (s *Server) AddBmp(_ context.Context, r *gobgp.AddBmpRequest) (*emptypb.Empty, error) {
	policy, known := oc.IntToBmpRouteMonitoringPolicyTypeMap[int(r.Policy)]
	if !known {
		return nil, fmt.Errorf("invalid bmp route monitoring policy: %v", r.Policy)
	}
	c := oc.BmpServerConfig{
		Address: r.Address, Port: cmp.Or(r.Port, bmpPort), RouteMonitoringPolicy: policy,
		SysName: cmp.Or(r.SysName, "GoBGP"), SysDescr: cmp.Or(r.SysDescr, "Carom"),
		StatisticsTimeout: uint16(min(max(r.StatisticsTimeout, 0), math.MaxUint16)),
	}
	return done(s.edit(func(next *state) error {
		next.File.BmpServers = append(next.File.BmpServers, oc.BmpServer{Config: c})
		return checkServer(c.Address, c.Port)
	}))
}

func (s *Server) DeleteBmp(_ context.Context, r *gobgp.DeleteBmpRequest) (*emptypb.Empty, error) {
	return done(s.edit(func(next *state) error {
		return remove(&next.File.BmpServers, "BMP station "+r.Address, func(b oc.BmpServer) bool {
			return b.Config.Address == r.Address && b.Config.Port == cmp.Or(r.Port, bmpPort)
		})
	}))
}

func (s *Server) ListBmp(_ *gobgp.ListBmpRequest, stream gobgp.GobgpApi_ListBmpServer) error {
	o, now, err := s.running()
	if err != nil {
		return err
	}
	for _, b := range now.File.BmpServers {
		up, down := o.monitors.Station(b.Config)
		station := &gobgp.ListBmpResponse_BmpStation{
			Conf:  &gobgp.ListBmpResponse_BmpStation_Conf{Address: b.Config.Address, Port: b.Config.Port},
			State: &gobgp.ListBmpResponse_BmpStation_State{Uptime: timestamp(up), Downtime: timestamp(down)},
		}
		if err := stream.Send(&gobgp.ListBmpResponse{Station: station}); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) EnableMrt(_ context.Context, r *gobgp.EnableMrtRequest) (*emptypb.Empty, error) {
	kind, known := oc.IntToMrtTypeMap[int(r.Type)]
	if !known || r.Filename == "" {
		return nil, errors.New("a dump needs a file name, and a type of updates or table")
	}
	c := oc.MrtConfig{DumpType: kind, FileName: r.Filename, DumpInterval: r.DumpInterval, RotationInterval: r.RotationInterval}
	return done(s.edit(func(next *state) error {
		next.File.MrtDump = append(next.File.MrtDump, oc.Mrt{Config: c})
		return nil
	}))
}

func (s *Server) DisableMrt(_ context.Context, r *gobgp.DisableMrtRequest) (*emptypb.Empty, error) {
	return done(s.edit(func(next *state) error {
		return remove(&next.File.MrtDump, "dump "+r.Filename, func(d oc.Mrt) bool { return d.Config.FileName == r.Filename })
	}))
}
