package service

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"carom/internal/traffic/checksum"
)

var (
	at = netip.MustParseAddrPort

	vip, backendA, backendB = at("198.18.100.1:80"), at("198.18.2.10:8080"), at("198.18.2.11:8080")
	web                     = Service{Address: vip, Backends: []netip.AddrPort{backendA, backendB}}
	policy                  = Policy{IdleTimeout: time.Minute, Sweep: 5 * time.Second, HighWater: 0.8}
	// families hold a client, a service, a backend and a router.
	families = [][4]netip.AddrPort{
		{at("198.18.1.2:4000"), vip, backendA, at("198.18.9.9:0")},
		{at("[2001:db8:1::2]:4000"), at("[2001:db8:100::1]:80"), at("[2001:db8:2::a]:8080"), at("[2001:db8:9::9]:0")},
	}
)

func client(n int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 19, byte(n >> 16), byte(n >> 8)}), uint16(1024+n&255))
}

func everyKind() (services []Service) {
	for _, f := range families {
		services = append(services, Service{Address: f[1], Backends: f[2:3]}, Service{Address: f[1], Backends: f[2:3], UDP: true})
	}
	return services
}

// send returns where an IPv4 packet goes, or nothing if it is not translated.
func (b *Balancer) send(s segment) (to netip.AddrPort) {
	if ip := s.bytes(); b.one(0, ip) == Translated {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(ip[16:])), be.Uint16(ip[22:]))
	}
	return to
}

func (b *Balancer) connect(from, to netip.AddrPort) (backend netip.AddrPort) {
	if backend = b.send(segment{from: from, to: to, flags: tcpSYN}); backend.IsValid() {
		b.send(segment{from: backend, to: from, flags: tcpSYN | tcpACK, seq: 1 << 30})
		b.send(segment{from: from, to: to, flags: tcpACK, ack: 1<<30 + 1})
	}
	return backend
}

func (b *Balancer) states() (states []string) {
	for f := range b.Flows() {
		states = append(states, f.State)
	}
	return states
}

func TestTranslationEqualsAPacketBuiltAfresh(t *testing.T) {
	b, random := newBalancer(t, 10, everyKind()...), rand.NewChaCha8([32]byte{})
	for round := range 800 {
		f := families[round&1]
		c, service, backend, router := f[0], f[1], f[2], f[3].Addr()
		s := segment{udp: round&2 != 0, options: round&4 != 0, flags: tcpACK, ack: 1, data: make([]byte, 20+round%37)}
		_, _ = random.Read(s.data)
		if round < 4 {
			b.one(0, segment{from: c, to: service, udp: s.udp, flags: tcpSYN}.bytes())
			b.one(0, segment{from: backend, to: c, udp: s.udp, flags: tcpSYN | tcpACK}.bytes())
		}
		for _, way := range [][2]segment{{s.between(c, service), s.between(c, backend)}, {s.between(backend, c), s.between(service, c)}} {
			sent, arrives := way[0], way[1]
			wantTranslation(t, b, "whole", sent.bytes(), arrives.bytes())
			wantTranslation(t, b, "padded", append(sent.bytes(), 1, 2), append(arrives.bytes(), 1, 2))
			in, want := sent.bytes(), arrives.bytes()
			in[len(in)-1]++
			want[len(want)-1]++
			wantTranslation(t, b, "corrupt", in, want)

			parts, verdicts := sent.fragments(), make([]Verdict, 2)
			if b.Translate(1, [][]byte{parts[1], parts[0]}, verdicts); !slices.EqualFunc(parts, arrives.fragments(), bytes.Equal) {
				t.Fatalf("fragments of %+v: %x", sent, parts)
			}
			less := len(sent.transport()) - min(8+round/8%30*2, len(sent.transport())) // never within a checksum
			wantTranslation(t, b, "a router's error", arrives.errorAbout(router, less), sent.errorAbout(router, less))
			wantTranslation(t, b, "the receiver's error", arrives.errorAbout(arrives.to.Addr(), less), sent.errorAbout(sent.to.Addr(), less))
			restored := arrives.bytes()
			if b.Restore(0, restored); !bytes.Equal(restored, sent.bytes()) {
				t.Fatalf("%+v was restored as %x", sent, restored)
			}
		}
	}
}

func TestUDPChecksumOfZero(t *testing.T) {
	b := newBalancer(t, 10, everyKind()...)
	s := segment{from: client(0), to: vip, udp: true, data: []byte{0, 0}}
	none := s.bytes()
	none[26], none[27] = 0, 0
	if b.one(0, none); none[26]|none[27] != 0 {
		t.Error("a datagram without a checksum got one")
	}
	s.data = s.between(client(0), backendA).bytes()[26:28] // makes the translated sum 0
	ip := s.bytes()
	if b.one(0, ip); be.Uint16(ip[26:]) != 0xffff {
		t.Errorf("a checksum of 0 is sent as %x", ip[26:28])
	}
}

func TestVerdicts(t *testing.T) {
	b := newBalancer(t, 1, web, Service{Address: at("198.18.100.1:81"), Down: web.Backends})
	syn := segment{from: client(0), to: vip, flags: tcpSYN, data: make([]byte, 20)}
	corrupt := syn.bytes()
	corrupt[10]++
	for _, c := range []struct {
		name string
		ip   []byte
		want Verdict
	}{
		{"bad header checksum", corrupt, Untouched},
		{"cut short", syn.bytes()[:50], Untouched},
		{"other traffic", syn.between(client(0), client(1)).bytes(), Untouched},
		{"a backend's own traffic", syn.between(backendA, client(0)).bytes(), Untouched},
		{"another port", syn.between(client(0), at("198.18.100.1:22")).bytes(), NoService},
		{"mid-stream", segment{from: client(0), to: vip, flags: tcpACK}.bytes(), NoService},
		{"a lone later fragment", syn.fragments()[1], NoService},
		{"all down", syn.between(client(0), at("198.18.100.1:81")).bytes(), NoBackend},
		{"new", syn.bytes(), Translated},
		{"repeated", syn.bytes(), Translated},
		{"one too many", syn.between(client(1), vip).bytes(), TableFull},
	} {
		if got := b.one(0, c.ip); got != c.want {
			t.Errorf("%s: verdict %d, want %d", c.name, got, c.want)
		}
	}
}

func TestTCPStates(t *testing.T) {
	b, c := newBalancer(t, 10, web), client(0)
	up, down := func(flags uint8, ack uint32) segment { return segment{from: c, to: vip, flags: flags, ack: ack} },
		func(flags uint8) segment { return segment{from: backendA, to: c, flags: flags, seq: 1 << 30} }
	for i, step := range []struct {
		segment
		want string
	}{
		{up(tcpSYN, 0), "half-open"}, {up(tcpACK, 1), "half-open"}, {down(tcpSYN | tcpACK), "half-open"},
		{up(tcpACK, 12345), "half-open"}, {up(tcpACK, 1<<30+1), "established"}, {down(tcpSYN | tcpACK), "established"},
		{up(tcpSYN, 0), "established"}, {up(tcpRST, 0), "closed"}, {up(tcpACK, 0), "established"},
		{up(tcpFIN|tcpACK, 0), "established"}, {down(tcpFIN | tcpACK), "closed"}, {up(tcpACK, 0), "closed"},
		{up(tcpSYN, 0), "half-open"}, {down(tcpRST | tcpACK), "closed"},
	} {
		if !b.send(step.segment).IsValid() || !slices.Equal(b.states(), []string{step.want}) {
			t.Fatalf("step %d: states %v, want %s", i, b.states(), step.want)
		}
	}
	if b.send(up(tcpSYN, 0).between(c, backendA)); b.send(down(tcpSYN | tcpACK)).IsValid() {
		t.Error("the reply to a direct connection was translated")
	}
}

func TestHalfOpenCannotPushOutEstablished(t *testing.T) {
	b := newBalancer(t, 100, web)
	for n := range 70 {
		b.connect(client(n), vip)
	}
	for second := range 50 {
		for n := range 100 {
			b.send(segment{from: client(1000 + 100*second + n), to: vip, flags: tcpSYN})
		}
		b.Advance(time.Duration(second)*time.Second, policy)
	}
	established := len(slices.DeleteFunc(b.states(), func(s string) bool { return s != "established" }))
	if s := b.Stats(); established != 70 || s.Removed["half_open"] == 0 || s.Refused == 0 || s.Peak != 100 {
		t.Errorf("%d established flows are left; %+v", established, s)
	}
	b.Advance(70*time.Second, policy)
	if b.send(segment{from: client(0), to: vip, flags: tcpACK}).IsValid() || b.send(segment{from: backendA, to: client(0), flags: tcpACK}).IsValid() {
		t.Error("a direction of an idle flow outlived the timeout")
	}
}

func TestUDPCannotPushOutConnections(t *testing.T) {
	b := newBalancer(t, 100, web, Service{Address: vip, UDP: true, Backends: web.Backends})
	for n := range 70 {
		b.connect(client(n), vip)
	}
	for second := range 50 {
		for n := range 10 {
			query := segment{from: client(1000 + 10*second + n), to: vip, udp: true}
			if backend := b.send(query); backend.IsValid() {
				b.send(query.between(backend, query.from))
			}
		}
		b.Advance(time.Duration(second)*time.Second, policy)
	}
	connections := slices.DeleteFunc(slices.Collect(b.Flows()), func(f Flow) bool { return f.UDP })
	if s := b.Stats(); len(connections) != 70 || s.Removed["inactive"] == 0 {
		t.Errorf("%d connections are left; %+v", len(connections), s)
	}
}

func TestAnEvictedConnectionGetsItsBackendAgain(t *testing.T) {
	const connections = 900
	b, backends := newBalancer(t, 1000, web), []netip.AddrPort{}
	for n := range connections {
		backends = append(backends, b.connect(client(n), vip))
	}
	now := time.Duration(0)
	evictAll := func() {
		for range 3 {
			now += policy.Sweep
			b.Advance(now, Policy{IdleTimeout: time.Hour, Sweep: policy.Sweep})
		}
		if b.Stats().Used > 0 {
			t.Fatalf("%+v", b.Stats())
		}
	}
	for round := range 2 { // each end speaks first
		evictAll()
		for n, backend := range slices.Backward(backends) {
			up := segment{from: client(n), to: vip, flags: tcpACK}
			ways := [][2]segment{{up, up.between(client(n), backend)}, {up.between(backend, client(n)), up.between(vip, client(n))}}
			for i := range ways {
				wantTranslation(t, b, "after eviction", ways[i^round][0].bytes(), ways[i^round][1].bytes())
			}
		}
	}
	if s := b.Stats(); s.Reinstalled != 2*connections || s.Created != connections {
		t.Errorf("%+v", s)
	}
	evictAll()
	b.send(segment{from: client(0), to: backendA, flags: tcpSYN})
	if b.send(segment{from: backendA, to: client(0), flags: tcpACK}).IsValid() || b.send(segment{from: backendA, to: client(1), flags: tcpACK}).IsValid() {
		t.Error("a direct connection, or another backend, took an evicted one's place")
	}
	if err := b.Configure([]Service{{Address: vip, Backends: web.Backends[1:]}}); err != nil {
		t.Fatal(err)
	}
	if b.send(segment{from: client(2), to: vip, flags: tcpACK}).IsValid() || b.send(segment{from: client(3), to: vip, flags: tcpACK}) != backendB {
		t.Error("only the connections of a backend that is gone must be lost")
	}
}

func TestChangesOfBackends(t *testing.T) {
	dns, other := web, Service{Address: at("198.18.100.2:80"), Backends: web.Backends}
	dns.UDP = true
	b, query := newBalancer(t, 10, web, dns, other), segment{from: client(0), to: vip, udp: true}
	if b.connect(client(0), vip) != backendA || b.send(query) != backendA || b.connect(client(0), other.Address) != backendB {
		t.Fatal("one port of a client must reach two services through different backends")
	}
	onlyB := web.Backends[1:]
	if err := b.Configure([]Service{{Address: vip, Backends: onlyB}, {Address: vip, UDP: true, Backends: onlyB, Down: web.Backends[:1]}}); err != nil {
		t.Fatal(err)
	}
	b.Advance(policy.Sweep, policy)
	if b.send(segment{from: client(0), to: vip, flags: tcpACK}) != backendA || !b.send(segment{from: backendA, to: client(0), flags: tcpACK}).IsValid() {
		t.Error("a draining backend lost its connection")
	}
	if b.connect(client(1), vip) != backendB || b.send(query) != backendB || len(b.states()) != 3 {
		t.Errorf("a backend that is out of use got a flow, or a service that is gone kept one: %v", b.states())
	}
	b.Advance(time.Hour, policy)
	b.Advance(2*time.Hour, policy)
	if b.Advance(3*time.Hour, policy); len(b.numbers) != 5 {
		t.Errorf("%d endpoints are known after the drain, want 5", len(b.numbers))
	}
}

func TestMaglevRoutersAgreeInMidStream(t *testing.T) {
	first := newBalancer(t, 100, Service{Address: vip, Maglev: true, Backends: []netip.AddrPort{backendA, backendB}})
	second := newBalancer(t, 100, Service{Address: vip, Maglev: true, Backends: []netip.AddrPort{backendB, backendA}})
	for n := range 100 {
		backend := first.connect(client(n), vip)
		if got := second.send(segment{from: client(n), to: vip, flags: tcpACK}); got != backend {
			t.Fatalf("%s went to %s, and then to %s", client(n), backend, got)
		}
		second.send(segment{from: backend, to: client(n), flags: tcpACK})
	}
	if slices.Contains(second.states(), "half-open") {
		t.Error("a flow that the backend answered is still half-open")
	}
}

// Two workers open the same flows at once and carry both directions of the busy
// ones, while sweeps free the entries around those and backends come and go.
func TestTwoWorkersAndASweeper(t *testing.T) {
	const capacity, busy, sweeps = 64, 16, 100
	dns := Service{Address: vip, UDP: true, Backends: web.Backends}
	b := newBalancer(t, capacity, dns)
	var ways [2][busy][2][]byte
	for n := range busy {
		s := segment{from: client(n), to: vip, udp: true}
		backend := b.send(s)
		ways[0][n] = [2][]byte{s.bytes(), s.between(client(n), backend).bytes()}
		ways[1][n] = [2][]byte{s.between(backend, client(n)).bytes(), s.between(vip, client(n)).bytes()}
	}
	var stop atomic.Bool
	var workers sync.WaitGroup
	var epoch atomic.Int64
	passed := make(chan struct{})
	for worker := range 2 {
		workers.Go(func() {
			for !stop.Load() {
				for n, way := range ways[worker] {
					if ip := slices.Clone(way[0]); b.one(worker, ip) != Translated || !bytes.Equal(ip, way[1]) {
						t.Errorf("busy flow %d was lost or changed", n)
						stop.Store(true)
					}
					b.one(worker, segment{from: client(busy*int(1+epoch.Load()) + n), to: vip, udp: true}.bytes())
				}
				select {
				case passed <- struct{}{}:
				default:
				}
			}
			passed <- struct{}{}
		})
	}
	for deadline := time.Now().Add(2 * time.Second); !stop.Load() && epoch.Load() < sweeps && (epoch.Load() < 10 || time.Now().Before(deadline)); {
		for range 3 { // so that one worker has made a whole pass since the last sweep
			<-passed
		}
		now := epoch.Add(1)
		b.Advance(time.Duration(now)*policy.Sweep, Policy{IdleTimeout: time.Minute, Sweep: policy.Sweep, HighWater: 0.3})
		dns.Backends = web.Backends[:1+now%2]
		if err := b.Configure([]Service{dns}); err != nil {
			t.Error(err)
		}
	}
	stop.Store(true)
	go func() { workers.Wait(); close(passed) }()
	for range passed {
	}
	clients := map[netip.AddrPort]bool{}
	for f := range b.Flows() {
		if clients[f.Client] {
			t.Errorf("%s has two flows", f.Client)
		}
		clients[f.Client] = true
	}
	if s := b.Stats(); s.Peak > capacity || s.Removed["half_open"] == 0 {
		t.Errorf("%+v", s)
	}
}

func TestTranslateDoesNotAllocate(t *testing.T) {
	b := newBalancer(t, 10, everyKind()...)
	samples := samplePackets()
	work, verdicts := samplePackets(), make([]Verdict, len(samples))
	allocations := testing.AllocsPerRun(5, func() {
		for i := range work {
			copy(work[i], samples[i])
		}
		b.Translate(0, work, verdicts)
		b.Restore(0, work[0])
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func samplePackets() (list [][]byte) {
	for _, f := range families {
		for _, udp := range []bool{false, true} {
			s := segment{from: f[0], to: f[1], udp: udp, flags: tcpSYN, ack: 1, data: make([]byte, 20)}
			list = append(list, s.bytes())
			s.flags = tcpSYN | tcpACK
			list = append(list, s.between(f[2], f[0]).bytes())
			s.flags = tcpACK
			list = append(append(list, s.bytes(), s.between(f[2], f[0]).bytes(), s.between(f[0], f[2]).errorAbout(f[3].Addr(), 0)), s.fragments()...)
		}
	}
	return list
}

// FuzzTranslate compares the fast path with the general one.
func FuzzTranslate(f *testing.F) {
	fast, general := newBalancer(f, 1000, everyKind()...), newBalancer(f, 1000, everyKind()...)
	general.batches[0].generalOnly = true
	for _, ip := range samplePackets() {
		fast.one(0, slices.Clone(ip))
		general.one(0, slices.Clone(ip))
		for size := len(ip); size >= 0; size -= 7 {
			f.Add(ip[:size])
		}
	}
	f.Fuzz(func(t *testing.T, ip []byte) {
		if len(ip) >= 20 && ip[0]>>4 == 4 && int(ip[0]&15)*4 <= len(ip) && ip[0]&15 >= 5 {
			ip = slices.Clone(ip)
			checksum.SetIPv4(ip) // only the general path looks at it
		}
		a, b := slices.Clip(slices.Clone(ip)), slices.Clip(slices.Clone(ip))
		if va, vb := fast.one(0, a), general.one(0, b); va != vb || !bytes.Equal(a, b) || va != Translated && !bytes.Equal(a, ip) {
			t.Errorf("verdicts %d and %d, packets %x and %x", va, vb, a, b)
		}
		fast.Restore(0, a)
	})
}
