// Our scheduler through its C ABI, on a simulated clock that keeps a link of 100 Gbit/s full.
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <qos.h>
#include <rte_cycles.h>
#include <rte_prefetch.h>
#include <rte_random.h>

#include "workload.h"

enum { FLOWS_PER_PIPE = 16 };
static const uint64_t LINK = 100000000000;
static const double NANOS_PER_BYTE = 0.08;

typedef struct {
    contender base;
    qos_port *port;
    qos_flow *handles;
    bool has_dropped;
    double now;
    // For "rcsp": the time between bursts that gives the standing backlog.
    double step;
    // For "cjvc".
    qos_dps_codec *codec;
    uint64_t mean_hold;
} ours;

static void check(qos_result result) {
    if (result < 0) {
        rte_exit(1, "%s\n", qos_last_error());
    }
}

static void on_drop(void *context, const qos_packet *packet) {
    if (packet->reason != QOS_DROP_DRAINED) {
        fprintf(stderr, "dropped: %s\n", qos_drop_reason_name(packet->reason));
        ((ours *)context)->has_dropped = true;
    }
}

static void draw(contender *base, uint32_t flow, drawn *packet) {
    ours *self = (ours *)base;
    packet->key = self->handles[flow];
    if (self->codec) {
        qos_label label = {.has = QOS_LABEL_STAMP | QOS_LABEL_AHEAD,
                           .service_ns = self->mean_hold / 2 + rte_rand_max(self->mean_hold),
                           .slack_ns = rte_rand_max(self->mean_hold)};
        size_t length = HEADER;
        label.ahead_ns = rte_rand_max(label.service_ns);
        memset(packet->header, 0, HEADER);
        packet->header[0] = 0x45;
        check(qos_dps_write(self->codec, packet->header, &length, HEADER, &label));
    }
}

static bool enqueue(contender *base, struct rte_mbuf **burst, const drawn *packets) {
    ours *self = (ours *)base;
    qos_packet in[BURST];
    uint64_t bytes = 0;
    for (unsigned at = 0; at < BURST; at++) {
        bytes += burst[at]->pkt_len = packets[at].length;
        in[at] = (qos_packet){.handle = (uintptr_t)burst[at], .flow = packets[at].key, .length = burst[at]->pkt_len};
    }
    for (unsigned at = 0; self->codec && at < BURST; at++) {
        uint8_t *header = rte_pktmbuf_mtod(burst[at], uint8_t *);
        memcpy(header, packets[at].header, HEADER);
        in[at].spare = header - (uint8_t *)burst[at];
    }
    uint64_t standing = base->standing;
    if (self->step) {
        // Time runs faster as the backlog grows, which keeps that steady.
        self->now += self->step * base->backlog / standing;
    } else if (self->codec || base->backlog >= standing) {
        self->now += bytes * NANOS_PER_BYTE;
    }
    check(qos_port_enqueue_burst(self->port, self->now, in, BURST));
    return !self->has_dropped;
}

static unsigned dequeue(contender *base, struct rte_mbuf **burst) {
    ours *self = (ours *)base;
    qos_packet out[MOST_OUT];
    size_t count;
    // The other scheduler reads the clock here, so this one pays for that too.
    rte_rdtsc();
    check(qos_port_dequeue_burst(self->port, self->now, out, self->step || self->codec ? MOST_OUT : BURST, &count));
    for (size_t at = 0; at < count; at++) {
        burst[at] = (struct rte_mbuf *)(uintptr_t)out[at].handle;
        // The other scheduler has fetched each mbuf to read its length. The host needs it next.
        rte_prefetch1(burst[at]);
    }
    return count;
}

static void release(contender *base) {
    ours *self = (ours *)base;
    check(qos_port_free(self->port));
    qos_dps_codec_free(self->codec);
    free(self->handles);
    free(self);
}

// One subport, with pipes of 16 queues that each have a token bucket.
static void add_pipe(ours *self, uint32_t flow, char name[static 16]) {
    qos_class_spec spec = {.size = sizeof spec, .rate = LINK, .scheduler = "drr"};
    if (flow == 0) {
        check(qos_port_set_class(self->port, 0, "subport", &spec));
    }
    spec.parent = "subport", spec.rate = LINK / self->base.flows * FLOWS_PER_PIPE;
    spec.ceil = 4 * spec.rate, spec.burst = MOST_OUT * 1500;
    snprintf(name, 16, "%u", flow / FLOWS_PER_PIPE);
    check(qos_port_set_class(self->port, 0, name, &spec));
}

static void add_flows(ours *self, const char *discipline, uint64_t backlog_time) {
    uint32_t flows = self->base.flows;
    qos_flow_spec spec = {.size = sizeof spec, .rate = LINK / flows};
    char pipe[16];
    if (!strcmp(discipline, "rcsp")) {
        // Each flow is an M/D/1 queue, at the load that makes its share of the backlog wait.
        double each = (double)standing_backlog(flows) / flows, load = sqrt(each * each + 2 * each) - each;
        spec.rate = 0, spec.xmin_ns = ceil(1523 * NANOS_PER_BYTE * flows);
        self->step = (double)BURST * spec.xmin_ns / flows / load;
    }
    for (uint32_t flow = 0; flow < flows; flow++) {
        if (!strcmp(discipline, "tree") && flow % FLOWS_PER_PIPE == 0) {
            add_pipe(self, flow, pipe);
            spec.class_name = pipe;
        }
        spec.priority = flow % 8, spec.hop_delay_ns = backlog_time * (flow % 8 + 1) / 4;
        check(qos_port_add_flow(self->port, 0, &spec, &self->handles[flow], NULL));
    }
}

static void become_core(ours *self, uint64_t backlog_time) {
    qos_share share = {.size = sizeof share, .rate = LINK};
    self->mean_hold = backlog_time;
    check(qos_port_dps_codec(self->port, &self->codec));
    check(qos_port_carry_compact_labels(self->port, NULL, NULL));
    check(qos_port_reserve_transit(self->port, &share, self->handles));
    for (uint32_t flow = 1; flow < self->base.flows; flow++) {
        self->handles[flow] = self->handles[0];
    }
}

contender *our_contender(uint32_t flows, const char *discipline) {
    bool is_core = !strcmp(discipline, "cjvc");
    uint64_t standing = standing_backlog(flows);
    uint64_t backlog_time = standing * MEAN_LENGTH * NANOS_PER_BYTE;
    ours *self = malloc(sizeof *self);
    qos_flow *handles = calloc(flows, sizeof *handles);
    if (!self || !handles) {
        rte_exit(1, "out of memory\n");
    }
    *self = (ours){{.draw = draw, .enqueue = enqueue, .dequeue = dequeue, .free = release, .flows = flows, .standing = standing},
                   .handles = handles};
    qos_port_options options = {
        .size = sizeof options, .on_drop = on_drop, .context = self, .admission = "rate-sum", .rate = LINK,
        .discipline = is_core ? "cjvc(unit=10us)" : strcmp(discipline, "tree") ? discipline : "tree(scheduler=drr)",
        .max_packets = standing + standing / 4 + 1024, .pacing = QOS_PACING_PULLED};
    options.buffer = options.max_packets * 1500;
    qos_registry *registry;
    check(qos_registry_new(&registry));
    check(qos_port_new(registry, &options, &self->port));
    qos_registry_free(registry);
    is_core ? become_core(self, backlog_time) : add_flows(self, discipline, backlog_time);
    return &self->base;
}
