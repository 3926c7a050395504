package bgp

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"runtime/debug"
	"slices"
	"unsafe"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/server"
)

// GoBGP's public watcher encodes every attribute of every path as a protocol
// buffer, which costs about as much as learning the path. This file subscribes
// one layer below, where the paths are still GoBGP's own. Those functions are
// not exported, so any other release than the one checked takes the public way,
// which the tests compare with this one.
const checkedRelease = "v3.37.0"

//go:linkname serverWatch github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).watch
func serverWatch(s *server.BgpServer, options ...func(unsafe.Pointer)) (watcher unsafe.Pointer)

//go:linkname watchBestPath github.com/osrg/gobgp/v3/pkg/server.watchBestPath
func watchBestPath(current bool) func(unsafe.Pointer)

//go:linkname watcherEvents github.com/osrg/gobgp/v3/pkg/server.(*watcher).Event
func watcherEvents(watcher unsafe.Pointer) <-chan any

//go:linkname watcherStop github.com/osrg/gobgp/v3/pkg/server.(*watcher).Stop
func watcherStop(watcher unsafe.Pointer)

func isCheckedRelease() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && !slices.ContainsFunc(info.Deps, func(m *debug.Module) bool {
		return m.Path == "github.com/osrg/gobgp/v3" && (m.Version != checkedRelease || m.Replace != nil)
	})
}

// nativePath is GoBGP's *table.Path.
type nativePath interface {
	GetNlri() wire.AddrPrefixInterface
	GetRouteFamily() wire.RouteFamily
	GetNexthop() net.IP
	GetPathAttrs() []wire.PathAttributeInterface
}

// nativeReader gives a decoder the events of GoBGP's own watcher.
type nativeReader struct {
	*decoder
	// The indices of fields, found by name once.
	single, multiple, withdrawn, invalid []int
	// These describe the peer of the last path, until a session changes.
	peer unsafe.Pointer
	from source
	as   uint32
	seen int
}

//go:linkname pathSource github.com/osrg/gobgp/v3/internal/pkg/table.(*Path).GetSource
func pathSource(path unsafe.Pointer) (peer unsafe.Pointer)

// watchNative calls each with a function that decodes one whole event, until ctx ends.
func watchNative(ctx context.Context, s *server.BgpServer, d *decoder, each func(decode func())) {
	w, r := serverWatch(s, watchBestPath(true)), &nativeReader{decoder: d}
	defer watcherStop(w)
	var event any
	decode := func() { r.event(reflect.ValueOf(event).Elem()) }
	for events := watcherEvents(w); ; each(decode) {
		select {
		case event = <-events:
		case <-ctx.Done():
			return
		}
	}
}

func (r *nativeReader) event(event reflect.Value) {
	if r.single == nil {
		single, _ := event.Type().FieldByName("PathList")
		multiple, _ := event.Type().FieldByName("MultiPathList")
		withdrawn, _ := single.Type.Elem().Elem().FieldByName("IsWithdraw")
		invalid, _ := single.Type.Elem().Elem().FieldByName("IsNexthopInvalid")
		r.single, r.multiple, r.withdrawn, r.invalid = single.Index, multiple.Index, withdrawn.Index, invalid.Index
	}
	if r.sessions != r.seen {
		r.peer, r.seen = nil, r.sessions
	}
	sets := event.FieldByIndex(r.multiple)
	for i := range sets.Len() {
		r.list(sets.Index(i))
	}
	if sets.Len() == 0 {
		r.list(event.FieldByIndex(r.single))
	}
	r.endSet()
}

func (r *nativeReader) list(paths reflect.Value) {
	for i := range paths.Len() {
		value := paths.Index(i)
		path := value.Interface().(nativePath)
		var nlri *wire.IPAddrPrefix
		var addr netip.Addr
		switch n := path.GetNlri().(type) {
		case *wire.IPAddrPrefix:
			nlri, addr = n, addrOf(n.Prefix)
		case *wire.IPv6AddrPrefix:
			nlri, addr = &n.IPAddrPrefix, netip.AddrFrom16(addrOf(n.Prefix).As16())
		default:
			continue
		}
		if family := path.GetRouteFamily(); family != wire.RF_IPv4_UC && family != wire.RF_IPv6_UC {
			continue
		}
		r.begin(netip.PrefixFrom(addr, int(nlri.Length)).Masked())
		if fields := value.Elem(); fields.FieldByIndex(r.withdrawn).Bool() || fields.FieldByIndex(r.invalid).Bool() {
			continue
		}
		if peer := pathSource(value.UnsafePointer()); peer != r.peer || peer == nil {
			r.peer, r.from, r.as = peer, source{}, 0
			if info := value.MethodByName("GetSource").Call(nil)[0].Elem(); info.IsValid() {
				r.from = source{fmt.Sprint(info.FieldByName("Address")), fmt.Sprint(info.FieldByName("ID"))}
				r.as = uint32(info.FieldByName("AS").Uint())
			}
		}
		r.add(nativeNextHop(path, addr.Is4()), r.from, r.as)
	}
}

func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

func nativeNextHop(path nativePath, is4 bool) netip.Addr {
	hop := addrOf(path.GetNexthop())
	if hop.IsGlobalUnicast() && hop.Is4() == is4 {
		return hop
	}
	for _, attr := range path.GetPathAttrs() {
		if reach, ok := attr.(*wire.PathAttributeMpReachNLRI); ok && (reach.AFI == wire.AFI_IP) == is4 {
			if hop = addrOf(reach.Nexthop); !hop.IsGlobalUnicast() && reach.LinkLocalNexthop.IsLinkLocalUnicast() {
				hop = addrOf(reach.LinkLocalNexthop)
			}
		}
	}
	return hop
}
