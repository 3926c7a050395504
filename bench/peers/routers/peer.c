//go:build ignore

// The XDP programs of the peers.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define AF_INET 2
#define AF_INET6 10

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

// to_socket gives the bare loop every unicast frame.
SEC("xdp")
int to_socket(struct xdp_md *ctx)
{
	__u8 *frame = (void *)(long)ctx->data;
	if ((void *)(frame + 1) > (void *)(long)ctx->data_end || frame[0] & 1)
		return XDP_PASS;
	return bpf_redirect_map(&sockets, 0, XDP_PASS);
}

// The bare program's egress port, and its new MAC addresses.
volatile __u32 out_index;
volatile __u32 out_macs[3];

// A byte for each /24.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1 << 16);
	__type(key, __u32);
	__type(value, __u8[256]);
} table SEC(".maps");

// by_one_read is the ceiling for forwarding in XDP: one array read for each
// packet, new MAC addresses, and no checks.
SEC("xdp")
int by_one_read(struct xdp_md *ctx)
{
	__u8 *frame = (void *)(long)ctx->data;
	if ((void *)(frame + 44) > (void *)(long)ctx->data_end || frame[0] & 1)
		return XDP_PASS;
	// These bytes are the top of an IPv4 destination, and part of an IPv6 one.
	__u8 *top = frame[12] == 8 ? frame + 30 : frame + 40;
	__u32 row = top[0] << 8 | top[1];
	__u8 *hops = bpf_map_lookup_elem(&table, &row);
	if (!hops)
		return XDP_PASS;
	for (int i = 0; i < 3; i++)
		((__u32 *)frame)[i] = out_macs[i];
	return bpf_redirect(out_index + hops[top[2]], 0);
}

// by_kernel_fib forwards by the kernel's routes and neighbours.
SEC("xdp")
int by_kernel_fib(struct xdp_md *ctx)
{
	struct ethhdr *eth = (void *)(long)ctx->data;
	struct iphdr *v4 = (void *)(eth + 1);
	struct ipv6hdr *v6 = (void *)(eth + 1);
	struct bpf_fib_lookup route = {.ifindex = ctx->ingress_ifindex};
	if ((void *)(v6 + 1) > (void *)(long)ctx->data_end)
		return XDP_PASS;
	if (eth->h_proto == bpf_htons(ETH_P_IP) && v4->ttl > 1) {
		route.family = AF_INET;
		route.ipv4_src = v4->saddr;
		route.ipv4_dst = v4->daddr;
	} else if (eth->h_proto == bpf_htons(ETH_P_IPV6) && v6->hop_limit > 1) {
		route.family = AF_INET6;
		__builtin_memcpy(route.ipv6_src, &v6->saddr, 16);
		__builtin_memcpy(route.ipv6_dst, &v6->daddr, 16);
	} else {
		return XDP_PASS;
	}
	if (bpf_fib_lookup(ctx, &route, sizeof(route), BPF_FIB_LOOKUP_DIRECT) != BPF_FIB_LKUP_RET_SUCCESS)
		return XDP_PASS;
	if (eth->h_proto == bpf_htons(ETH_P_IP)) {
		__u32 sum = v4->check + bpf_htons(0x100);
		v4->check = sum + (sum >= 0xffff);
		v4->ttl--;
	} else {
		v6->hop_limit--;
	}
	__builtin_memcpy(eth->h_dest, route.dmac, ETH_ALEN);
	__builtin_memcpy(eth->h_source, route.smac, ETH_ALEN);
	return bpf_redirect(route.ifindex, 0);
}

// The kernel offers bpf_fib_lookup only to programs with a GPL-compatible licence.
char _license[] SEC("license") = "Dual MIT/GPL";
