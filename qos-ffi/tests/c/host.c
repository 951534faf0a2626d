// What the hosts have in common.
#include "check.h"

static drops lost;

static void a_host_on_real_time_needs_a_lateness(void) {
    qos_port_options options = options_for("fcfs", &lost);
    qos_port *port = port_with(options);
    FAILS(qos_port_attach_host(port, "the time of a poll", false, NULL, NULL), QOS_ERROR_INVALID, "`lateness`: the time of a poll");
    OK(qos_port_attach_host(port, NULL, false, NULL, NULL));
    FAILS(qos_port_attach_host(port, NULL, true, NULL, NULL), QOS_ERROR_INVALID, "compact label");
    OK(qos_port_free(port));

    options.lateness_ns = 1000, options.discipline = "cjvc";
    port = port_with(options);
    OK(qos_port_attach_host(port, "the time of a poll", true, NULL, NULL));
    OK(qos_port_free(port));
}

static void finishing_marks_and_strips(void) {
    // Two bytes of link header, then ECT(0) and the DSCP of a compact label's data, with its fields in the offset.
    const uint8_t labelled[22] = {0, 0, 0x45, 0xce, 0, 20, 0, 0, 0x01, 0x23, 9, 17};
    uint8_t bytes[22];
    qos_frame frame = {bytes, sizeof bytes};
    qos_packet packet = {.spare = 2};
    memcpy(bytes, labelled, sizeof bytes);
    OK(qos_finish_frames(&frame, &packet, 1, false));
    CHECK(!memcmp(bytes, labelled, sizeof bytes));

    packet.marked = 1;
    OK(qos_finish_frames(&frame, &packet, 1, false));
    CHECK(bytes[3] == 0xcf && bytes[9] == 0x23);
    OK(qos_finish_frames(&frame, &packet, 1, true));
    CHECK(bytes[3] == 0x03 && bytes[8] == 0 && bytes[9] == 0);

    packet.spare = 23;
    FAILS(qos_finish_frames(&frame, &packet, 1, true), QOS_ERROR_INVALID, "`spare`");
    frame.bytes = NULL;
    FAILS(qos_finish_frames(&frame, &packet, 1, true), QOS_ERROR_NULL, "bytes");
    packet.spare = QOS_NO_HEADER;
    OK(qos_finish_frames(&frame, &packet, 1, true));
}

static void keys_tell_their_name(void) {
    char name[8];
    size_t length;
    OK(qos_name_in_keys("rate = '1Mbit', NAME = \"a, b\", match = { vlan = 1 }", name, sizeof name, &length));
    CHECK(length == 4 && !strcmp(name, "a, b"));
    FAILS(qos_name_in_keys("rate = '1Mbit'", name, sizeof name, &length), QOS_ERROR_INVALID, "`name`");
}

static void the_host_pushes_out_only_what_no_promise_protects(void) {
    qos_port *port = port_with(options_for("wfq", &lost));
    qos_flow promised = add(port, bucket(1000, 5000));
    CHECK(qos_port_push_out(port, 0) == QOS_EMPTY);
    for (uint64_t handle = 0; handle < 8; handle++) {
        offer(port, 0, handle < 5 ? promised : QOS_BEST_EFFORT, handle);
    }
    while (qos_port_push_out(port, 0) == QOS_OK) {
    }
    CHECK(lost.count == 3 && lost.packets[0].handle == 7 && lost.packets[2].handle == 5);
    CHECK(lost.packets[0].reason == QOS_DROP_PUSHED_OUT && next(port, NULL).handle == 0);
    OK(qos_port_free(port));
}

static void known_flows_need_no_match(void) {
    uint8_t udp[] = {0x45, 2, 0, 28, 0, 0, 0x40, 0, 64, 17, 0, 0, 192, 0, 2, 1, 198, 51, 100, 7, 0, 9, 0, 80, 0, 8, 0, 0};
    qos_port *port = port_with(options_for("tree", &lost));
    qos_flow call, home, matched;
    OK(qos_port_define_class(port, 0, "name = 'home', rate = '2Mbit', best_effort = 'fq-codel'"));
    OK(qos_port_define_class(port, 0, "name = 'matched', rate = '2Mbit', match = {}"));
    OK(qos_port_define_flow(port, 0, "name = 'call', class = 'home', rate = '1Mbit'", NULL));
    OK(qos_port_find_flow(port, "call", &call, NULL));
    OK(qos_port_best_effort_of(port, "home", &home));
    OK(qos_port_best_effort_of(port, "matched", &matched));
    qos_frame frames[] = {{udp, sizeof udp}, {udp, sizeof udp}, {udp, sizeof udp}};
    qos_known known[] = {{call, home}, {home, QOS_BEST_EFFORT}, {QOS_BEST_EFFORT, QOS_BEST_EFFORT}};
    qos_packet packets[3] = {0};
    OK(qos_port_classify_known(port, QOS_LINK_IP, frames, known, false, packets, 3));
    CHECK(packets[0].flow == call && packets[0].spare == QOS_NO_HEADER && !packets[0].ecn_capable);
    CHECK(packets[1].flow == home && packets[1].spare == 0 && packets[1].ecn_capable);
    CHECK(packets[2].flow == matched);

    OK(qos_port_forget_flow(port, 0, "call"));
    OK(qos_port_classify_known(port, QOS_LINK_IP, frames, known, false, packets, 3));
    CHECK(packets[0].flow == home && packets[0].hash == packets[1].hash);
    FAILS(qos_port_classify_known(port, QOS_LINK_IP, frames, NULL, false, packets, 3), QOS_ERROR_NULL, "`known`");
    OK(qos_port_free(port));
}

static qos_entry listed(qos_port *port, qos_listing *listing, uint32_t kind, const char *name) {
    qos_entry entry = {.size = sizeof entry};
    OK(qos_port_list_next(port, listing, &entry));
    CHECK(entry.kind == kind && !strcmp(entry.name, name));
    return entry;
}

static void a_listing_survives_changes(void) {
    qos_port *port = port_with(options_for("tree", &lost));
    qos_listing *listing;
    qos_entry entry = {.size = sizeof entry};
    OK(qos_port_define_class(port, 0, "name = 'c', rate = '4Mbit', ceil = '5Mbit', match = {}"));
    OK(qos_port_define_class(port, 0, "name = 'b', rate = '1Mbit'"));
    OK(qos_port_define_class(port, 0, "name = 'a', rate = '1Mbit', parent = 'c'"));
    OK(qos_port_define_flow(port, 0, "name = 'x', class = 'c', rate = '500kbit', burst = 1000", NULL));
    OK(qos_port_define_flow(port, 0, "name = 'y', best_effort = true, first = true, match = { vlan = 1 }", NULL));
    OK(qos_port_define_flow(port, 0, "name = 'x', class = 'c', rate = '1Mbit', burst = 1000", NULL));
    OK(qos_listing_new(QOS_LIST_PORT | QOS_LIST_CLASSES | QOS_LIST_FLOWS | QOS_LIST_CLASS_MATCHES | QOS_LIST_REPORTS, NULL, &listing));
    CHECK(listed(port, listing, QOS_LIST_PORT, "").rate == 8000000);
    entry = listed(port, listing, QOS_LIST_CLASSES, "a");
    CHECK(entry.index == 2 && !strcmp(entry.parent, "c") && !strcmp(entry.report, "class a: 1 Mbit/s\n"));
    OK(qos_port_remove_class(port, 0, "a"));
    OK(qos_port_remove_class(port, 0, "b"));
    CHECK(listed(port, listing, QOS_LIST_CLASSES, "c").ceil == 5000000);
    entry = listed(port, listing, QOS_LIST_FLOWS, "y");
    CHECK(entry.index == 1 && entry.flow == QOS_BEST_EFFORT && entry.delay_ns == QOS_NEVER);
    entry = listed(port, listing, QOS_LIST_FLOWS, "x");
    CHECK(entry.index == 0 && entry.rate == 1000000 && entry.delay_ns / MILLI == 8 + 1 && !strcmp(entry.parent, "c"));
    listed(port, listing, QOS_LIST_CLASS_MATCHES, "c");
    CHECK(qos_port_list_next(port, listing, &entry) == QOS_EMPTY);
    qos_listing_free(listing);

    OK(qos_listing_new(QOS_LIST_CLASSES | QOS_LIST_FLOWS, "b", &listing));
    CHECK(qos_port_list_next(port, listing, &entry) == QOS_EMPTY);
    qos_listing_free(listing);
    FAILS(qos_listing_new(32, NULL, &listing), QOS_ERROR_INVALID, "`what`");
    OK(qos_port_free(port));
}

// A burst of 8 ms, a packet of 1 ms and a lateness of 2 ms. The hand-off adds 2 ms as a burst, and 2 ms as a wait.
static void a_handoff_is_part_of_the_promise(void) {
    const char *keys = "name = 'x', rate = '1Mbit', burst = 1000";
    qos_port_options options = options_for("wfq", &lost);
    qos_port_info info = {.size = sizeof info};
    qos_listing *listing;
    options.lateness_ns = 2 * MILLI, options.has_handoff = 1;
    qos_port *port = port_with(options);
    OK(qos_port_describe(port, &info));
    OK(qos_port_define_flow(port, 0, keys, NULL));
    OK(qos_listing_new(QOS_LIST_FLOWS | QOS_LIST_REPORTS, "x", &listing));
    qos_entry entry = listed(port, listing, QOS_LIST_FLOWS, "x");
    CHECK(info.arrival_jitter_ns == 2 * MILLI && entry.delay_ns / MILLI == 15 && strstr(entry.report, "promised 15 ms"));
    qos_listing_free(listing);
    FAILS(qos_port_define_flow(port, 0, "name = 'y', rate = '1Mbit', burst = 1000, jitter = '14ms'", NULL), QOS_ERROR_REFUSED, "12 ms");
    OK(qos_port_free(port));
}

// The source slows down at 11 ms, when its bucket is full again, and the port a hand-off's time later.
static void a_rate_is_lowered_behind_a_handoff(void) {
    qos_port_options options = options_for("token-bucket+sp", &lost);
    qos_promise promise = {.size = sizeof promise};
    qos_flow_spec spec = bucket(4000, 1000);
    qos_times times;
    options.lateness_ns = MILLI, options.has_handoff = 1, spec.hop_delay_ns = 5 * MILLI;
    qos_port *port = port_with(options);
    qos_flow flow = add(port, spec);
    offer(port, (9 + 1) * MILLI, flow, 1);
    next(port, NULL);
    spec.rate = 100000;
    OK(qos_port_change_flow(port, 12 * MILLI, flow, &spec, &promise));
    offer(port, (11 + 1) * MILLI, flow, 2);
    CHECK(next(port, &times).handle == 2 && times.departure <= 11 * MILLI + promise.delay_ns + MILLI);
    OK(qos_port_free(port));
}

static void a_split_is_not_called_best_effort(void) {
    qos_port *port = port_with(options_for("wfq", &lost));
    char text[300];
    size_t length;
    OK(qos_port_define_flow(port, 0, "name = 'calls', rate = '100kbit', burst = 1000, match = { split = 'src' }", NULL));
    OK(qos_port_report(port, text, sizeof text, &length));
    CHECK(strstr(text, "flow calls: each flow of its `split` is admitted"));
    OK(qos_port_free(port));
}

static void rates_are_read_as_in_scenarios(void) {
    uint64_t rate;
    OK(qos_parse_rate("2.5Mbit", &rate));
    CHECK(rate == 2500000);
    FAILS(qos_parse_rate("fast", &rate), QOS_ERROR_INVALID, "fast");
}

int main(void) {
    the_host_pushes_out_only_what_no_promise_protects();
    known_flows_need_no_match();
    a_listing_survives_changes();
    a_handoff_is_part_of_the_promise();
    a_rate_is_lowered_behind_a_handoff();
    a_split_is_not_called_best_effort();
    rates_are_read_as_in_scenarios();
    a_host_on_real_time_needs_a_lateness();
    finishing_marks_and_strips();
    keys_tell_their_name();
    return 0;
}
