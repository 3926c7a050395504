// What every XDP program of a port starts with: telling Linux's packets from those
// that Carom routes. OwnerOf in dataplane/internal/pipeline defines the rule.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "abi.h"
#include "connections.h"
#include "sample.h"

#define FILTER_SIZE (1 << FILTER_BITS)

// A port's frames on this wire have its tags and its MAC address. An address of 0 stands for all others.
struct identity {
	__u32 tags[2];
	__u8 mac[6], unused[2];
};

struct port {
	__u16 slot;
	__u8 ignore4, ignore6;
	__u32 caution; // one of the levels in abi.h
	__u32 ifindex; // as the table of connections has it, or 0 if there is no table
	__u32 sample_rate;
};

struct settings {
	// One untagged port, which needs no search.
	__u8 mac[6], unused[2];
	struct port port;
	__u32 caution; // the highest of any port's
	__be32 tunnel; // where tunnels end, or 0
	__u32 given_back; // unless 0, how the source address of such frames ends
	// Most addresses miss both filters, and so skip the costly trie.
	__u8 hosts[FILTER_SIZE]; // by a hash of the whole address
	__u8 nets[FILTER_SIZE];  // by a hash of its first 16 (IPv4) or 32 bits
};

struct owner_key {
	__u32 bits; // counts the family too
	__u32 family;
	__be32 addr[4];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct settings);
} settings SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, 65536);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct owner_key);
	__type(value, __u32);
} owners SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 2 * PORTS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct identity);
	__type(value, struct port);
} identities SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1024);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

// Whether the port's MTU lets a frame come in several buffers.
const volatile __u8 jumbo;

// The most of a frame that owner_of reads.
#define HEADERS 128

// arrivals counts frames that no worker does, and lets the router notice a driver that loses some.
struct arrivals {
	__u64 redirected; // to a socket
	__u64 cut;        // short by the driver
	__u64 unjudged;   // and dropped, because Linux might have forwarded them past a guard
	// A copy of the start of a frame whose first buffer is too short to hold that.
	__u8 headers[HEADERS];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct arrivals);
} arrivals SEC(".maps");

static __always_inline struct arrivals *arrivals_here(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&arrivals, &zero);
}

extern int bpf_xdp_metadata_rx_vlan_tag(const struct xdp_md *ctx, __be16 *proto, __u16 *tci) __ksym;

static __always_inline __u32 slot(__u32 word) { return word * FILTER_MULTIPLIER >> (32 - FILTER_BITS); }

static __always_inline __u32 class_of_key(struct owner_key *key)
{
	__u32 *found = bpf_map_lookup_elem(&owners, key);
	return found ? *found : OWNER_ROUTED;
}

static __always_inline __u32 class_of4(struct settings *s, __be32 addr)
{
	if (!(s->hosts[slot(addr)] | s->nets[slot(addr & bpf_htonl(0xffff0000))]))
		return OWNER_ROUTED;
	struct owner_key key = {.bits = 64, .family = 4, .addr = {addr}};
	return class_of_key(&key);
}

// ends_tunnel reports whether a packet for the tunnel address is the
// balancer's: GRE in UDP, a loose source route, or an error about the former.
static __always_inline int ends_tunnel(struct iphdr *ip, void *end)
{
	__u8 *next = (void *)(ip + 1);
	if ((void *)(next + 8) > end)
		return 0;
	if (ip->ihl > 5)
		return next[0] == IPOPT_NOOP && next[1] == IPOPT_LSRR;
	if (ip->frag_off & bpf_htons(0x3fff))
		return 0;
	if (ip->protocol == IPPROTO_UDP)
		return *(__be16 *)(next + 2) == bpf_htons(TUNNEL_PORT);
	if (ip->protocol != IPPROTO_ICMP || (next[0] != 3 && next[0] != 11) || (void *)(next + 32) > end)
		return 0;
	return next[8] == 0x45 && next[17] == IPPROTO_UDP && *(__be16 *)(next + 30) == bpf_htons(TUNNEL_PORT);
}

// Who gets a frame. One that is nobody's is dropped.
enum owner { CAROMS, LINUXS, NOBODYS };

// transit_owner decides on a packet that Linux would forward, by the class of its destination.
static __always_inline int transit_owner(__u32 class, int ignored, __u32 caution)
{
	if (caution >= CAUTION_SHUT)
		return NOBODYS;
	return (ignored || class == OWNER_BEYOND) && caution < CAUTION_JUDGE ? LINUXS : CAROMS;
}

static __always_inline int owner4(struct settings *s, struct iphdr *ip, void *end, int ignored, __u32 caution)
{
	if ((void *)(ip + 1) > end) // a worker counts it as malformed
		return transit_owner(OWNER_ROUTED, ignored, caution);
	if ((ip->daddr & bpf_htonl(0xf0000000)) == bpf_htonl(0xe0000000) || ip->daddr == 0xffffffff)
		return LINUXS;
	if (s->tunnel && ip->daddr == s->tunnel)
		return ends_tunnel(ip, end) ? transit_owner(OWNER_ROUTED, ignored, caution) : LINUXS;
	__u32 class = class_of4(s, ip->daddr);
	int owner = class == OWNER_LOCAL ? LINUXS : transit_owner(class, ignored, caution);
	if (owner != CAROMS || !s->hosts[slot(ip->saddr)] || class_of4(s, ip->saddr) != OWNER_LOCAL)
		return owner;
	// Linux drops most packets that claim to be from the host itself, but it forwards some.
	return caution ? NOBODYS : LINUXS;
}

static __always_inline int owner6(struct settings *s, struct ipv6hdr *ip, void *end, int ignored, __u32 caution)
{
	if ((void *)(ip + 1) > end)
		return transit_owner(OWNER_ROUTED, ignored, caution);
	__be32 *a = ip->daddr.in6_u.u6_addr32;
	if ((a[0] & bpf_htonl(0xff000000)) == bpf_htonl(0xff000000) || (a[0] & bpf_htonl(0xffc00000)) == bpf_htonl(0xfe800000))
		return LINUXS;
	__u32 class = OWNER_ROUTED;
	if (s->hosts[slot(a[0] ^ a[1] ^ a[2] ^ a[3])] | s->nets[slot(a[0])]) {
		struct owner_key key = {.bits = 160, .family = 6, .addr = {a[0], a[1], a[2], a[3]}};
		class = class_of_key(&key);
	}
	return class == OWNER_LOCAL ? LINUXS : transit_owner(class, ignored, caution);
}

// ingress is how a frame came in.
struct ingress {
	// Its port's tags, and how many bytes the frame has of tags, with any for priority alone.
	__u32 tags[2], tag_bytes;
	__u32 slot, caution;
	// These are its port's if the frame is IP. is4 then tells the family.
	__u32 ifindex, sample_rate;
	__u8 is4;
	__u8 connected; // the match has its connection
	__u8 sampled;
};

static __always_inline int is_tag(__be16 type) { return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD); }

// add_tag passes over one that gives only a priority, and fails for a third.
static __always_inline int add_tag(struct ingress *in, __u32 tag)
{
	tag &= TAG_MASK;
	if (!(tag >> 16))
		return 1;
	if (in->tags[1])
		return 0;
	if (in->tags[0])
		in->tags[1] = tag;
	else
		in->tags[0] = tag;
	return 1;
}

// stripped_tag asks the driver for a VLAN tag that is no longer in the frame.
static __always_inline __u32 stripped_tag(struct xdp_md *ctx)
{
	__be16 proto;
	__u16 tci;
	return bpf_xdp_metadata_rx_vlan_tag(ctx, &proto, &tci) ? 0 : proto | bpf_htons(tci) << 16;
}

// find_headers returns where a frame's headers can be read, and sets their end. Above
// an MTU of one page, mlx5 leaves the first buffer empty, even for a small packet.
static __always_inline void *find_headers(struct xdp_md *ctx, void **end)
{
	void *start = (void *)(long)ctx->data;
	*end = (void *)(long)ctx->data_end;
	if (!jumbo || *end - start >= HEADERS)
		return start;
	struct arrivals *a = arrivals_here();
	__u64 size = bpf_xdp_get_buff_len(ctx);
	if (size > HEADERS)
		size = HEADERS;
	asm volatile("" : "+r"(size)); // the verifier must see these limits
	if (!a || size < ETH_HLEN || size > HEADERS || bpf_xdp_load_bytes(ctx, 0, a->headers, size))
		return start;
	*end = a->headers + size;
	return a->headers;
}

// read_tags passes over up to two tags, and returns the EtherType after them, or 0 if the frame has too many or ends.
static __always_inline __be16 *read_tags(struct ethhdr *eth, void *end, struct ingress *in)
{
	__be16 *type = (__be16 *)(eth + 1) - 1;
#pragma unroll
	for (int i = 0; i < 2 && is_tag(*type); i++) {
		if ((void *)(type + 3) > end || !add_tag(in, *(__u32 *)type))
			return 0;
		type += 2;
		in->tag_bytes += 4;
	}
	return type;
}

// find_port returns the port of a frame, or 0 if it is for none.
static __always_inline struct port *find_port(struct settings *s, struct ethhdr *eth, struct ingress *in)
{
	struct identity key = {.tags = {in->tags[0], in->tags[1]}};
	__builtin_memcpy(key.mac, eth->h_dest, sizeof(eth->h_dest));
	if (!key.tags[0] && *(__u32 *)key.mac == *(__u32 *)s->mac && *(__u16 *)(key.mac + 4) == *(__u16 *)(s->mac + 4))
		return &s->port;
	struct port *port = bpf_map_lookup_elem(&identities, &key);
	if (port || !s->caution || eth->h_dest[0] & 1)
		return port;
	__builtin_memset(key.mac, 0, sizeof(key.mac));
	return bpf_map_lookup_elem(&identities, &key);
}

// is_lease reports whether a packet is a DHCP server's answer to the port itself. It may be for an address that the port has not got yet.
static __always_inline int is_lease(struct ethhdr *eth, struct iphdr *ip, void *end)
{
	const int client_port = 68, client_mac_at = 28, fixed_part = 236;
	struct udphdr *udp = (void *)(ip + 1);
	__u16 *client = (void *)(udp + 1) + client_mac_at, *port = (void *)eth->h_dest;
	return (void *)(client + 3) <= end && udp->dest == bpf_htons(client_port) && ip->protocol == IPPROTO_UDP && ip->ihl == 5 &&
	       !(ip->frag_off & bpf_htons(0x1fff)) && bpf_ntohs(udp->len) >= sizeof(*udp) + fixed_part && client[0] == port[0] &&
	       client[1] == port[1] && client[2] == port[2];
}

// as_broadcast gives Linux a frame that a packet socket will see, and that is never forwarded.
static __always_inline int as_broadcast(struct xdp_md *ctx)
{
	struct ethhdr *eth = (void *)(long)ctx->data;
	if ((void *)(eth + 1) > (void *)(long)ctx->data_end)
		return NOBODYS;
	__builtin_memset(eth->h_dest, 0xff, sizeof(eth->h_dest));
	return LINUXS;
}

// owner_of decides on a frame, with at least some caution on every port.
static __always_inline int owner_of(struct xdp_md *ctx, __u32 stripped, __u32 caution, struct ingress *in)
{
	void *end;
	struct ethhdr *eth = find_headers(ctx, &end);
	__u32 zero = 0;
	struct settings *s = bpf_map_lookup_elem(&settings, &zero);
	if (!s)
		return LINUXS;
	if ((void *)(eth + 1) > end)
		return s->caution ? NOBODYS : LINUXS;
	if (s->given_back && *(__u32 *)(eth->h_source + 2) == s->given_back)
		return LINUXS;
	add_tag(in, stripped);
	__be16 *type = read_tags(eth, end, in);
	if (!type)
		return LINUXS;
	if (is_tag(*type)) {
		// No port has three VLANs. But Linux passes over any number of tags that give only a priority.
		int third = in->tags[1] && (void *)(type + 2) <= end && (*(__u32 *)type & TAG_MASK) >> 16;
		return third || !(s->caution | caution) ? LINUXS : NOBODYS;
	}
	struct port *port = find_port(s, eth, in);
	if (!port)
		return LINUXS;
	in->slot = port->slot;
	in->caution = port->caution > caution ? port->caution : caution;
	in->is4 = *type == bpf_htons(ETH_P_IP);
	if (in->is4 || *type == bpf_htons(ETH_P_IPV6)) {
		in->ifindex = port->ifindex;
		in->sample_rate = port->sample_rate;
	}
	if (*type == bpf_htons(ETH_P_IP)) {
		int owner = owner4(s, (void *)(type + 1), end, port->ignore4, in->caution);
		return owner != LINUXS && is_lease(eth, (void *)(type + 1), end) ? as_broadcast(ctx) : owner;
	}
	if (*type == bpf_htons(ETH_P_IPV6))
		return owner6(s, (void *)(type + 1), end, port->ignore6, in->caution);
	return LINUXS;
}

// claim_connection corrects owner_of for the packets of the connections that Carom forwards.
// A guard does not judge what is for the host's own address, so on its port that stays with Linux.
static __always_inline int claim_connection(struct xdp_md *ctx, struct ingress *in, int owner)
{
	if (!in->ifindex || owner == NOBODYS || (owner == LINUXS && in->caution >= CAUTION_JUDGE))
		return owner;
	in->connected = find_connection(ctx, in->tag_bytes, in->is4, in->ifindex) != 0;
	return in->connected ? CAROMS : owner;
}

// sample_others draws from the frames that are not Carom's.
static __always_inline void sample_others(struct xdp_md *ctx, struct ingress *in, int owner)
{
	if (owner != CAROMS && draw(ctx, in->sample_rate, in->slot))
		report_sample(owner == LINUXS ? SAMPLE_TO_LINUX : SAMPLE_UNJUDGED);
}

// retag replaces so many bytes of tags with up to two others. Like all
// functions that are not static, it is verified once, whoever calls it.
__noinline int retag(struct xdp_md *ctx, int bytes, __u32 outer, __u32 inner)
{
	__u32 *words = (void *)(long)ctx->data;
	if ((void *)(words + 3) > (void *)(long)ctx->data_end)
		return 0;
	__u32 macs[3] = {words[0], words[1], words[2]};
	if (bpf_xdp_adjust_head(ctx, bytes - (inner ? 8 : outer ? 4 : 0)))
		return 0;
	words = (void *)(long)ctx->data;
	if ((void *)(words + 5) > (void *)(long)ctx->data_end)
		return 0;
	__builtin_memcpy(words, macs, sizeof(macs));
	if (outer)
		words[3] = outer;
	if (inner)
		words[4] = inner;
	return 1;
}

// give_tags gives a frame exactly its port's tags.
static __always_inline void give_tags(struct xdp_md *ctx, struct ingress *in)
{
	if (in->tag_bytes != (in->tags[1] ? 8 : in->tags[0] ? 4 : 0))
		retag(ctx, in->tag_bytes, in->tags[0], in->tags[1]);
}

// notice_cut counts a frame that ends before its packet does, just where a driver's buffer could end.
static __always_inline void notice_cut(struct xdp_md *ctx, struct ingress *in)
{
	void *start = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	__u32 size = end - start, claimed = ETH_HLEN + in->tag_bytes;
	__be16 *type = start + (in->tag_bytes & 12) + offsetof(struct ethhdr, h_proto);
	if (size < 1024 || size % 128 || (void *)(type + 4) > end)
		return;
	if (*type == bpf_htons(ETH_P_IP))
		claimed += bpf_ntohs(((struct iphdr *)(type + 1))->tot_len);
	else if (*type == bpf_htons(ETH_P_IPV6))
		claimed += bpf_ntohs(((struct ipv6hdr *)(type + 1))->payload_len) + sizeof(struct ipv6hdr);
	struct arrivals *a = arrivals_here();
	if (a && claimed > (jumbo ? bpf_xdp_get_buff_len(ctx) : size))
		a->cut++;
}

static __always_inline int drop_unjudged(void)
{
	struct arrivals *a = arrivals_here();
	if (a)
		a->unjudged++;
	return XDP_DROP;
}

// A queue without a socket falls back to Linux, unless its port must fail closed.
static __always_inline int to_worker(struct xdp_md *ctx, struct ingress *in)
{
	struct arrivals *a = arrivals_here();
	if (!a || bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS) != XDP_REDIRECT)
		return in->caution ? drop_unjudged() : XDP_PASS;
	a->redirected++;
	give_tags(ctx, in);
	return XDP_REDIRECT;
}

// The kernel offers the tag only to programs with a GPL-compatible licence.
char _license[] SEC("license") = "Dual MIT/GPL";
