//go:build ignore

// The XDP program of a port that takes the shortcut. It forwards an ordinary
// packet itself, exactly as the workers' fast path would, and leaves any other,
// untouched, to the worker.

#include "steer.h"

#include "packet.h"
#include "route.h"

#include "filter.h"
#include "nonstop.h"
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

// route gives up after a few tries, and the worker then starts afresh.
static __always_inline int route(struct xdp_md *ctx, __u32 skip, struct packet *p, struct way *to)
{
	for (int i = 0; i < 3; i++) {
		if (try_route(p, to) < 0)
			continue;
		if (!to->guarded)
			return p->length - ETH_HLEN > to->hop.mtu ? FATE_WORKER : FATE_FORWARD;
		struct scratch *s = scratch_now();
		if (!s || !read_key(ctx, skip, p, &s->search.key))
			break;
		if (screen(&s->search, p, to, &s->hits))
			return s->hits.fate;
	}
	to->admitted = 0;
	return FATE_WORKER;
}

// unattended decides on a frame that needs a worker, when ours have gone. Linux
// gets it only if no filter could have stopped it, whichever way Linux sends it.
static __always_inline int unattended(struct xdp_md *ctx, int era, struct bank *b, struct packet *p, struct way *to)
{
	__u32 queue = ctx->rx_queue_index;
	if (era == INHERITED && bpf_map_lookup_elem(&sockets, &queue))
		return -1;
	if (to->hop.discards || b->sealed)
		return XDP_DROP;
	if (!b->guards[bounded(to->in, PORTS)].checks)
		return XDP_PASS;
	return to->admitted && settle_hits(p->length - ETH_HLEN) != FATE_POLICED ? XDP_PASS : XDP_DROP;
}

// forward returns what becomes of the frame, or -1 to leave it to the worker.
static __always_inline int forward(struct xdp_md *ctx, struct ingress *in, int era)
{
	__u32 zero = 0, skip = in->tag_bytes;
	struct shared *s = bpf_map_lookup_elem(&shared, &zero);
	if (!s)
		return -1;
	struct bank *b = &s->banks[bounded(s->generation, 2)];
	__u8 on = era == LIVING ? b->on[in_slot % PORTS] : b->stands_by;
	struct packet p = {};
	struct way to = {.in = in->slot};
	int fate = on && parse(ctx, skip, &p) ? route(ctx, skip, &p, &to) : FATE_WORKER;
	if (era != LIVING) {
		if (is_translated(&p))
			to.hop.discards = 1;
		if (fate == FATE_FORWARD && (to.hop.discards || is_avoided(&to)))
			fate = FATE_WORKER;
	}
	__u32 wire = bounded(to.wire.slot, PORTS), cpus = s->cpus[wire];
	struct tally *from = tally_of(in_slot), *out = tally_of(wire), *stacked;
	if (fate == FATE_WORKER || !from || !out ||
	    (fate == FATE_FORWARD && (s->refusing[wire] || (cpus && bpf_get_smp_processor_id() >= cpus) ||
				      bpf_redirect_map(&outputs, to.wire.ifindex, XDP_ABORTED) != XDP_REDIRECT ||
				      (p.size > p.length && bpf_xdp_adjust_tail(ctx, p.length - p.size)))))
		return era == LIVING ? -1 : unattended(ctx, era, b, &p, &to);
	add(&from->received, p.size + skip);
	if (in->slot != in_slot && (stacked = tally_of(in->slot)))
		add(&stacked->stacked_in, p.size);
	if (to.guarded && (fate = settle_hits(p.length - ETH_HLEN)) != FATE_FORWARD) {
		from->stopped[bounded(fate - FATE_LINUX, 4)]++;
		return fate == FATE_LINUX ? XDP_PASS : XDP_DROP;
	}
	if (skip)
		retag(ctx, skip, 0, 0);
	if (p.unfinished) {
		finish_checksum(ctx, p.is4, p.protocol == IPPROTO_TCP);
		from->finished++;
	}
	rewrite(ctx, p.is4, to.hop.macs);
	if (to.tags[0])
		retag(ctx, 0, to.tags[0], to.tags[1]);
	add(&out->queued, p.length + (to.tags[1] ? 8 : to.tags[0] ? 4 : 0));
	if (to.hop.stacked && (stacked = tally_of(to.hop.slot)))
		add(&stacked->stacked_out, p.length);
	return XDP_REDIRECT;
}

static __always_inline int handle(struct xdp_md *ctx, __u32 stripped)
{
	struct ingress in = {};
	int era = era_now();
	if (era == EXPIRED)
		return XDP_PASS;
	if (!routed(ctx, stripped, &in)) {
		if (era == LIVING || !answer_bfd(ctx, in.tag_bytes))
			return XDP_PASS;
		give_tags(ctx, &in);
		return XDP_TX;
	}
	int action = forward(ctx, &in, era);
	if (action >= 0)
		return action;
	action = to_worker(ctx, &in);
	return action == XDP_PASS && era != LIVING ? XDP_DROP : action; // the heir has just died
}

// Programs that share a device map must agree on whether they take frames in
// several parts. Such a frame is shorter than it claims here, and goes to a worker.
SEC("xdp.frags")
int shortcut(struct xdp_md *ctx) { return handle(ctx, 0); }

SEC("xdp.frags")
int shortcut_untagged(struct xdp_md *ctx) { return handle(ctx, stripped_tag(ctx)); }
