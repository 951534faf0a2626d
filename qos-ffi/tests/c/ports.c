// Flows, classes, bursts and counters.
#include "check.h"

static drops lost;

static void promises_and_refusals(void) {
    qos_port *port = port_with(options_for("token-bucket+sp", &lost));
    qos_flow_spec spec = bucket(1000, 2000);
    qos_promise promise = {.size = sizeof promise};
    qos_port_info info = {.size = sizeof info};
    qos_flow flow;
    // Its burst, and the packet in service.
    OK(qos_port_quote(port, 0, &spec, QOS_BEST_EFFORT, &promise));
    CHECK(promise.kind == QOS_PROMISE_PROVISIONAL && promise.delay_ns == 3 * MILLI);
    spec.hop_delay_ns = 4 * MILLI;
    OK(qos_port_add_flow(port, 0, &spec, &flow, &promise));
    CHECK(promise.kind == QOS_PROMISE_FIRM && promise.delay_ns == 4 * MILLI && promise.buffer == 2500);

    spec.hop_delay_ns = 0;
    FAILS(qos_port_add_flow(port, 0, &spec, &flow, &promise), QOS_ERROR_REFUSED, "1 ms over");
    CHECK(promise.kind == QOS_PROMISE_REFUSED && promise.resource == QOS_RESOURCE_EARLIER_PROMISE);
    CHECK(promise.shortfall == MILLI && !strcmp(promise.reason, qos_last_error()));

    OK(qos_port_change_flow(port, 0, flow, &spec, NULL));
    OK(qos_port_promise(port, flow, &promise));
    CHECK(promise.kind == QOS_PROMISE_NOTHING && strstr(promise.reason, "hop_delay"));
    OK(qos_port_describe(port, &info));
    CHECK(info.reserved_rate == 1000000 && info.reserved_buffer == 0);
    OK(qos_port_free(port));
}

static void bursts_a_cap_and_counters(void) {
    qos_port_options options = options_for("sp", &lost);
    options.pacing = QOS_PACING_PULLED, options.max_packets = 500, options.drop_policy = QOS_POLICY_TAIL;
    qos_port *port = port_with(options);
    qos_flow_spec spec = bucket(1000, 1000);
    qos_flow flows[2] = {0, add(port, spec)};
    qos_packet in[512], out[512];
    qos_counters counters = {.size = sizeof counters};
    size_t count;
    spec.priority = 1;
    flows[0] = add(port, spec);
    for (uint32_t at = 0; at < COUNT(in); at++) {
        in[at] = (qos_packet){.handle = UINT64_MAX - at, .flow = flows[at % 2], .length = 100, .spare = ~at};
    }
    OK(qos_port_enqueue_burst(port, 0, in, COUNT(in)));
    CHECK(lost.count == 12 && lost.packets[0].spare == in[500].spare);
    OK(qos_port_dequeue_burst(port, 0, out, 300, &count));
    CHECK(count == 300);
    for (size_t at = 0; at < count; at++) {
        CHECK(!memcmp(&out[at], &in[at < 250 ? 2 * at + 1 : 2 * (at - 250)], sizeof *out));
    }

    OK(qos_port_reconfigure(port, 0, "drr", NULL));
    OK(qos_port_flow_counters(port, flows[0], &counters));
    CHECK(counters.sent.packets == 50 && counters.queued.bytes == 20000 && counters.dropped.packets == 6);
    OK(qos_port_drain(port));
    OK(qos_port_counters(port, &counters));
    CHECK(lost.count == 212 && counters.dropped_for[QOS_DROP_DRAINED].packets == 200);
    CHECK(counters.dropped_for[QOS_DROP_BUFFER_FULL].bytes == 1200 && counters.dropped.packets == 212);
    CHECK(qos_port_dequeue(port, 0, out) == QOS_EMPTY);
    OK(qos_port_reserve_packets(port, COUNT(in)));
    OK(qos_port_enqueue_burst(port, 0, in, COUNT(in)));
    CHECK(lost.count == 212);
    OK(qos_port_free(port));
    CHECK(lost.count == 212 + COUNT(in));
}

static void classes_and_marks(void) {
    qos_port *port = port_with(options_for("tree", &lost));
    qos_class_spec home = {.size = sizeof home, .rate = 1000000, .ceil = 2000000, .best_effort = "fq-codel"};
    qos_class_spec child = {.size = sizeof child, .rate = 2000000, .parent = "home"};
    qos_packet packet = {.length = 1000, .ecn_capable = 1};
    qos_times times;
    OK(qos_port_set_class(port, 0, "home", &home));
    FAILS(qos_port_set_class(port, 0, "child", &child), QOS_ERROR_INVALID, "class `child`");
    OK(qos_port_best_effort_of(port, "home", &packet.flow));
    for (int count = 0; count < 100; count++) {
        OK(qos_port_enqueue(port, 0, &packet));
    }
    // One packet each 4 ms. CoDel judges each as the one before it leaves: first too late at 8 ms,
    // and so marked from 108 ms.
    for (uint64_t count = 0; count < 30; count++) {
        CHECK(next(port, &times).marked == (count == 28) && times.departure == (4 * count + 1) * MILLI);
    }
    OK(qos_port_remove_class(port, times.departure, "home"));
    CHECK(lost.count == 70 && lost.packets[0].reason == QOS_DROP_FLOW_REMOVED);
    OK(qos_port_free(port));
}

static void a_firm_bound_or_none(void) {
    qos_port_options options = options_for("dj+sp", &lost);
    options.arrival_jitter_ns = 8 * MILLI;
    qos_port *path[] = {port_with(options), port_with(options)};
    qos_flow_spec spec = bucket(1000, 2000);
    qos_promise promise = {.size = sizeof promise};
    qos_channel *channel;
    qos_flow flow;
    FAILS(qos_port_add_promised_flow(path[0], 0, &spec, &flow, &promise), QOS_ERROR_REFUSED, "hop_delay");
    CHECK(promise.kind == QOS_PROMISE_REFUSED);
    FAILS(qos_path_establish_promised(path, 2, 0, &spec, 90 * MILLI, &channel, NULL), QOS_ERROR_REFUSED, "carrier");
    CHECK(channel == NULL);
    OK(qos_path_establish_promised(path, 1, 0, &spec, 90 * MILLI, &channel, &promise));
    CHECK(promise.kind == QOS_PROMISE_FIRM && promise.delay_ns == 90 * MILLI && promise.min_packet == 40);
    qos_channel_free(channel);

    // Its burst, and what it can send in 4 ms at the port and 8 in front of it.
    spec.hop_delay_ns = 4 * MILLI;
    OK(qos_port_add_promised_flow(path[1], 0, &spec, &flow, &promise));
    CHECK(promise.delay_ns == 4 * MILLI && promise.buffer == 3500 && promise.min_packet == 40);
    OK(qos_port_free(path[0]));
    OK(qos_port_free(path[1]));
}

// A program from before these structs grew gives their old sizes, and nothing beyond is touched.
static void a_late_host_and_an_older_program(void) {
    qos_port_options options = options_for("wfq", &lost);
    options.lateness_ns = MILLI, options.arrival_jitter_ns = 50 * MILLI;
    options.size = offsetof(qos_port_options, arrival_jitter_ns);
    qos_port *port = port_with(options);
    qos_flow_spec spec = bucket(1000, 2000);
    qos_promise promise = {.size = offsetof(qos_promise, min_packet), .min_packet = 7};
    qos_counters counters = {.size = offsetof(qos_counters, times_late), .times_late = 7};
    qos_flow flow;
    qos_packet packet;
    OK(qos_port_add_flow(port, 0, &spec, &flow, &promise));
    CHECK(promise.delay_ns / MILLI == 16 + 1 + 1 && promise.min_packet == 7);
    offer(port, 0, flow, 1);
    OK(qos_port_dequeue(port, 3 * MILLI, &packet));
    OK(qos_port_counters(port, &counters));
    CHECK(counters.sent.packets == 1 && counters.times_late == 7);
    counters.size = sizeof counters;
    OK(qos_port_counters(port, &counters));
    CHECK(counters.times_late == 1 && counters.worst_lateness_ns == 3 * MILLI);
    OK(qos_port_free(port));
}

static void a_path(void) {
    qos_port_options options = options_for("vc", &lost);
    options.propagation_ns = 5 * MILLI;
    qos_port *first = port_with(options), *second = port_with(options), *path[] = {first, second, first};
    qos_flow_spec spec = bucket(1000, 2000);
    qos_promise promise = {.size = sizeof promise};
    qos_channel *channel;
    qos_flow flow;
    FAILS(qos_path_establish(path, 3, 0, &spec, 40 * MILLI, &channel, &promise), QOS_ERROR_REFUSED, "40 ms");
    CHECK(channel == NULL && promise.resource == QOS_RESOURCE_DELAY);
    spec.jitter_ns = 30 * MILLI;
    FAILS(qos_path_establish(path, 3, 0, &spec, 0, &channel, &promise), QOS_ERROR_REFUSED, "the best jitter");
    FAILS(qos_port_add_flow(first, 0, &spec, &flow, NULL), QOS_ERROR_INVALID, "`jitter_ns`");
    spec.jitter_ns = 0, spec.misses_per_billion = UINT64_MAX;
    FAILS(qos_path_establish(path, 3, 0, &spec, 0, &channel, &promise), QOS_ERROR_INVALID, "`probability`");
    spec.misses_per_billion = 0;
    OK(qos_path_establish(path, 3, 0, &spec, 0, &channel, &promise));
    // The burst once, a packet more at each later port, three packets in service and two links.
    CHECK(promise.delay_ns / MILLI == 16 + 2 * 8 + 3 + 2 * 5);
    CHECK(qos_channel_flow(channel, 3, &flow) == QOS_EMPTY);
    OK(qos_channel_flow(channel, 1, &flow));
    offer(second, 0, flow, 1);
    FAILS(qos_path_release(path, 2, 0, channel), QOS_ERROR_INVALID, "other ports");
    OK(qos_path_release(path, 3, 0, channel));
    CHECK(lost.count == 1 && qos_path_release(path, 3, 0, channel) == QOS_ERROR_STALE);
    qos_channel_free(channel);
    OK(qos_port_free(first));
    OK(qos_port_free(second));
}

static void memory(void) {
    qos_registry *registry;
    qos_port_options options = options_for("drr", &lost);
    qos_flow_spec spec = bucket(1, 0);
    uint64_t few, many;
    OK(qos_registry_new(&registry));
    options.max_packets = 1000;
    OK(qos_memory_needed(registry, &options, NULL, 0, NULL, 0, &few));
    options.max_packets += 1000000;
    OK(qos_memory_needed(registry, &options, NULL, 0, NULL, 0, &many));
    // A description, the host's words, and two places in lists.
    CHECK((many - few + 500000) / 1000000 == 64 + 2 * 4);
    FAILS(qos_memory_needed(registry, &options, &spec, SIZE_MAX, NULL, 0, &many), QOS_ERROR_INVALID, "`flows`");
    qos_registry_free(registry);
}

static void clocks(void) {
    // A century at 2.9 GHz.
    uint64_t hz = 2900000000, seconds = 3155760000;
    CHECK(qos_cycles_to_ns(seconds * hz + 28, hz) == seconds * 1000000000 + 9);
    CHECK(qos_ns_to_cycles(seconds * 1000000000 + 9, hz) == seconds * hz + 27);
    CHECK(qos_cycles_to_ns(UINT64_MAX - 1, UINT64_MAX) == 999999999);
    CHECK(qos_cycles_to_ns(1, 0) == QOS_NEVER && qos_ns_to_cycles(QOS_NEVER, 1) == QOS_NEVER);
}

static void a_flow_table(void) {
    qos_flow_table *table;
    uint8_t key[QOS_MAX_KEY + 1] = {1};
    qos_flow flow;
    OK(qos_flow_table_new(1, &table));
    OK(qos_flow_table_insert(table, key, 13, 7));
    FAILS(qos_flow_table_insert(table, key, 14, 8), QOS_ERROR_FULL, "full");
    FAILS(qos_flow_table_get(table, key, sizeof key, &flow), QOS_ERROR_INVALID, "`length`");
    CHECK(qos_flow_table_get(table, key, 13, &flow) == QOS_OK && flow == 7);
    OK(qos_flow_table_remove(table, key, 13));
    CHECK(qos_flow_table_get(table, key, 13, &flow) == QOS_EMPTY);
    qos_flow_table_free(table);
}

int main(void) {
    promises_and_refusals();
    bursts_a_cap_and_counters();
    classes_and_marks();
    a_firm_bound_or_none();
    a_late_host_and_an_older_program();
    a_path();
    memory();
    clocks();
    a_flow_table();
    return 0;
}
