// Choosing a packet's class or flow by its TX sub-interface and its QoS bits.
#include "control.h"

// The table never moves, since copying it would stop the port. Only the pages in use take memory.
enum { MOST_INTERFACES = 1 << 22 };

// A listing pauses after this many bindings, or this many interfaces.
enum { BINDINGS_AT_ONCE = 8, INTERFACES_AT_ONCE = 4096 };

static bool have_same_bits(qos_sched_binding_t *one, qos_sched_binding_t *other) {
    return one->has_bits == other->has_bits &&
           (!one->has_bits || (one->lowest_bits == other->lowest_bits && one->highest_bits == other->highest_bits));
}

typedef struct {
    u32 sw_if_index;
    qos_sched_binding_t *asked, *added, *removed;
} change_t;

static qos_result rebind(qos_sched_port_t *port, u64 now __clib_unused, void *context) {
    change_t *change = context;
    qos_sched_bindings_t *bindings = &port->bindings[change->sw_if_index];
    for (qos_sched_binding_t **link = &bindings->all; *link; link = &(*link)->next) {
        if (have_same_bits(*link, change->asked)) {
            change->removed = *link;
            *link = change->removed->next;
            break;
        }
    }
    if (change->added) {
        change->added->next = bindings->all;
        bindings->all = change->added;
    }
    *bindings = (qos_sched_bindings_t){.all = bindings->all};
    for (qos_sched_binding_t *binding = bindings->all; binding; binding = binding->next) {
        bindings->has_bits |= binding->has_bits;
        bindings->flow = binding->has_bits ? bindings->flow : binding->flow;
    }
    port->bound_interfaces = clib_max(port->bound_interfaces, change->sw_if_index + 1);
    return QOS_OK;
}

static qos_result find_target(qos_sched_port_t *port, u64 now __clib_unused, void *context) {
    qos_sched_binding_t *binding = context;
    if (binding->is_class) {
        return qos_port_best_effort_of(port->port, binding->name, &binding->flow);
    }
    // This tells of a misspelt name or a refusal, but would also give a class's best effort.
    qos_flow any;
    qos_listing *listing = NULL;
    qos_entry entry = {.size = sizeof entry};
    qos_result result = qos_port_find_flow(port->port, binding->name, &any, NULL);
    result = result ?: qos_listing_new(QOS_LIST_FLOWS, binding->name, &listing);
    result = result ?: qos_port_list_next(port->port, listing, &entry);
    qos_listing_free(listing);
    binding->flow = entry.flow;
    return result;
}

static clib_error_t *make_binding(qos_sched_port_t *port, qos_sched_binding_t asked, qos_sched_binding_t **made) {
    clib_error_t *error = qos_sched_run(port, find_target, &asked);
    if (error || asked.flow == QOS_BEST_EFFORT) {
        return error ?: qos_sched_error(INVALID_VALUE, "that is no flow with a reservation of its own; bind a class");
    }
    size_t name_size = strlen(asked.name) + 1;
    if (!(*made = malloc(sizeof asked + name_size))) {
        return qos_sched_error(LIMIT_EXCEEDED, "there is no memory for another binding");
    }
    asked.name = memcpy(*made + 1, asked.name, name_size);
    **made = asked;
    return NULL;
}

clib_error_t *qos_sched_bind(u32 sw_if_index, qos_sched_binding_t binding) {
    change_t change = {.sw_if_index = sw_if_index, .asked = &binding};
    qos_sched_port_t *port;
    clib_error_t *error = qos_sched_find_port(qos_sched_hardware_of(sw_if_index), &port);
    if (error) {
        return error;
    }
    if (binding.has_bits && binding.lowest_bits > binding.highest_bits) {
        return qos_sched_error(INVALID_VALUE, "the lowest QoS bits, %u, are above the highest, %u", binding.lowest_bits, binding.highest_bits);
    }
    if (sw_if_index >= MOST_INTERFACES) {
        return qos_sched_error(LIMIT_EXCEEDED, "only the first %u interfaces can be bound", MOST_INTERFACES);
    }
    // No other thread reads this before `bound_interfaces` is set.
    if (!port->bindings && !(port->bindings = calloc(MOST_INTERFACES, sizeof *port->bindings))) {
        return qos_sched_error(LIMIT_EXCEEDED, "there is no memory for bindings");
    }
    error = binding.name ? make_binding(port, binding, &change.added) : NULL;
    error = error ?: qos_sched_run(port, rebind, &change);
    error = error ?: binding.name || change.removed ? NULL : qos_sched_error(NO_SUCH_ENTRY, "it has no such binding");
    free(change.removed);
    return error;
}

static qos_result check_target(qos_sched_port_t *port, u64 now __clib_unused, void *context) {
    qos_counters counters = {.size = sizeof counters};
    qos_flow *flow = context;
    *flow = qos_port_flow_counters(port->port, *flow, &counters) == QOS_OK ? *flow : QOS_BEST_EFFORT;
    return QOS_OK;
}

// Only the main thread has bindings changed, so it can read them without the lock.
clib_error_t *qos_sched_list_bindings(qos_sched_port_t *port, qos_sched_visit_binding_t visit, void *context) {
    clib_error_t *error = NULL;
    for (u32 sw_if_index = 0, visited = 0; !error && sw_if_index < port->bound_interfaces; sw_if_index++) {
        for (qos_sched_binding_t *binding = port->bindings[sw_if_index].all; !error && binding; binding = binding->next, visited++) {
            qos_flow flow = binding->flow;
            error = qos_sched_run(port, check_target, &flow) ?: visit(sw_if_index, binding, flow == QOS_BEST_EFFORT, context);
        }
        if (!error && (visited >= BINDINGS_AT_ONCE || (sw_if_index + 1) % INTERFACES_AT_ONCE == 0)) {
            visited = 0;
            error = qos_sched_pause(port);
        }
    }
    return error;
}

void qos_sched_clear_bindings(qos_sched_port_t *port, u32 sw_if_index) {
    if (sw_if_index >= port->bound_interfaces || !port->bindings[sw_if_index].all) {
        return;
    }
    for (qos_sched_binding_t *binding = port->bindings[sw_if_index].all, *next; binding; binding = next) {
        next = binding->next;
        free(binding);
    }
    port->bindings[sw_if_index] = (qos_sched_bindings_t){0};
}
