//go:build ignore

// The XDP program of one port. It leaves to Linux what is Linux's, and
// redirects the rest to the AF_XDP socket of the queue.

#include "steer.h"

SEC("xdp")
int steer(struct xdp_md *ctx) { return routed(ctx) ? to_worker(ctx) : XDP_PASS; }

SEC("xdp")
int steer_untagged(struct xdp_md *ctx) { return routed_untagged(ctx) ? to_worker(ctx) : XDP_PASS; }
