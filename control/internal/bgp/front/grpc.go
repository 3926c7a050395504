package front

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path"
	"runtime/debug"
	"slices"
	"strings"

	gobgp "github.com/osrg/gobgp/v3/api"
	"golang.org/x/net/netutil"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
)

// The limits on clients.
const (
	maxMessage     = 16 << 20
	maxConnections = 256
	maxCalls       = 128 // on one connection
	maxWatchers    = 32
	maxPolicySize  = 16 << 20
)

// listen keeps a socket to our own user.
func listen(address string) (net.Listener, error) {
	target, isPath := strings.CutPrefix(address, "unix://")
	network := "tcp"
	if isPath {
		network = "unix"
	}
	if info, err := os.Lstat(target); isPath && err == nil && info.Mode().Type() == os.ModeSocket {
		if conn, err := net.Dial(network, target); err == nil {
			_ = conn.Close()
			return nil, fmt.Errorf("%s is in use: set bgp.api to another address", target)
		}
		_ = os.Remove(target) // left by a crash
	}
	listener, err := net.Listen(network, target)
	if err == nil && isPath {
		if err = os.Chmod(target, 0o600); err != nil {
			_ = listener.Close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("bgp.api: %w", err)
	}
	return netutil.LimitListener(listener, maxConnections), nil
}

func (s *Server) serve(listener net.Listener) {
	s.grpc = grpc.NewServer(grpc.UnaryInterceptor(s.call), grpc.StreamInterceptor(s.stream),
		grpc.MaxRecvMsgSize(maxMessage), grpc.MaxConcurrentStreams(maxCalls))
	gobgp.RegisterGobgpApiServer(s.grpc, s)
	go func() { _ = s.grpc.Serve(listener) }() // it returns at Stop
}

// passedOn are the calls that the child answers when it runs. The others are about the configuration, which is kept here.
var passedOn = strings.Fields(`WatchEvent ListPeer ResetPeer ShutdownPeer EnablePeer DisablePeer
	AddPath AddPathStream DeletePath ListPath GetTable AddVrf DeleteVrf ListVrf EnableZebra
	ListRpki ListRpkiTable EnableRpki DisableRpki ResetRpki ListBmp`)

// needsGoBGP is a request that only GoBGP can carry out. It is repeated there.
type needsGoBGP struct {
	what string
	// request is the message that a stream has consumed.
	request proto.Message
}

func (n *needsGoBGP) Error() string { return "a client has " + n.what }

var errSwitching = status.Error(codes.Unavailable, "the BGP speaker is being replaced")

// running returns Carom's own speaker, for a call that would otherwise have been passed on.
func (s *Server) running() (*own, *state, error) {
	now := s.now.Load()
	if now.own == nil {
		return nil, nil, errSwitching
	}
	return now.own, now, nil
}

// survive makes a panic cost only its request.
func (s *Server) survive(method string, err *error) {
	if r := recover(); r != nil {
		s.log.Error("a call of GoBGP's API has failed", "method", method, "panic", r, "stack", string(debug.Stack()))
		*err = status.Errorf(codes.Internal, "%s has failed: %v", method, r)
	}
}

// route runs a call here or on the child, which it starts if that is needed.
func (s *Server) route(method string, here func() error, there func(*grpc.ClientConn, proto.Message) error) (err error) {
	defer func() {
		if err == nil || method == "AddPathStream" { // which keeps the paths before an error
			s.meddled.note(method)
		}
	}()
	defer s.survive(method, &err)
	var pending proto.Message
	if s.now.Load().child == nil || !slices.Contains(passedOn, method) {
		err = here()
		need, ok := errors.AsType[*needsGoBGP](err)
		if !ok {
			return err
		}
		pending = need.request
		err = s.edit(func(next *state) error {
			next.need = need.Error()
			return nil
		})
		if err != nil {
			return err
		}
	}
	c := s.now.Load().child
	if c == nil {
		return errSwitching
	}
	switch method {
	case "AddPath", "AddPathStream":
		c.AddedPaths.Store(true)
		defer c.AddedPaths.Store(true)
	case "AddVrf", "DeleteVrf", "EnableZebra":
		defer func() { c.AddedOther.CompareAndSwap(false, err == nil) }()
	}
	return there(c.Conn, pending)
}

// An empty message keeps the fields that it does not know, and so can carry any other.
type anyMessage = emptypb.Empty

func (s *Server) call(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (response any, err error) {
	here := func() (err error) {
		response, err = handler(ctx, request)
		return err
	}
	err = s.route(path.Base(info.FullMethod), here, func(conn *grpc.ClientConn, _ proto.Message) error {
		response = &anyMessage{}
		return conn.Invoke(ctx, info.FullMethod, request, response)
	})
	return response, err
}

func (s *Server) stream(server any, client grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	here := func() error { return handler(server, client) }
	return s.route(path.Base(info.FullMethod), here, func(conn *grpc.ClientConn, pending proto.Message) error {
		ctx, cancel := context.WithCancel(client.Context())
		defer cancel()
		child, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, info.FullMethod)
		if err != nil {
			return err
		}
		// No call of this API streams both ways. An error in sending comes back as the answer.
		if pending == nil || child.SendMsg(pending) == nil {
			_ = pass(client.RecvMsg, child.SendMsg)
		}
		_ = child.CloseSend()
		return pass(child.RecvMsg, client.SendMsg)
	})
}

func pass(receive, send func(any) error) error {
	for {
		m := &anyMessage{}
		if err := receive(m); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := send(m); err != nil {
			return err
		}
	}
}

// done is the answer to a call that returns nothing.
func done(err error) (*emptypb.Empty, error) { return &emptypb.Empty{}, err }
