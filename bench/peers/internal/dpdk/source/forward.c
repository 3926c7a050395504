// A minimal forwarder on rte_fib and rte_fib6, with the checks of Carom's fast
// path: version, lengths, header checksum, TTL, martians, route and MTU.
//
//   forward CPU TABLE memory FRAMES4 FRAMES6   one timed pass of each for every line of input
//   forward CPU TABLE ports IN OUT MACS        af_xdp, until killed; MACS is 24 hex digits
//
// TABLE has a prefix on each line. A FRAMES file holds frames of 60 or 74 bytes.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_fib.h>
#include <rte_fib6.h>
#include <rte_ip.h>
#include <rte_malloc.h>

#define MAX_BATCH 256
#define NEXT_HOPS 255
#define HUGE_PAGE (2UL << 20)
// The distance between mbufs in a pool, which spreads headers over the cache.
#define STRIDE 2368
#define POOL 2048

struct adjacency {
	uint8_t macs[12];
	uint16_t mtu;
	uint8_t port, unused;
};

static struct adjacency adjacencies[NEXT_HOPS + 1];
static struct rte_fib *fib4;
static struct rte_fib6 *fib6;

static void fail(const char *what)
{
	fprintf(stderr, "cannot %s (%s)\n", what, rte_strerror(rte_errno));
	exit(1);
}

static void *huge(size_t size)
{
	void *memory = mmap(NULL, size + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	if (memory == MAP_FAILED)
		fail("map memory");
	memory = RTE_PTR_ALIGN_CEIL(memory, HUGE_PAGE);
	madvise(memory, size, MADV_HUGEPAGE);
	return memory;
}

static void load(const char *path)
{
	const size_t size = 2048UL << 20;
	if (rte_malloc_heap_create("fib") || rte_malloc_heap_memory_add("fib", huge(size), size, NULL, 0, HUGE_PAGE))
		fail("create a heap");
	struct rte_fib_conf conf4 = {.type = RTE_FIB_DIR24_8, .max_routes = 1 << 21, .dir24_8 = {RTE_FIB_DIR24_8_2B, 32767}};
	struct rte_fib6_conf conf6 = {.type = RTE_FIB6_TRIE, .max_routes = 1 << 19, .trie = {RTE_FIB6_TRIE_4B, 1 << 19}};
	fib4 = rte_fib_create("v4", rte_malloc_heap_get_socket("fib"), &conf4);
	fib6 = rte_fib6_create("v6", rte_malloc_heap_get_socket("fib"), &conf6);
	FILE *f = fopen(path, "r");
	if (!fib4 || !fib6 || !f)
		fail("create the tables");
	char text[64];
	for (uint32_t n = 0, bits; fscanf(f, " %63[^/]/%u", text, &bits) == 2; n++) {
		uint32_t addr[4], hop = 1 + (n * 2654435761u >> 8) % NEXT_HOPS;
		if (inet_pton(AF_INET, text, addr) ? rte_fib_add(fib4, ntohl(addr[0]), bits, hop)
						   : !inet_pton(AF_INET6, text, addr) || rte_fib6_add(fib6, (uint8_t *)addr, bits, hop))
			fail("add a route");
	}
	fclose(f);
}

static inline int martian4(uint32_t a) { return a >> 24 == 0 || a >> 24 == 127 || a >> 24 >= 224 || a >> 16 == 0xa9fe; }

static inline int odd6(const uint8_t *a) { return (uint8_t)(a[0] - 1) >= 0xfd; }

// forward rewrites a batch, lists the frames to send, and returns their number.
static inline int forward(uint8_t **frames, const uint16_t *lengths, int n, uint16_t *out)
{
	uint32_t dst4[MAX_BATCH];
	uint8_t dst6[MAX_BATCH][16];
	uint16_t at4[MAX_BATCH], at6[MAX_BATCH];
	uint64_t hops[MAX_BATCH];
	int n4 = 0, n6 = 0, sent = 0;
	for (int i = 0; i < n; i++) {
		uint16_t type = ((struct rte_ether_hdr *)frames[i])->ether_type;
		if (type == RTE_BE16(RTE_ETHER_TYPE_IPV4)) {
			struct rte_ipv4_hdr *ip = (void *)(frames[i] + 14);
			uint32_t length = ntohs(ip->total_length), dst = ntohl(ip->dst_addr);
			if (ip->version_ihl == 0x45 && length >= 20 && length + 14 <= lengths[i] && ip->time_to_live > 1 &&
			    rte_raw_cksum(ip, 20) == 0xffff && !martian4(ntohl(ip->src_addr)) && !martian4(dst))
				at4[n4] = i, dst4[n4++] = dst;
		} else if (type == RTE_BE16(RTE_ETHER_TYPE_IPV6)) {
			struct rte_ipv6_hdr *ip = (void *)(frames[i] + 14);
			if (frames[i][14] >> 4 == 6 && ntohs(ip->payload_len) + 54 <= lengths[i] && ip->hop_limits > 1 && !odd6(ip->src_addr) &&
			    !odd6(ip->dst_addr) && ip->proto != 0 && ip->proto != 43 && ip->proto != 51 && ip->proto != 60)
				at6[n6] = i, memcpy(dst6[n6++], ip->dst_addr, 16);
		}
	}
	if (n4)
		rte_fib_lookup_bulk(fib4, dst4, hops, n4);
	for (int i = 0; i < n4; i++) {
		struct rte_ipv4_hdr *ip = (void *)(frames[at4[i]] + 14);
		if (ntohs(ip->total_length) > adjacencies[hops[i]].mtu)
			continue;
		uint32_t sum = ip->hdr_checksum + htons(0x100);
		ip->hdr_checksum = sum + (sum >= 0xffff);
		ip->time_to_live--;
		memcpy(frames[at4[i]], adjacencies[hops[i]].macs, 12);
		out[sent++] = at4[i];
	}
	if (n6)
		rte_fib6_lookup_bulk(fib6, dst6, hops, n6);
	for (int i = 0; i < n6; i++) {
		struct rte_ipv6_hdr *ip = (void *)(frames[at6[i]] + 14);
		if (ntohs(ip->payload_len) + 40 > adjacencies[hops[i]].mtu)
			continue;
		ip->hop_limits--;
		memcpy(frames[at6[i]], adjacencies[hops[i]].macs, 12);
		out[sent++] = at6[i];
	}
	return sent;
}

static double now(void)
{
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec + t.tv_nsec * 1e-9;
}

struct traffic {
	uint8_t *data;
	size_t size, count;
};

static struct traffic read_frames(const char *path, size_t size)
{
	FILE *f = fopen(path, "r");
	if (!f || fseek(f, 0, SEEK_END))
		fail("open the frames");
	struct traffic t = {malloc(ftell(f) + 1), size, ftell(f) / size};
	rewind(f);
	if (fread(t.data, size, t.count, f) != t.count)
		fail("read the frames");
	fclose(f);
	return t;
}

// pass returns packets a second. As in Carom's benchmark, copying frames in is
// the NIC's work and is not timed, and returning them to the pool is.
static double pass(struct traffic t, uint8_t **pool, int batch)
{
	uint8_t *frames[MAX_BATCH];
	uint16_t lengths[MAX_BATCH], out[MAX_BATCH];
	double elapsed = 0;
	for (size_t at = 0; at < t.count; at += batch) {
		int n = RTE_MIN((size_t)batch, t.count - at), top = POOL - n;
		for (int i = 0; i < n; i++) {
			frames[i] = memcpy(pool[top + i], t.data + (at + i) * t.size, t.size);
			lengths[i] = t.size;
		}
		double start = now();
		int sent = forward(frames, lengths, n, out);
		for (int i = 0; i < sent; i++)
			pool[top + i] = frames[out[i]];
		elapsed += now() - start;
		if (sent != n)
			fail("forward every packet");
	}
	return t.count ? t.count / elapsed : 0;
}

static void run_in_memory(char **paths)
{
	struct traffic traffic[] = {read_frames(paths[0], 60), read_frames(paths[1], 74)};
	uint8_t *memory = huge(POOL * STRIDE), *pool[POOL];
	for (int i = 0; i < POOL; i++)
		pool[i] = memory + i * STRIDE;
	for (int c; (c = getchar()) != EOF; fflush(stdout)) {
		for (int family = 0; family < 2; family++) {
			double best = 0;
			for (int batch = 64; batch <= MAX_BATCH; batch *= 4)
				best = RTE_MAX(best, pass(traffic[family], pool, batch));
			printf("%f%c", best, family ? '\n' : ' ');
		}
	}
}

static void run_on_ports(void)
{
	struct rte_mempool *pool = rte_pktmbuf_pool_create("frames", 16383, 512, 0, RTE_MBUF_DEFAULT_BUF_SIZE, 0);
	struct rte_eth_conf conf = {0};
	for (int port = 0; port < 2; port++)
		if (!pool || rte_eth_dev_configure(port, 1, 1, &conf) || rte_eth_rx_queue_setup(port, 0, 2048, 0, NULL, pool) ||
		    rte_eth_tx_queue_setup(port, 0, 2048, 0, NULL) || rte_eth_dev_start(port))
			fail("start a port");
	puts("ready");
	fflush(stdout);
	for (long idle = 0;;) {
		struct rte_mbuf *in[MAX_BATCH], *send[MAX_BATCH];
		uint8_t *frames[MAX_BATCH];
		uint16_t lengths[MAX_BATCH], out[MAX_BATCH];
		int n = rte_eth_rx_burst(0, 0, in, 32);
		if (n == 0) {
			// The kernel's receive work needs this core too, and between
			// trials so do the other contenders.
			rte_eth_tx_burst(1, 0, send, 0);
			usleep(++idle < 1000 ? 50 : 2000);
			continue;
		}
		idle = 0;
		for (int i = 0; i < n; i++)
			frames[i] = rte_pktmbuf_mtod(in[i], uint8_t *), lengths[i] = in[i]->data_len;
		int count = forward(frames, lengths, n, out);
		for (int i = 0; i < count; i++)
			send[i] = in[out[i]], in[out[i]] = NULL;
		int sent = rte_eth_tx_burst(1, 0, send, count);
		rte_pktmbuf_free_bulk(send + sent, count - sent);
		rte_pktmbuf_free_bulk(in, n);
	}
}

int main(int argc, char **argv)
{
	int ports = argc == 7 && !strcmp(argv[3], "ports");
	if (!ports && argc != 6)
		return 2;
	char in[64], out[64];
	snprintf(in, sizeof(in), "--vdev=net_af_xdp0,iface=%s", argv[4]);
	snprintf(out, sizeof(out), "--vdev=net_af_xdp1,iface=%s", argv[5]);
	char *eal[] = {argv[0], "-l", argv[1], "--no-huge", "-m", "256", "--no-pci", "--no-shconf", "--no-telemetry",
		       "--log-level=*:error", "--force-max-simd-bitwidth=512", in, out};
	if (rte_eal_init(RTE_DIM(eal) - (ports ? 0 : 2), eal) < 0)
		fail("start DPDK");
	load(argv[2]);
	for (int hop = 1; hop <= NEXT_HOPS; hop++) {
		adjacencies[hop].mtu = 1500;
		for (int i = 0; ports && i < 12; i++)
			sscanf(argv[6] + 2 * i, "%2hhx", &adjacencies[hop].macs[i]);
	}
	if (ports)
		run_on_ports();
	else
		run_in_memory(argv + 4);
	return 0;
}
