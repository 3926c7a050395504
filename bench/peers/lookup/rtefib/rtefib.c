// Measures DPDK's rte_fib or rte_fib6 on one address family.
//
// Usage: rtefib CPU BATCH. The input is a struct header, its routes, and its
// probes: IPv4 as native integers, IPv6 as 16 bytes. The output is a JSON object
// for each lookup function that this CPU can run, and an empty one. Each further
// line of input, "FUNCTION PROBES", is answered with the nanoseconds for a lookup.
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_fib.h>
#include <rte_fib6.h>
#include <rte_malloc.h>

#define HUGE_PAGE (2UL << 20)
#define MAX_BATCH 256
#define MAX_2B_GROUPS 32767

struct header {
	uint32_t family, routes, probes;
	uint32_t filled, reserved; // tbl8 groups that the routes fill, and the most that DPDK may reserve
};

struct route {
	uint8_t addr[16], bits, unused;
	uint16_t next_hop;
};

static struct header h;
static struct route *routes;
static uint8_t *probes;
static struct rte_fib *fib4;
static struct rte_fib6 *fib6;

static void fail(const char *what)
{
	fprintf(stderr, "cannot %s (%s)\n", what, rte_strerror(rte_errno));
	exit(1);
}

static void *read_all(size_t size)
{
	void *data = malloc(size);
	if (!data || fread(data, 1, size, stdin) != size)
		fail("read the workload");
	return data;
}

static double now(void)
{
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec + t.tv_nsec * 1e-9;
}

// Under --no-huge DPDK's own heap is shared memory on small pages. A private
// heap can take transparent huge pages, as Carom's tables do.
static int huge_heap(size_t size)
{
	size = RTE_ALIGN_CEIL(size, HUGE_PAGE);
	void *memory = mmap(NULL, size + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	if (memory == MAP_FAILED)
		fail("map a heap");
	memory = RTE_PTR_ALIGN_CEIL(memory, HUGE_PAGE);
	madvise(memory, size, MADV_HUGEPAGE); // huge_bytes tells whether it worked
	if (rte_malloc_heap_create("fib") || rte_malloc_heap_memory_add("fib", memory, size, NULL, 0, HUGE_PAGE))
		fail("create a heap");
	return rte_malloc_heap_get_socket("fib");
}

static size_t huge_bytes(void)
{
	char line[256];
	size_t kilobytes = 0;
	FILE *f = fopen("/proc/self/smaps_rollup", "r");
	while (f && fgets(line, sizeof(line), f))
		sscanf(line, "AnonHugePages: %zu", &kilobytes);
	if (f)
		fclose(f);
	return kilobytes << 10;
}

// Entries are as small as DPDK allows: one byte holds only 127 next hops.
static size_t entry_bytes(uint32_t groups) { return groups <= MAX_2B_GROUPS ? 2 : 4; }

static size_t table_bytes(uint32_t groups, size_t entry) { return ((1UL << 24) + 256UL * groups) * entry; }

// load reports whether the routes fitted in this many tbl8 groups.
static int load(int socket, uint32_t groups)
{
	int small = entry_bytes(groups) == 2, err = 0;
	if (h.family == 4) {
		struct rte_fib_conf conf = {.type = RTE_FIB_DIR24_8, .max_routes = h.routes + 1};
		conf.dir24_8.nh_sz = small ? RTE_FIB_DIR24_8_2B : RTE_FIB_DIR24_8_4B;
		conf.dir24_8.num_tbl8 = groups;
		rte_fib_free(fib4);
		fib4 = rte_fib_create("fib", socket, &conf);
	} else {
		struct rte_fib6_conf conf = {.type = RTE_FIB6_TRIE, .max_routes = h.routes + 1};
		conf.trie.nh_sz = small ? RTE_FIB6_TRIE_2B : RTE_FIB6_TRIE_4B;
		conf.trie.num_tbl8 = groups;
		rte_fib6_free(fib6);
		fib6 = rte_fib6_create("fib", socket, &conf);
	}
	if (!fib4 && !fib6)
		fail("create the FIB");
	for (struct route *r = routes; r < routes + h.routes && !err; r++) {
		uint32_t addr = (uint32_t)r->addr[0] << 24 | r->addr[1] << 16 | r->addr[2] << 8 | r->addr[3];
		err = fib4 ? rte_fib_add(fib4, addr, r->bits, r->next_hop) : rte_fib6_add(fib6, r->addr, r->bits, r->next_hop);
	}
	if (err && err != -ENOSPC) {
		rte_errno = -err;
		fail("add a route");
	}
	return !err;
}

// pass looks some probes up. It digests the answers only if sum is not NULL.
static void pass(uint32_t count, uint32_t batch, uint32_t *sum)
{
	uint64_t hops[MAX_BATCH];
	for (uint32_t i = 0; i < count; i += batch) {
		int n = RTE_MIN(batch, count - i);
		if (fib4)
			rte_fib_lookup_bulk(fib4, (uint32_t *)probes + i, hops, n);
		else
			rte_fib6_lookup_bulk(fib6, (uint8_t(*)[16])probes + i, hops, n);
		for (int j = 0; sum && j < n; j++)
			*sum = *sum * 31 + hops[j];
	}
}

// choose reports whether this CPU can run a lookup function.
static int choose(int function) { return (fib4 ? rte_fib_select_lookup(fib4, function) : rte_fib6_select_lookup(fib6, function)) == 0; }

static void offer(const char *name, int function, uint32_t batch, size_t bytes)
{
	uint32_t sum = 0;
	if (!choose(function))
		return;
	pass(h.probes, batch, &sum);
	printf("{\"name\":\"%s\",\"function\":%d,\"checksum\":%u,\"bytes\":%zu,\"huge_page_bytes\":%zu}\n", name, function, sum, bytes, huge_bytes());
}

int main(int argc, char **argv)
{
	if (argc != 3 || atoi(argv[2]) < 1 || atoi(argv[2]) > MAX_BATCH || fread(&h, sizeof(h), 1, stdin) != 1)
		fail("understand the arguments");
	int batch = atoi(argv[2]);
	char lcores[32];
	snprintf(lcores, sizeof(lcores), "0@%d", atoi(argv[1]));
	char *eal[] = {argv[0], "--lcores", lcores, "--no-huge", "-m", "64", "--no-pci", "--no-shconf", "--no-telemetry",
		       "--force-max-simd-bitwidth=512", "--log-level=error"};
	if (rte_eal_init(RTE_DIM(eal), eal) < 0)
		fail("start DPDK");
	routes = read_all(h.routes * sizeof(*routes));
	probes = read_all((size_t)h.probes * (h.family == 4 ? 4 : 16));

	uint32_t most = h.reserved + 128, groups = RTE_MIN(most, (uint32_t)MAX_2B_GROUPS);
	int socket = huge_heap(table_bytes(most, 4) + 640UL * h.routes + (32UL << 20));
	if ((h.filled > groups || !load(socket, groups)) && !load(socket, groups = most))
		fail("fit the routes");

	size_t bytes = table_bytes(h.filled, entry_bytes(groups));
	if (fib4) {
		offer("dpdk-scalar", RTE_FIB_LOOKUP_DIR24_8_SCALAR_MACRO, batch, bytes);
		offer("dpdk-scalar", RTE_FIB_LOOKUP_DIR24_8_SCALAR_INLINE, batch, bytes);
		offer("dpdk-avx512", RTE_FIB_LOOKUP_DIR24_8_VECTOR_AVX512, batch, bytes);
	} else {
		offer("dpdk-scalar", RTE_FIB6_LOOKUP_TRIE_SCALAR, batch, bytes);
		offer("dpdk-avx512", RTE_FIB6_LOOKUP_TRIE_VECTOR_AVX512, batch, bytes);
	}
	printf("{}\n");
	uint32_t function, count;
	while (fflush(stdout) == 0 && scanf("%u %u", &function, &count) == 2 && count <= h.probes && choose(function)) {
		double start = now();
		pass(count, batch, NULL);
		printf("%f\n", (now() - start) * 1e9 / count);
	}
	return 0;
}
