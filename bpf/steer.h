// What every XDP program of a port starts with: telling Linux's packets from
// those that Carom routes.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "abi.h"

#define FILTER_SIZE (1 << FILTER_BITS)

struct settings {
	__u8 mac[6];
	__u8 ignore4, ignore6;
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
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1024);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

extern int bpf_xdp_metadata_rx_vlan_tag(const struct xdp_md *ctx, __be16 *proto, __u16 *tci) __ksym;

static __always_inline __u32 slot(__u32 word) { return word * FILTER_MULTIPLIER >> (32 - FILTER_BITS); }

static __always_inline __u32 owner(struct owner_key *key)
{
	__u32 *found = bpf_map_lookup_elem(&owners, key);
	return found ? *found : OWNER_ROUTED;
}

static __always_inline __u32 owner4(struct settings *s, __be32 addr)
{
	if (!(s->hosts[slot(addr)] | s->nets[slot(addr & bpf_htonl(0xffff0000))]))
		return OWNER_ROUTED;
	struct owner_key key = {.bits = 64, .family = 4, .addr = {addr}};
	return owner(&key);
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

static __always_inline int routed4(struct settings *s, struct iphdr *ip, void *end)
{
	if ((void *)(ip + 1) > end)
		return 1; // to be counted as malformed
	if ((ip->daddr & bpf_htonl(0xf0000000)) == bpf_htonl(0xe0000000) || ip->daddr == 0xffffffff)
		return 0;
	if (s->tunnel && ip->daddr == s->tunnel)
		return ends_tunnel(ip, end);
	if (owner4(s, ip->daddr) != OWNER_ROUTED)
		return 0;
	// Linux drops a packet that claims one of its own addresses as the source.
	return !s->hosts[slot(ip->saddr)] || owner4(s, ip->saddr) != OWNER_LOCAL;
}

static __always_inline int routed6(struct settings *s, struct ipv6hdr *ip, void *end)
{
	if ((void *)(ip + 1) > end)
		return 1;
	__be32 *a = ip->daddr.in6_u.u6_addr32;
	if ((a[0] & bpf_htonl(0xff000000)) == bpf_htonl(0xff000000) || (a[0] & bpf_htonl(0xffc00000)) == bpf_htonl(0xfe800000))
		return 0;
	if (!(s->hosts[slot(a[0] ^ a[1] ^ a[2] ^ a[3])] | s->nets[slot(a[0])]))
		return 1;
	struct owner_key key = {.bits = 160, .family = 6, .addr = {a[0], a[1], a[2], a[3]}};
	return owner(&key) == OWNER_ROUTED;
}

static __always_inline int routed(struct xdp_md *ctx)
{
	void *end = (void *)(long)ctx->data_end;
	struct ethhdr *eth = (void *)(long)ctx->data;
	__u32 zero = 0;
	struct settings *s = bpf_map_lookup_elem(&settings, &zero);
	if (!s || (void *)(eth + 1) > end)
		return 0;
	if (*(__u32 *)eth->h_dest != *(__u32 *)s->mac || *(__u16 *)(eth->h_dest + 4) != *(__u16 *)(s->mac + 4))
		return 0;
	if (s->given_back && *(__u32 *)(eth->h_source + 2) == s->given_back)
		return 0;
	if (eth->h_proto == bpf_htons(ETH_P_IP))
		return !s->ignore4 && routed4(s, (void *)(eth + 1), end);
	if (eth->h_proto == bpf_htons(ETH_P_IPV6))
		return !s->ignore6 && routed6(s, (void *)(eth + 1), end);
	return 0;
}

// routed_untagged also asks the driver for a VLAN tag that it stripped.
static __always_inline int routed_untagged(struct xdp_md *ctx)
{
	__be16 proto;
	__u16 tci;
	return routed(ctx) && bpf_xdp_metadata_rx_vlan_tag(ctx, &proto, &tci) != 0;
}

// A queue without a socket falls back to Linux.
static __always_inline int to_worker(struct xdp_md *ctx) { return bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS); }

// The kernel offers the tag only to programs with a GPL-compatible licence.
char _license[] SEC("license") = "Dual MIT/GPL";
