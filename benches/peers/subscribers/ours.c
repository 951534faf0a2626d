// Our C ABI, with a class and a match for each subscriber.
#include <stdio.h>
#include <stdlib.h>

#include <qos.h>
#include <rte_cycles.h>
#include <rte_prefetch.h>

#include "workload.h"

typedef struct {
    shaper base;
    qos_port *port;
    double nanos_per_cycle;
} ours;

static void check(qos_result result) {
    if (result < 0) {
        rte_exit(1, "%s\n", qos_last_error());
    }
}

static void on_drop(void *context, const qos_packet *packet) {
    (void)packet;
    ((shaper *)context)->dropped++;
}

static uint64_t now(const ours *self) {
    return rte_rdtsc() * self->nanos_per_cycle;
}

static void enqueue(shaper *base, struct rte_mbuf **burst) {
    ours *self = (ours *)base;
    qos_frame frames[BURST];
    qos_packet in[BURST];
    for (unsigned at = 0; at < BURST; at++) {
        frames[at] = (qos_frame){rte_pktmbuf_mtod(burst[at], uint8_t *), HEADERS};
        in[at] = (qos_packet){.handle = (uintptr_t)burst[at], .length = burst[at]->pkt_len};
    }
    check(qos_port_classify_burst(self->port, QOS_LINK_ETHERNET, frames, false, in, BURST));
    check(qos_port_enqueue_burst(self->port, now(self), in, BURST));
}

static unsigned dequeue(shaper *base, struct rte_mbuf **burst) {
    ours *self = (ours *)base;
    qos_packet out[BURST];
    size_t count;
    check(qos_port_dequeue_burst(self->port, now(self), out, BURST, &count));
    for (size_t at = 0; at < count; at++) {
        burst[at] = (struct rte_mbuf *)(uintptr_t)out[at].handle;
        // The other scheduler has fetched each mbuf to read its length. The host needs it next.
        rte_prefetch1(burst[at]);
    }
    return count;
}

static void release(shaper *base) {
    check(qos_port_free(((ours *)base)->port));
    free(base);
}

static shaper *our_shaper(plan wanted, const char *more_keys) {
    ours *self = malloc(sizeof *self);
    if (!self) {
        rte_exit(1, "out of memory\n");
    }
    *self = (ours){{enqueue, dequeue, release, 0}, .nanos_per_cycle = 1e9 / rte_get_tsc_hz()};
    qos_port_options options = {
        .size = sizeof options, .on_drop = on_drop, .context = self, .discipline = "tree(scheduler=drr)",
        .rate = 16 * wanted.ceiling * wanted.subscribers, .pacing = QOS_PACING_PULLED,
        .max_packets = wanted.mbufs, .buffer = wanted.mbufs * UINT64_C(1500)};
    qos_registry *registry;
    check(qos_registry_new(&registry));
    check(qos_port_new(registry, &options, &self->port));
    qos_registry_free(registry);
    for (uint32_t number = 0; number < wanted.subscribers; number++) {
        char keys[200];
        uint32_t prefix = prefix_of(number);
        snprintf(keys, sizeof keys, "name='%u', rate='%" PRIu64 "bit', ceil='%" PRIu64 "bit', burst=%d, match={dst='%u.%u.%u.%u/%d'}%s",
                 number, 8 * wanted.ceiling, 8 * wanted.ceiling, BUCKET_BYTES,
                 prefix >> 24, prefix >> 16 & 255, prefix >> 8 & 255, prefix & 255, PREFIX_BITS, more_keys);
        check(qos_port_define_class(self->port, now(self), keys));
    }
    return &self->base;
}

shaper *our_fifo_shaper(plan wanted) {
    return our_shaper(wanted, "");
}

shaper *our_fq_codel_shaper(plan wanted) {
    return our_shaper(wanted, ", best_effort='fq-codel'");
}
