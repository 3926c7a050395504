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

static __always_inline void add(struct traffic *t, int bytes)
{
	t->packets++;
	t->bytes += bytes;
}

// forward reports whether it redirected the frame.
static __always_inline int forward(struct xdp_md *ctx, struct ingress *in)
{
	__u32 zero = 0, skip = in->tag_bytes;
	struct shared *s = bpf_map_lookup_elem(&shared, &zero);
	if (!s)
		return 0;
	__u8 on = s->banks[s->generation & 1].on[in_slot % PORTS];
	struct packet p = {};
	struct way to = {};
	if (!on || !parse(ctx, skip, &p) || !route(&p, &to) || p.length - ETH_HLEN > to.hop.mtu)
		return 0;
	__u32 wire = bounded(to.wire.slot, PORTS), cpus = s->cpus[wire];
	struct tally *from = tally_of(in_slot), *out = tally_of(wire);
	if (!from || !out || s->refusing[wire] || (cpus && bpf_get_smp_processor_id() >= cpus) ||
	    bpf_redirect_map(&outputs, to.wire.ifindex, XDP_ABORTED) != XDP_REDIRECT)
		return 0;
	if (p.size > p.length && bpf_xdp_adjust_tail(ctx, p.length - p.size))
		return 0;
	if (skip)
		retag(ctx, skip, 0, 0);
	if (p.unfinished) {
		finish_checksum(ctx, p.is4, p.protocol == IPPROTO_TCP);
		from->finished++;
	}
	rewrite(ctx, p.is4, to.hop.macs);
	if (to.tags[0])
		retag(ctx, 0, to.tags[0], to.tags[1]);
	add(&from->received, p.size + skip);
	add(&out->queued, p.length + (to.tags[1] ? 8 : to.tags[0] ? 4 : 0));
	if (in->slot != in_slot && (from = tally_of(in->slot)))
		add(&from->stacked_in, p.size);
	if (to.hop.stacked && (out = tally_of(to.hop.slot)))
		add(&out->stacked_out, p.length);
	return 1;
}

static __always_inline int handle(struct xdp_md *ctx, __u32 stripped)
{
	struct ingress in = {};
	return !routed(ctx, stripped, &in) ? XDP_PASS : forward(ctx, &in) ? XDP_REDIRECT : to_worker(ctx, &in);
}

// Programs that share a device map must agree on whether they take frames in
// several parts. Such a frame is shorter than it claims here, and goes to a worker.
SEC("xdp.frags")
int shortcut(struct xdp_md *ctx) { return handle(ctx, 0); }

SEC("xdp.frags")
int shortcut_untagged(struct xdp_md *ctx) { return handle(ctx, stripped_tag(ctx)); }
