// Any sequence of calls on two ports through the C ABI. None may panic, and every packet must come back once.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <qos.h>

#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, qos_last_error()), abort()))
#define PICK(list) list[byte() % (sizeof list / sizeof *list)]

enum { BURST = 70, MOST_PACKETS = 1 << 17, FLOWS = 8, TEXT = 256 };

static const qos_text disciplines[] = {"fcfs", "token-bucket+sp", "rcsp", "delay-edd", "jitter-edd", "dj+edd", "hrr", "stop-and-go", "ats+sp", "vc",
                                       "wfq",  "wf2q+", "scfq", "bsfq", "drr", "tree", "cjvc", "cjvc(label=option)", "c-score", "start-time", "\xff", NULL};
static const qos_text tests[] = {NULL, NULL, NULL, "none", "rate-sum", "statistical", "shadow", "dps-estimate"};
static const qos_text names[] = {NULL, "a", "b", "c"};
static const qos_text keys[] = {"name = 'a', rate = '100kbit', burst = 3000, match = { proto = 'udp' }", "name = 'b', rate = '1Mbit', class = 'a', match = {}",
                                "name = 'a', rate = '2Mbit'", "name = 'c', rate = '1Mbit', parent = 'a'", "name = 'c', xmin = '10ms', delay = '30ms'"};

static const uint8_t *input, *input_end;
static bool is_inside[MOST_PACKETS];
static uint64_t entered, returned, now;
static qos_flow flows[FLOWS];

static uint8_t byte(void) { return input < input_end ? *input++ : 0; }

// 0, or from `usual` to 12 times that, or of any size.
static uint64_t amount(uint64_t usual) {
    uint64_t part = byte(), any = 0;
    if (part < 240) return part < 64 ? 0 : usual + usual * (part - 64) / 16;
    while (part-- > 247) any = any << 8 | byte();
    return any;
}

static char *text(char buffer[TEXT]) {
    size_t length = byte();
    for (size_t at = 0; at < length; at++) buffer[at] = (char)byte();
    buffer[length] = 0;
    return buffer;
}

static bool works(qos_result result) {
    CHECK(result != QOS_ERROR_PANIC);
    return result == QOS_OK;
}

static void comes_back(void *context, const qos_packet *packet) {
    (void)context;
    CHECK(packet->handle < entered && is_inside[packet->handle]);
    is_inside[packet->handle] = false, returned++;
}

static void read_label(void *context, uint64_t handle, uint32_t *spare, qos_label *label) {
    (void)context, (void)handle;
    *label = (qos_label){.has = *spare & 15, .due = now + *spare, .ahead_ns = *spare, .service_ns = (uint64_t)*spare << (*spare >> 26), .slack_ns = *spare >> 8};
}

static void write_label(void *context, uint64_t handle, uint32_t *spare, qos_label *label) {
    (void)context, (void)handle, (void)spare, (void)label;
}

static qos_flow_spec flow_spec(void) {
    qos_flow_spec spec = {.size = sizeof spec};
    spec.rate = amount(50000), spec.burst = amount(1600), spec.hop_delay_ns = amount(20000000), spec.class_name = PICK(names);
    if (byte() & 1) spec.xmin_ns = amount(2000000), spec.xave_ns = amount(20000000), spec.interval_ns = amount(300000000);
    if (byte() & 1) spec.peak = amount(600000), spec.reserve = amount(600000), spec.quantum = amount(100), spec.buffer = amount(2000);
    if (byte() & 1) spec.max_packet = amount(120), spec.min_packet = amount(10), spec.priority = amount(1), spec.group = amount(1);
    if (byte() > 200) spec.ports_left = amount(1), spec.copies = amount(1);
    return spec;
}

static void enqueue(qos_port *port) {
    qos_packet packets[BURST], like = {.flow = PICK(flows)};
    size_t count = byte() % BURST;
    like.length = amount(120), like.spare = amount(10000);
    for (size_t at = 0; at < count; at++) {
        packets[at] = like, packets[at].handle = entered;
        is_inside[entered++] = true;
    }
    if (!works(qos_port_enqueue_burst(port, now, packets, count)))
        for (size_t at = 0; at < count; at++) comes_back(NULL, &packets[at]);
}

static void dequeue(qos_port *port) {
    qos_packet packets[BURST];
    uint64_t due;
    size_t count = 0;
    if (works(qos_port_next_wakeup(port, &due)) && due != QOS_NEVER && due > now) now = due;
    works(qos_port_dequeue_burst(port, now, packets, byte() % BURST, &count));
    for (size_t at = 0; at < count; at++) comes_back(NULL, &packets[at]);
}

static void use_a_frame(qos_port *port) {
    char buffer[TEXT] = {0};
    uint8_t *frame = (uint8_t *)text(buffer);
    size_t length = byte();
    qos_packet packet = {0};
    qos_label label = {0};
    qos_dps_codec *codec = NULL;
    works(qos_port_classify(port, byte(), frame, length, length & 1, &packet));
    works(qos_port_classify_burst(port, byte(), &(qos_frame){frame, length}, length & 1, &packet, 1));
    if (works(qos_port_dps_codec(port, &codec))) {
        works(qos_dps_read(codec, frame, length, &label));
        label.has = byte() & 15, label.service_ns = amount(10000), label.ahead_ns = amount(10000), label.entitled = amount(1500);
        works(qos_dps_write(codec, frame, &length, TEXT, &label));
        works(qos_dps_restamp(codec, frame, length, &label));
        works(qos_dps_strip(codec, frame, &length, byte()));
    }
    qos_dps_codec_free(codec);
}

static void change_a_path(qos_port **ports, qos_channel **channel) {
    qos_flow_spec spec = flow_spec();
    if (*channel) {
        works(qos_path_release(ports, 2, now, *channel));
        qos_channel_free(*channel), *channel = NULL;
    } else if (works(qos_path_establish(ports, 2, now, &spec, amount(30000000), channel, NULL))) {
        for (size_t hop = 0; hop < 3; hop++) works(qos_channel_flow(*channel, hop, &flows[hop + 1]));
    }
}

static void call(qos_port **ports, qos_channel **channel) {
    qos_port *port = ports[byte() & 1];
    qos_flow *flow = &PICK(flows);
    qos_text name = PICK(names);
    qos_promise promise = {.size = sizeof promise};
    qos_class_spec class_spec = {.size = sizeof class_spec, .parent = flow == flows ? "a" : NULL};
    qos_flow_spec spec;
    qos_share share = {.size = sizeof share};
    qos_counters counters = {.size = sizeof counters};
    char buffer[TEXT];
    size_t length;
    switch (byte() % 24) {
    case 0: case 1: spec = flow_spec(), works(qos_port_add_flow(port, now, &spec, flow, &promise)); break;
    case 2: spec = flow_spec(), works(qos_port_change_flow(port, now, *flow, &spec, &promise)); break;
    case 3: spec = flow_spec(), works(qos_port_quote(port, now, &spec, *flow, &promise)); break;
    case 4: works(qos_port_remove_flow(port, now, *flow)); break;
    case 5: class_spec.rate = amount(300000), class_spec.ceil = amount(3000000), class_spec.buffer = amount(3000), class_spec.oversubscribe = byte() & 1;
        works(qos_port_set_class(port, now, name, &class_spec)); break;
    case 6: works(qos_port_remove_class(port, now, name)); break;
    case 7: works(qos_port_best_effort_of(port, name, flow)), works(qos_port_class_counters(port, name, &counters)); break;
    case 8: name = PICK(disciplines), works(qos_port_reconfigure(port, now, name, PICK(tests))); break;
    case 9: works(qos_port_define_flow(port, now, name ? PICK(keys) : text(buffer), &promise)); break;
    case 10: works(qos_port_define_class(port, now, name ? PICK(keys) : text(buffer))); break;
    case 11: works(byte() & 1 ? qos_port_forget_flow(port, now, name) : qos_port_find_flow(port, name, flow, &promise)); break;
    case 12: works(qos_port_report(port, buffer, byte(), &length)), works(qos_port_promise(port, *flow, &promise)); break;
    case 13: share.rate = amount(100000), share.buffer = amount(2000), share.packets = amount(4) & 0xffff;
        works(name ? qos_port_reserve_transit(port, &share, flow) : qos_port_release_transit(port, now, &share, amount(1000000))); break;
    case 14: now += amount(200000), *flow ^= name ? 0 : amount(1); break;
    case 15: name ? use_a_frame(port) : (void)works(qos_port_drain(port)); break;
    case 16: change_a_path(ports, channel); break;
    case 17: case 18: case 19: enqueue(port); break;
    default: dequeue(port);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static qos_registry *registry;
    qos_port *ports[2] = {NULL, NULL};
    qos_channel *channel = NULL;
    CHECK(registry || qos_registry_new(&registry) == QOS_OK);
    input = data, input_end = data + size, entered = returned = now = 0;
    memset(flows, 0, sizeof flows);
    for (size_t at = 0; at < 2; at++) {
        qos_port_options options = {.size = sizeof options, .on_drop = comes_back, .discipline = PICK(disciplines)};
        options.admission = PICK(tests), options.best_effort = byte() > 200 ? "fq-codel" : NULL;
        options.rate = 1000000 + amount(5000000), options.buffer = 8000 + (amount(8000) & 0xfffff);
        options.lateness_ns = amount(100000), options.overhead = amount(2), options.pacing = byte() & 1;
        if (works(qos_port_new(registry, &options, &ports[at]))) works(qos_port_carry_labels(ports[at], read_label, write_label, NULL));
    }
    while (input < input_end && entered + BURST < MOST_PACKETS) call(ports, &channel);
    qos_channel_free(channel);
    CHECK(qos_port_free(ports[0]) == QOS_OK && qos_port_free(ports[1]) == QOS_OK && returned == entered);
    return 0;
}
