//go:build ignore

// Counts test packets. Those marked for examination go on to an AF_XDP socket,
// the others are dropped, and other traffic is left to Linux.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define PORT 9
#define COUNTED 0xca20
#define EXAMINED 0xca21

// Set for the replay of a capture, whose packets carry no mark.
volatile __u32 count_all;

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} arrivals SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1024);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

static __always_inline __u16 mark_of(__u8 *frame, void *end)
{
	__u8 *udp;
	if ((void *)(frame + 34) > end)
		return 0;
	if (*(__be16 *)(frame + 12) == bpf_htons(ETH_P_IP) && frame[14] == 0x45 && frame[23] == IPPROTO_UDP)
		udp = frame + 34;
	else if (*(__be16 *)(frame + 12) == bpf_htons(ETH_P_IPV6) && frame[20] == IPPROTO_UDP)
		udp = frame + 54;
	else
		return 0;
	if ((void *)(udp + 20) > end || *(__be16 *)(udp + 2) != bpf_htons(PORT))
		return 0;
	return bpf_ntohs(*(__be16 *)(udp + 8));
}

// is_unicast_ip leaves out neighbour discovery, which keeps the link working.
static __always_inline int is_unicast_ip(__u8 *frame, void *end)
{
	if ((void *)(frame + 34) > end || frame[0] & 1)
		return 0;
	if (*(__be16 *)(frame + 12) == bpf_htons(ETH_P_IPV6))
		return frame[20] != IPPROTO_ICMPV6 || frame[21] != 255;
	return *(__be16 *)(frame + 12) == bpf_htons(ETH_P_IP);
}

SEC("xdp")
int sink(struct xdp_md *ctx)
{
	void *frame = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	__u16 mark = mark_of(frame, end);
	if (mark != COUNTED && mark != EXAMINED && !(count_all && is_unicast_ip(frame, end)))
		return XDP_PASS;
	__u32 zero = 0;
	__u64 *count = bpf_map_lookup_elem(&arrivals, &zero);
	if (count)
		++*count;
	return mark == EXAMINED ? bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_DROP) : XDP_DROP;
}
