//go:build ignore

// The XDP program of a port that takes the shortcut. It forwards an ordinary
// packet itself, exactly as the workers' fast path would, and leaves any other,
// untouched, to the worker.

#include "steer.h"

#include "packet.h"
#include "route.h"

#include "fabric.h"

#include "divert.h"
#include "filter.h"
#include "nonstop.h"
#include "tally.h"
#include "translate.h"

#include "heir.h"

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

// decide returns a packet's fate by one bank, and a sum of what it has read. It changes nothing.
static __always_inline int decide(struct xdp_md *ctx, __u32 skip, int era, struct bank *b, struct packet *p, struct way *to, __u64 *read)
{
	__u8 covers = b->guards[bounded(to->in, PORTS)].covers;
	int may_forward = era == LIVING ? b->on[in_slot % PORTS] && covers & COVERS_SHORTCUT : b->stands_by && covers & COVERS_NONSTOP;
	if (!may_forward || era == OVERRULED || !parse(ctx, skip, p))
		return FATE_WORKER;
	if (b->address && p->is4 && p->addrs[0] >> 32 == b->address) {
		if (!(b->roles[bounded(to->in, PORTS)] & ROLE_CORE) || !is_marked(b, to, 0, source_lo(p), MARK_ROUTER) || !look_inside(ctx, skip, p, to) ||
		    (p->is4 && p->addrs[0] >> 32 == b->address))
			return FATE_WORKER;
		skip += TUNNEL_LEN;
	}
	if (to->connected && (b->diverts || !aim(ctx, skip, p)))
		return FATE_WORKER;
	*read = route(p, to);
	if ((b->diverts && needs_worker(p, to, era == LIVING)) || (to->connected && !leaves_as_before(to)))
		return FATE_WORKER;
	int fate = p->length - ETH_HLEN > to->hop.mtu ? FATE_WORKER : FATE_FORWARD;
	if (to->guarded) {
		struct scratch *s = scratch_now();
		if (!s || !read_key(ctx, skip, p, &s->search.key, b->has_fabric))
			return FATE_WORKER;
		fate = screen(&s->search, p, to, &s->hits);
	}
	int tracked = b->guards[bounded(to->in, PORTS)].tracked | b->guards[bounded(to->hop.slot, PORTS)].tracked;
	return fate == FATE_FORWARD && tracked && !to->connected ? FATE_LINUX : fate;
}

// send edits a frame that has been redirected, and counts it.
__noinline int send(struct xdp_md *ctx, __u32 skip, struct packet *p, struct way *to)
{
	struct tally *from = tally_of(in_slot), *out = to ? tally_of(to->wire.slot) : 0;
	if (!from || !out || !p)
		return XDP_ABORTED;
	int length = p->length;
	if (skip)
		retag(ctx, skip, 0, 0);
	if (p->unfinished) {
		finish_checksum(ctx, p->is4, p->protocol == IPPROTO_TCP);
		from->finished++;
	}
	if (to->connected) {
		translate(ctx, p->is4);
		from->accelerated++;
	}
	if (to->outer_ttl)
		inherit(ctx, p->is4, to->outer_ttl, to->ecn);
	if (to->ends) {
		if (!wrap(ctx, p, to)) {
			out->dropped++;
			return XDP_DROP;
		}
		length += TUNNEL_LEN;
		from->wrapped++;
	}
	__u32 bounce = to->bounce;
	__u64 *bounced = bounce ? bpf_map_lookup_elem(&bounces, &bounce) : 0;
	if (bounced) {
		++*bounced;
		from->turn++;
	}
	rewrite(ctx, p->is4 || to->ends, to->hop.macs);
	if (to->tags[0])
		retag(ctx, 0, to->tags[0], to->tags[1]);
	add(&out->queued, length + (to->tags[1] ? 8 : to->tags[0] ? 4 : 0));
	if (to->hop.stacked && (out = tally_of(to->hop.slot)))
		add(&out->stacked_out, length);
	return XDP_REDIRECT;
}

// finish_sample reports the packet in hand. The outcomes are in the order of the fates.
__noinline int finish_sample(struct way *to, int fate)
{
	struct drawing *d = drawing_now();
	if (!d || !to)
		return 0;
	d->sample.out = to->hop.slot;
	__builtin_memcpy(d->sample.mac, to->hop.macs, sizeof(d->sample.mac));
	return report_sample(SAMPLE_FORWARDED + fate - FATE_FORWARD);
}

// forward returns what becomes of the frame, or -1 to leave it to the worker.
static __always_inline int forward(struct xdp_md *ctx, struct ingress *in, int era)
{
	__u32 zero = 0;
	struct shared *s = bpf_map_lookup_elem(&shared, &zero);
	struct tally *from = tally_of(in_slot), *stacked;
	if (!s || !from)
		return -1;
	struct packet p = {};
	struct way to;
	int fate, tries = 0;
	// After a few disturbed tries the worker starts afresh.
	for (;;) {
		__u64 read = 0;
		to = (struct way){.in = in->slot, .connected = in->connected, .generation = s->generation, .turn = from->turn};
		fate = decide(ctx, in->tag_bytes, era, &s->banks[bounded(to.generation, 2)], &p, &to, &read);
		if ((&s->generation)[after(read | fate)] == to.generation)
			break;
		if (++tries == 3)
			return era == LIVING ? -1 : XDP_DROP;
	}
	if (era != LIVING && fate == FATE_FORWARD && (to.hop.discards || is_avoided(&to)))
		fate = FATE_WORKER;
	__u32 wire = bounded(to.wire.slot, PORTS), cpus = s->cpus[wire], outer = to.outer_ttl ? TUNNEL_LEN : 0;
	if (fate == FATE_WORKER || (fate == FATE_LINUX && outer) ||
	    (fate == FATE_FORWARD && (s->refusing[wire] || (cpus && bpf_get_smp_processor_id() >= cpus) ||
				      bpf_redirect_map(&outputs, to.wire.ifindex, XDP_ABORTED) != XDP_REDIRECT ||
				      (p.size > p.length && bpf_xdp_adjust_tail(ctx, p.length - p.size)))))
		goto needs_worker;
	add(&from->received, p.size + outer + in->tag_bytes);
	from->unwrapped += outer != 0;
	if (in->slot != in_slot && (stacked = tally_of(in->slot)))
		add(&stacked->stacked_in, p.size + outer);
	if (to.guarded && !settle_hits(p.length - ETH_HLEN))
		fate = FATE_POLICED;
	if (in->sampled)
		finish_sample(&to, fate);
	if (fate == FATE_FORWARD)
		return send(ctx, in->tag_bytes + outer, &p, &to);
	from->stopped[bounded(fate - FATE_LINUX, 4)]++;
	return fate == FATE_LINUX ? XDP_PASS : XDP_DROP;

needs_worker:
	if (era == LIVING)
		return -1;
	if (era != ORPHANED && has_socket(ctx))
		return to_heir(ctx, in, &p, &to);
	return unattended(ctx, in, &s->banks[bounded(to.generation, 2)], &p, &to);
}

// forward_plain is forward for a packet that uses no feature, and reports whether it was one. It is
// all in one function, because with Linux's guards against speculation each return is mispredicted.
__noinline int forward_plain(struct xdp_md *ctx)
{
	__u32 zero = 0;
	struct shared *s = bpf_map_lookup_elem(&shared, &zero);
	if (!s)
		return 0;
	__u64 generation = s->generation;
	struct bank *b = &s->banks[bounded(generation, 2)];
	struct packet p;
	if (!b->on[in_slot % PORTS] || b->diverts || !(b->guards[in_slot % PORTS].covers & COVERS_PLAIN))
		return 0;
	if (!describe(ctx, 0, &p) || p.unfinished || p.size != p.length)
		return 0;
	__u64 id = walk(!p.is4 + after(generation), p.hi, p.lo);
	struct group g = b->groups[bounded(id, GROUPS)];
	if (id >= b->group_count || !g.count)
		return 0;
	if (g.count > 1)
		g.first += (__u64)(__u32)flow_hash(&p, b->salt) * g.count >> 32;
	struct hop to = b->hops[bounded(g.first, HOPS)];
	__u32 wire = bounded(to.slot, PORTS), cpus = s->cpus[wire];
	struct tally *from = tally_of(in_slot), *out = tally_of(wire);
	if (!from || !out || to.attached || to.stacked || to.filtered || p.length - ETH_HLEN > to.mtu ||
	    (&s->generation)[after(to.macs[0] | to.macs[1] | to.macs[2] | to.ifindex | to.mtu | wire)] != generation || s->refusing[wire] ||
	    (cpus && bpf_get_smp_processor_id() >= cpus) || bpf_redirect_map(&outputs, to.ifindex, XDP_ABORTED) != XDP_REDIRECT)
		return 0;
	rewrite(ctx, p.is4, to.macs);
	add(&from->received, p.length);
	add(&out->queued, p.length);
	return 1;
}

static __always_inline int handle(struct xdp_md *ctx, __u32 stripped)
{
	struct ingress in = {};
	int era = era_now();
	if (era == EXPIRED)
		return XDP_PASS;
	if (era == OVERRULED && !has_socket(ctx))
		era = INHERITED;
	int owner = owner_of(ctx, stripped, era == OVERRULED ? CAUTION_JUDGE : CAUTION_NONE, &in);
	// Without the process nobody keeps the connections true, so they are Linux's again.
	if (era == LIVING)
		owner = claim_connection(ctx, &in, owner);
	// A sampled packet takes the longer way through the shortcut, which tells what becomes of it.
	in.sampled = owner == CAROMS && era == LIVING && draw(ctx, in.sample_rate, in.slot);
	if (owner == CAROMS && era == LIVING && in.slot == in_slot && !(in.tag_bytes | in.ifindex | in.sampled) && forward_plain(ctx))
		return XDP_REDIRECT;
	notice_cut(ctx, &in);
	if (era == LIVING)
		sample_others(ctx, &in, owner);
	if (owner == NOBODYS)
		return drop_unjudged();
	if (owner == LINUXS) {
		if (era == LIVING || !answer_bfd(ctx, in.tag_bytes))
			return XDP_PASS;
		give_tags(ctx, &in);
		return XDP_TX;
	}
	int action = forward(ctx, &in, era);
	return action >= 0 ? action : to_worker(ctx, &in);
}

// Nothing calls this. It puts into the object the types that no map names, for the tests to compare with Go's.
__noinline int name_types(struct shared *s, struct table *t, struct entry *e, struct held *h) { return 0; }

// Programs that share a device map must agree on whether they take frames in
// several parts. Such a frame is shorter than it claims here, and goes to a worker.
SEC("xdp.frags")
int shortcut(struct xdp_md *ctx) { return handle(ctx, 0); }

SEC("xdp.frags")
int shortcut_untagged(struct xdp_md *ctx) { return handle(ctx, stripped_tag(ctx)); }
