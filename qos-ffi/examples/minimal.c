// cc minimal.c $(pkg-config --cflags --libs qos)
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include <qos.h>

static void check(qos_result result) {
    if (result < 0) {
        fprintf(stderr, "%s\n", qos_last_error());
        exit(1);
    }
}

static void on_drop(void *context, const qos_packet *packet) {
    fprintf(context, "packet %" PRIu64 ": %s\n", packet->handle, qos_drop_reason_name(packet->reason));
}

int main(void) {
    qos_registry *registry;
    qos_port *port;
    qos_port_options options = {.size = sizeof options, .on_drop = on_drop, .context = stdout,
                                .discipline = "token-bucket+sp", .rate = 10000000};
    check(qos_registry_new(&registry));
    check(qos_port_new(registry, &options, &port));
    qos_registry_free(registry);

    qos_flow call;
    qos_flow_spec spec = {.size = sizeof spec, .rate = 80000, .burst = 200, .hop_delay_ns = 2000000};
    qos_promise promise = {.size = sizeof promise};
    check(qos_port_add_promised_flow(port, 0, &spec, &call, &promise));
    printf("promised %" PRIu64 " ns\n", promise.delay_ns);

    qos_packet packets[] = {{.handle = 1, .flow = QOS_BEST_EFFORT, .length = 1500},
                            {.handle = 2, .flow = call, .length = 200},
                            {.handle = 3, .flow = call, .length = 200}};
    check(qos_port_enqueue_burst(port, 0, packets, 3));

    uint64_t now;
    while (check(qos_port_next_wakeup(port, &now)), now != QOS_NEVER) {
        qos_packet sent;
        if (qos_port_dequeue(port, now, &sent) == QOS_OK) {
            printf("packet %" PRIu64 " leaves at %" PRIu64 " ns\n", sent.handle, now);
        }
    }
    check(qos_port_free(port));
    return 0;
}
