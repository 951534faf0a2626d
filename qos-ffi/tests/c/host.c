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

int main(void) {
    a_host_on_real_time_needs_a_lateness();
    finishing_marks_and_strips();
    keys_tell_their_name();
    return 0;
}
