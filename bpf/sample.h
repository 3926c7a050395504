// Sampling the packets that XDP disposes of itself. A worker draws its own samples, so a packet that goes to one is not reported here.

struct sample {
	__u32 rate, length;
	// The slots of the ports. out and mac are set only for a packet that was forwarded.
	__u16 in, out;
	__u8 mac[6], outcome, unused;
	__u8 header[SAMPLE_BYTES];
};

// The router reads this at intervals, so no sample wakes it.
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 256 << 10);
} samples SEC(".maps");

// drawing is one CPU's sample in hand, and what it has lost for want of room in the ring.
struct drawing {
	__u64 lost_samples, lost_packets;
	struct sample sample;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct drawing);
} drawings SEC(".maps");

static __always_inline struct drawing *drawing_now(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&drawings, &zero);
}

// start_sample copies the start of a frame before anything changes it, and reports whether it could.
__noinline int start_sample(struct xdp_md *ctx, __u32 rate, __u32 slot)
{
	struct drawing *d = drawing_now();
	__u64 length = bpf_xdp_get_buff_len(ctx), size = length < SAMPLE_BYTES ? length : SAMPLE_BYTES;
	asm volatile("" : "+r"(size)); // the verifier must see these limits
	if (!d || size < ETH_HLEN || size > SAMPLE_BYTES)
		return 0;
	d->sample.rate = rate;
	d->sample.length = length;
	d->sample.in = slot;
	return !bpf_xdp_load_bytes(ctx, 0, d->sample.header, size);
}

// draw reports whether a frame is sampled, which one in so many is. A rate of 0 samples none.
static __always_inline int draw(struct xdp_md *ctx, __u32 rate, __u32 slot)
{
	return rate && (__u64)bpf_get_prandom_u32() * rate >> 32 == 0 && start_sample(ctx, rate, slot);
}

// report_sample hands the sample in hand to the router.
__noinline int report_sample(__u32 outcome)
{
	struct drawing *d = drawing_now();
	if (!d)
		return 0;
	d->sample.outcome = outcome;
	if (bpf_ringbuf_output(&samples, &d->sample, sizeof(d->sample), BPF_RB_NO_WAKEUP)) {
		d->lost_samples++;
		d->lost_packets += d->sample.rate;
	}
	return 0;
}
