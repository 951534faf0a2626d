// Finds the highest packet rate that each shaper keeps up with, from frame bytes to departure, when
// every subscriber sends at 80% of its ceiling. rte_sched reads the real clock, so this runs in real time.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_ether.h>
#include <rte_ip.h>
#include <rte_log.h>
#include <rte_udp.h>

#include "workload.h"

enum { ROUNDS = 3, MBUFS_EACH = 6, MOST_SUBSCRIBERS = 1 << 17, CONNECTIONS = 4 };
static const double LOAD = 0.8, KEEPS_UP = 0.95, FIRST_RATE = 40e6;

static const struct {
    const char *name;
    shaper *(*make)(plan);
} SHAPERS[] = {{"rte_lpm and rte_sched", rte_shaper}, {"a FIFO queue each", our_fifo_shaper}, {"fq-codel each", our_fq_codel_shaper}};

typedef struct __rte_packed __rte_aligned(2) {
    struct rte_ether_hdr link;
    struct rte_ipv4_hdr ip;
    struct rte_udp_hdr udp;
} headers;

typedef struct {
    plan wanted;
    // The mbufs that are not queued. Those dequeued last are used first.
    struct rte_mbuf **idle;
    uint32_t idle_count;
    uint64_t random;
} source;

// Writes a frame as a network card would. It is ECN-capable, so that CoDel marks and does not drop.
static void receive(source *from, struct rte_mbuf *mbuf) {
    uint64_t random = from->random = from->random * 6364136223846793005u + 1442695040888963407u;
    uint32_t subscriber = (random >> 32) * from->wanted.subscribers >> 32;
    mbuf->pkt_len = 64 + ((random >> 12 & 0xffff) * (1500 - 64 + 1) >> 16);
    *rte_pktmbuf_mtod(mbuf, headers *) = (headers){
        .link.ether_type = RTE_BE16(RTE_ETHER_TYPE_IPV4),
        .ip = {.version_ihl = 0x45, .type_of_service = 2, .next_proto_id = IPPROTO_UDP,
               .total_length = rte_cpu_to_be_16(mbuf->pkt_len - RTE_ETHER_HDR_LEN),
               .dst_addr = rte_cpu_to_be_32(prefix_of(subscriber) + 1)},
        .udp.dst_port = (random >> 28) % CONNECTIONS};
}

// Offers `rate` packets a second until `count` have left, and returns the rate at which they did.
static double offer(shaper *queue, source *from, double rate, uint64_t count) {
    double per_cycle = rate / rte_get_tsc_hz();
    uint64_t start = rte_rdtsc(), offered = 0, sent = 0;
    while (sent < count) {
        // As in DPDK's own example, up to two bursts come in for each that goes out.
        uint64_t due = (rte_rdtsc() - start) * per_cycle;
        for (int bursts = 0; bursts < 2 && offered + BURST <= due && from->idle_count >= BURST; bursts++) {
            struct rte_mbuf **burst = from->idle + (from->idle_count -= BURST);
            for (unsigned at = 0; at < BURST; at++) {
                receive(from, burst[at]);
            }
            queue->enqueue(queue, burst);
            offered += BURST;
        }
        unsigned out = queue->dequeue(queue, from->idle + from->idle_count);
        from->idle_count += out, sent += out;
        if (queue->dropped > from->wanted.mbufs / 2) {
            rte_exit(1, "the shaper has dropped half of the mbufs\n");
        }
    }
    return (double)sent * rte_get_tsc_hz() / (rte_rdtsc() - start);
}

// Each trial offers the rate that the last one reached, with ceilings to match, until that holds.
static double highest_rate(shaper *(*make)(plan), plan wanted, struct rte_mbuf **mbufs) {
    source from = {.wanted = wanted, .idle = malloc(wanted.mbufs * sizeof *mbufs), .random = 1};
    uint64_t count = RTE_MAX(10 * wanted.subscribers, 1u << 20);
    double rate, reached = FIRST_RATE;
    if (!from.idle) {
        rte_exit(1, "out of memory\n");
    }
    do {
        for (from.idle_count = 0; from.idle_count < wanted.mbufs; from.idle_count++) {
            // So that it stays ours when rte_sched drops it.
            rte_mbuf_refcnt_set(from.idle[from.idle_count] = mbufs[from.idle_count], UINT16_MAX);
        }
        rate = reached;
        wanted.ceiling = rate * MEAN_LENGTH / LOAD / wanted.subscribers;
        shaper *queue = make(wanted);
        offer(queue, &from, rate, count);
        reached = offer(queue, &from, rate, count);
        queue->free(queue);
    } while (reached < KEEPS_UP * rate);
    free(from.idle);
    return RTE_MIN(rate, reached);
}

static int by_value(const void *left, const void *right) {
    return (*(const double *)left > *(const double *)right) - (*(const double *)left < *(const double *)right);
}

static void compare(uint32_t subscribers) {
    plan wanted = {.subscribers = subscribers, .mbufs = MBUFS_EACH * subscribers + 4 * BURST};
    struct rte_mempool *pool = rte_pktmbuf_pool_create("mbufs", wanted.mbufs, 0, 0, RTE_PKTMBUF_HEADROOM + 64, SOCKET_ID_ANY);
    struct rte_mbuf **mbufs = malloc(wanted.mbufs * sizeof *mbufs);
    if (!pool || !mbufs || rte_pktmbuf_alloc_bulk(pool, mbufs, wanted.mbufs)) {
        rte_exit(1, "there is no room for the mbufs\n");
    }
    double rates[RTE_DIM(SHAPERS)][ROUNDS];
    for (size_t round = 0; round < ROUNDS; round++) {
        for (size_t at = 0; at < RTE_DIM(SHAPERS); at++) {
            rates[at][round] = highest_rate(SHAPERS[at].make, wanted, mbufs);
        }
    }
    for (size_t at = 0; at < RTE_DIM(SHAPERS); at++) {
        qsort(rates[at], ROUNDS, sizeof(double), by_value);
        double rate = rates[at][ROUNDS / 2];
        printf("%6u subscribers, %-21s %5.2f million packets a second, %4.0f ns each: %.2f times DPDK's rate\n",
               subscribers, SHAPERS[at].name, rate / 1e6, 1e9 / rate, rate / rates[0][ROUNDS / 2]);
    }
    fflush(stdout);
    free(mbufs);
    rte_mempool_free(pool);
}

int main(int count, char **words) {
    char *eal[] = {"peers", "--no-huge", "--no-pci", "--no-shconf", "--no-telemetry", "--log-level=*:error", "-m", "2048"};
    long chosen = count == 2 ? atol(words[1]) : 0;
    if (count > 2 || (count == 2 && (chosen < 16 || chosen > MOST_SUBSCRIBERS))) {
        fprintf(stderr, "usage: run subscribers [16 to %d]\n", MOST_SUBSCRIBERS);
        return 2;
    }
    rte_openlog_stream(stderr);
    if (rte_eal_init(RTE_DIM(eal), eal) < 0) {
        rte_exit(1, "DPDK does not start\n");
    }
    if (chosen) {
        compare(chosen);
    } else {
        compare(1000);
        compare(100000);
    }
    return rte_eal_cleanup() != 0;
}
