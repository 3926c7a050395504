//go:build ignore

// The XDP program of a port that takes the shortcut. It forwards an ordinary
// packet itself, exactly as the workers' fast path would, and leaves any other,
// untouched, to the worker.

#include "steer.h"

#include "packet.h"
#include "route.h"
#include "tally.h"

// The port's slot.
const volatile __u32 in_slot;

// The ports that take frames from XDP, by interface index.
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP_HASH);
	__uint(max_entries, PORTS);
	__type(key, __u32);
	__type(value, __u32);
} outputs SEC(".maps");

// forward reports whether it redirected the frame.
static __always_inline int forward(struct xdp_md *ctx)
{
	__u32 zero = 0;
	struct shared *s = bpf_map_lookup_elem(&shared, &zero);
	if (!s)
		return 0;
	__u8 on = s->banks[s->generation & 1].on[in_slot % PORTS];
	struct packet p = {};
	struct hop to = {};
	if (!on || !parse(ctx, &p) || !route(&p, &to) || p.length - ETH_HLEN > to.mtu)
		return 0;
	struct tally *in = tally_of(in_slot), *out = tally_of(to.slot);
	__u32 cpus = s->cpus[bounded(to.slot, PORTS)];
	if (cpus && bpf_get_smp_processor_id() >= cpus)
		return 0;
	if (!in || !out || s->refusing[bounded(to.slot, PORTS)] || bpf_redirect_map(&outputs, to.ifindex, XDP_ABORTED) != XDP_REDIRECT)
		return 0;
	if (p.size > p.length && bpf_xdp_adjust_tail(ctx, p.length - p.size))
		return 0;
	if (p.unfinished) {
		finish_checksum(ctx, p.is4, p.protocol == IPPROTO_TCP);
		in->finished++;
	}
	rewrite(ctx, p.is4, to.macs);
	in->received.packets++;
	in->received.bytes += p.size;
	out->queued.packets++;
	out->queued.bytes += p.length;
	return 1;
}

SEC("xdp")
int shortcut(struct xdp_md *ctx)
{
	return !routed(ctx) ? XDP_PASS : forward(ctx) ? XDP_REDIRECT : to_worker(ctx);
}

SEC("xdp")
int shortcut_untagged(struct xdp_md *ctx)
{
	return !routed_untagged(ctx) ? XDP_PASS : forward(ctx) ? XDP_REDIRECT : to_worker(ctx);
}
