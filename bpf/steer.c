//go:build ignore

// The XDP program of one port. It leaves to Linux what is Linux's, and
// redirects the rest to the AF_XDP socket of the queue.

#include "steer.h"

static __always_inline int handle(struct xdp_md *ctx, __u32 stripped)
{
	struct ingress in = {};
	int owner = owner_of(ctx, stripped, CAUTION_NONE, &in);
	owner = claim_connection(ctx, &in, owner);
	notice_cut(ctx, &in);
	sample_others(ctx, &in, owner);
	if (owner == NOBODYS)
		return drop_unjudged();
	return owner == CAROMS ? to_worker(ctx, &in) : XDP_PASS;
}

SEC("xdp")
int steer(struct xdp_md *ctx) { return handle(ctx, 0); }

SEC("xdp")
int steer_untagged(struct xdp_md *ctx) { return handle(ctx, stripped_tag(ctx)); }
