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
