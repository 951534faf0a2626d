// rte_lpm finds the subscriber, and rte_sched gives each a pipe with one queue.
#include <stdlib.h>

#include <rte_ether.h>
#include <rte_ip.h>
#include <rte_lpm.h>
#include <rte_sched.h>

#include "workload.h"

// The period of a traffic class is so long that only the pipe's bucket holds packets.
enum { LOWEST = RTE_SCHED_TRAFFIC_CLASS_BE, QUEUE_SIZE = 256, PERIOD_MS = 60000 };

typedef struct {
    shaper base;
    struct rte_lpm *prefixes;
    struct rte_sched_port *port;
} rte;

static void enqueue(shaper *base, struct rte_mbuf **burst) {
    rte *self = (rte *)base;
    uint32_t addresses[BURST], pipes[BURST];
    for (unsigned at = 0; at < BURST; at++) {
        const struct rte_ether_hdr *link = rte_pktmbuf_mtod(burst[at], struct rte_ether_hdr *);
        const struct rte_ipv4_hdr *ip = (const void *)(link + 1);
        addresses[at] = link->ether_type == RTE_BE16(RTE_ETHER_TYPE_IPV4) ? rte_be_to_cpu_32(ip->dst_addr) : 0;
    }
    rte_lpm_lookup_bulk(self->prefixes, addresses, pipes, BURST);
    for (unsigned at = 0; at < BURST; at++) {
        uint32_t pipe = pipes[at] & RTE_LPM_LOOKUP_SUCCESS ? pipes[at] & 0xffffff : 0;
        rte_sched_port_pkt_write(self->port, burst[at], 0, pipe, LOWEST, 0, RTE_COLOR_GREEN);
    }
    base->dropped += BURST - rte_sched_port_enqueue(self->port, burst, BURST);
}

static unsigned dequeue(shaper *base, struct rte_mbuf **burst) {
    return rte_sched_port_dequeue(((rte *)base)->port, burst, BURST);
}

static void release(shaper *base) {
    rte_sched_port_free(((rte *)base)->port);
    free(base);
}

// Filling a table takes seconds, so the last one is kept.
static struct rte_lpm *prefixes_of(uint32_t subscribers) {
    static struct rte_lpm *table;
    static uint32_t size;
    if (size != subscribers) {
        struct rte_lpm_config config = {.max_rules = subscribers, .number_tbl8s = subscribers / 32 + 1};
        rte_lpm_free(table);
        table = rte_lpm_create("subscribers", SOCKET_ID_ANY, &config);
        for (size = 0; size < subscribers; size++) {
            if (!table || rte_lpm_add(table, prefix_of(size), PREFIX_BITS, size)) {
                rte_exit(1, "rte_lpm cannot take %u prefixes\n", subscribers);
            }
        }
    }
    return table;
}

shaper *rte_shaper(plan wanted) {
    // It rounds a pipe's rate to a ten-millionth of the link's, so the link must not be much faster.
    uint64_t link = 2 * wanted.ceiling * wanted.subscribers;
    uint32_t room = rte_align32pow2(wanted.subscribers);
    struct rte_sched_subport_profile_params limits = {.tb_rate = link, .tb_size = link, .tc_period = PERIOD_MS};
    struct rte_sched_pipe_params pipe = {.tb_rate = wanted.ceiling, .tb_size = BUCKET_BYTES, .tc_period = PERIOD_MS,
                                         .tc_rate[LOWEST] = wanted.ceiling, .tc_ov_weight = 1, .wrr_weights = {1, 1, 1, 1}};
    struct rte_sched_subport_params subport = {.n_pipes_per_subport_enabled = room, .pipe_profiles = &pipe,
                                               .qsize[LOWEST] = QUEUE_SIZE, .n_pipe_profiles = 1, .n_max_pipe_profiles = 1};
    for (unsigned class = 0; class <= LOWEST; class++) {
        limits.tc_rate[class] = link;
    }
    struct rte_sched_port_params params = {
        .name = "peer", .rate = link, .mtu = 1522, .n_subports_per_port = 1, .subport_profiles = &limits,
        .n_subport_profiles = 1, .n_max_subport_profiles = 1, .n_pipes_per_subport = room};
    struct rte_sched_port *port = rte_sched_port_config(&params);
    bool is_ready = port && !rte_sched_subport_config(port, 0, &subport, 0);
    for (uint32_t number = 0; is_ready && number < wanted.subscribers; number++) {
        is_ready = !rte_sched_pipe_config(port, 0, number, 0);
    }
    rte *self = is_ready ? malloc(sizeof *self) : NULL;
    if (!self) {
        rte_exit(1, "rte_sched cannot take %u pipes\n", wanted.subscribers);
    }
    rte_sched_subport_tc_ov_config(port, 0, false);
    *self = (rte){{enqueue, dequeue, release, 0}, prefixes_of(wanted.subscribers), port};
    return &self->base;
}
