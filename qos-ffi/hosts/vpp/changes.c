// Changes to a running port.
#include "control.h"

typedef struct {
    qos_sched_change_t change;
    const char *text;
} change_t;

static qos_result make_change(qos_sched_port_t *port, u64 now, void *context) {
    change_t *asked = context;
    return asked->change(port->port, now, asked->text);
}

clib_error_t *qos_sched_change(qos_sched_port_t *port, qos_sched_change_t change, const char *text) {
    return qos_sched_run(port, make_change, &(change_t){change, text});
}

qos_result qos_sched_set_discipline(qos_port *port, uint64_t now, qos_text discipline) {
    return qos_port_reconfigure(port, now, discipline, NULL);
}

typedef struct {
    const char *keys;
    qos_promise *promise;
} flow_t;

static qos_result define_flow(qos_sched_port_t *port, u64 now, void *context) {
    flow_t *asked = context;
    return qos_port_define_flow(port->port, now, asked->keys, asked->promise);
}

clib_error_t *qos_sched_set_flow(qos_sched_port_t *port, const char *keys, qos_promise *promise) {
    *promise = (qos_promise){.size = sizeof *promise};
    clib_error_t *error = qos_sched_run(port, define_flow, &(flow_t){keys, promise});
    promise->delay_ns += port->arrival_jitter_ns;
    return error;
}

typedef struct {
    u64 rate;
    qos_flow **withdrawn;
} rate_t;

static void note_withdrawn(void *context, qos_flow flow) {
    vec_add1(*(qos_flow **)context, flow);
}

static qos_result change_rate(qos_sched_port_t *port, u64 now, void *context) {
    rate_t *asked = context;
    return qos_port_set_rate(port->port, now, asked->rate, asked->withdrawn ? note_withdrawn : NULL, asked->withdrawn);
}

clib_error_t *qos_sched_set_rate(qos_sched_port_t *port, u64 rate, qos_flow **withdrawn) {
    return qos_sched_run(port, change_rate, &(rate_t){rate, withdrawn});
}
