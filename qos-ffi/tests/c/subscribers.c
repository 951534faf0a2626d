// A provider's port: classes with matches, bursts of frames, and flows that come from a split.
#include "check.h"

enum { SUBSCRIBERS = 2100, BURST = 70 };
static const uint64_t SECOND = 1000 * MILLI;
static drops lost;

// IPv4 and UDP, to the address that is `host` above 100.64.0.0.
typedef struct {
    uint8_t bytes[28];
} udp;

static udp udp_to(unsigned host, uint8_t port) {
    udp packet = {{0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0, 0, 192, 0, 2, 1, 100, 64, host >> 8, host & 255, 0, 9, 0, port}};
    return packet;
}

static qos_packet classified(qos_port *port, unsigned host, uint8_t to_port) {
    udp frame = udp_to(host, to_port);
    qos_packet packet = {.length = 1000};
    OK(qos_port_classify(port, QOS_LINK_IP, frame.bytes, sizeof frame, false, &packet));
    return packet;
}

static qos_flow best_effort_of(qos_port *port, const char *name) {
    qos_flow flow;
    OK(qos_port_best_effort_of(port, name, &flow));
    return flow;
}

static void a_burst_finds_each_subscriber(void) {
    qos_port *port = port_with(options_for("htb(oversubscribe=true)", &lost));
    char keys[200];
    for (unsigned at = 0; at < SUBSCRIBERS; at++) {
        sprintf(keys, "name = 's%u', rate = '1Mbit', match = { dst = '100.64.%u.%u/29' }", at, at / 32, at % 32 * 8);
        OK(qos_port_define_class(port, 0, keys));
    }
    OK(qos_port_remove_class(port, 0, "s31"));
    udp headers[BURST];
    qos_frame frames[BURST];
    qos_packet packets[BURST] = {{0}};
    for (unsigned at = 0; at < BURST; at++) {
        headers[at] = udp_to(at * 31 * 8 + at % 8, 1);
        frames[at] = (qos_frame){headers[at].bytes, sizeof(udp)};
    }
    OK(qos_port_classify_burst(port, QOS_LINK_IP, frames, false, packets, BURST));
    for (unsigned at = 0; at < BURST; at++) {
        sprintf(keys, "s%u", at * 31);
        CHECK(packets[at].flow == (at == 1 || at * 31 >= SUBSCRIBERS ? QOS_BEST_EFFORT : best_effort_of(port, keys)));
    }
    frames[BURST - 1].bytes = NULL;
    packets[0].flow = 77;
    FAILS(qos_port_classify_burst(port, QOS_LINK_IP, frames, false, packets, BURST), QOS_ERROR_NULL, "bytes");
    CHECK(packets[0].flow == 77);
    OK(qos_port_free(port));
}

static void a_class_is_hashed_only_while_it_has_a_manager(void) {
    qos_port *port = port_with(options_for("tree", &lost));
    qos_class_spec spec = {.size = sizeof spec, .rate = 1000000, .best_effort = "fq-codel", .buffer = 2000};
    qos_counters counters = {.size = sizeof counters};
    OK(qos_port_define_class(port, 0, "name = 'home', rate = '1Mbit', match = { dst = '100.64.0.0/29' }"));
    CHECK(classified(port, 1, 1).hash == 0 && classified(port, 9, 1).hash == 0);
    OK(qos_port_set_class(port, 0, "home", &spec));
    CHECK(classified(port, 1, 1).hash == classified(port, 1, 1).hash && classified(port, 1, 1).hash != classified(port, 1, 2).hash);

    for (int count = 0; count < 3; count++) {
        offer(port, 0, classified(port, 1, 1).flow, count);
    }
    next(port, NULL);
    OK(qos_port_class_counters(port, "home", &counters));
    CHECK(counters.sent.bytes == 1000 && counters.queued.packets == 1 && counters.dropped.packets == 1);
    FAILS(qos_port_class_counters(port, "away", &counters), QOS_ERROR_INVALID, "`away`");

    OK(qos_port_define_class(port, 0, "name = 'home', rate = '1Mbit'"));
    CHECK(classified(port, 1, 1).flow == QOS_BEST_EFFORT);
    OK(qos_port_free(port));
}

static void a_call_can_go_ahead_of_its_subscriber_s_prefix(void) {
    qos_port *port = port_with(options_for("tree", &lost));
    const char *call = "name = 'call', class = 'home', rate = '80kbit', burst = 1000, match = { dst = '100.64.0.1', dst_port = 5 }";
    char text[500];
    size_t length;
    qos_flow own;
    OK(qos_port_define_class(port, 0, "name = 'home', rate = '1Mbit', match = { dst = '100.64.0.0/29' }"));
    OK(qos_port_define_flow(port, 0, call, NULL));
    OK(qos_port_find_flow(port, "call", &own, NULL));
    CHECK(classified(port, 1, 5).flow == own && classified(port, 1, 6).flow == best_effort_of(port, "home"));

    OK(qos_port_define_flow(port, 0, "name = 'all', best_effort = true, first = true, match = { dst = '100.64.0.0/24' }", NULL));
    OK(qos_port_report(port, text, sizeof text, &length));
    CHECK(classified(port, 1, 5).flow == QOS_BEST_EFFORT && strstr(text, "the match of all hides its own"));
    sprintf(text, "%s, first = true", call);
    OK(qos_port_define_flow(port, 0, text, NULL));
    CHECK(classified(port, 1, 5).flow == own);
    OK(qos_port_free(port));
}

static void each_host_gets_a_flow_until_it_falls_silent(void) {
    const char *scenario = "port = [{ name = 'p', rate = '8Mbit', scheduler = 'wfq' }]\n"
                           "flow = [{ name = 'host', rate = '1Mbit', burst = 2000, match = { split = 'dst', max_flows = 2 } }]";
    qos_port_options options = {.size = sizeof options, .on_drop = keep_drop, .context = &lost};
    qos_port_info info = {.size = sizeof info};
    qos_registry *registry;
    qos_port *port;
    OK(qos_registry_new(&registry));
    OK(qos_port_from_scenario(registry, scenario, NULL, &options, &port));
    qos_registry_free(registry);
    qos_flow first = classified(port, 1, 1).flow, second = classified(port, 2, 1).flow;
    CHECK(first != QOS_BEST_EFFORT && second != QOS_BEST_EFFORT && first != second);
    CHECK(classified(port, 1, 2).flow == first && classified(port, 3, 1).flow == QOS_BEST_EFFORT);

    offer(port, 31 * SECOND, first, 1);
    qos_flow third = classified(port, 3, 1).flow;
    CHECK(third != QOS_BEST_EFFORT && third != second && classified(port, 1, 1).flow == first);
    CHECK(qos_port_describe(port, &info) == QOS_OK && info.reserved_rate == 2000000);

    lost.count = 0;
    OK(qos_port_forget_flow(port, 31 * SECOND, "host"));
    CHECK(lost.count == 1 && classified(port, 1, 1).flow == QOS_BEST_EFFORT);
    OK(qos_port_define_flow(port, 31 * SECOND, "name = 'host', rate = '1Mbit', match = { split = 'src' }", NULL));
    CHECK(classified(port, 1, 1).flow != QOS_BEST_EFFORT && classified(port, 1, 1).flow == classified(port, 2, 1).flow);
    OK(qos_port_free(port));
}

int main(void) {
    a_burst_finds_each_subscriber();
    a_class_is_hashed_only_while_it_has_a_manager();
    a_call_can_go_ahead_of_its_subscriber_s_prefix();
    each_host_gets_a_flow_until_it_falls_silent();
    return 0;
}
