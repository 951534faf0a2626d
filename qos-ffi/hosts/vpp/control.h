// What the commands, the binary API and the statistics share. All of it runs on the main thread, and
// stops the workers only to put a port on its interface or to take it off.
//
// An error's `code` is the binary API's `retval`.
#ifndef QOS_SCHED_CONTROL_H
#define QOS_SCHED_CONTROL_H

#include "qos_sched.h"

#define qos_sched_error(code, ...) clib_error_return_code(NULL, VNET_API_ERROR_##code, CLIB_ERROR_NO_RATE_LIMIT, __VA_ARGS__)

// memory.c

void qos_sched_make_heap(void);

// ports.c

typedef struct {
    // One of these two is NULL. `name` chooses among a scenario's ports, and may be NULL.
    const char *keys, *scenario_file, *name;
    // ~0 and 0 stand for the defaults.
    u32 owner, max_buffers;
    bool is_ingress, is_egress, never_sleeps;
} qos_sched_settings_t;

clib_error_t *qos_sched_add_port(u32 sw_if_index, qos_sched_settings_t settings);
void qos_sched_remove_port(qos_sched_port_t *port);
clib_error_t *qos_sched_find_port(u32 sw_if_index, qos_sched_port_t **port);

// requests.c

typedef qos_result (*qos_sched_work_t)(qos_sched_port_t *port, u64 now, void *context);

// Has a port's owner do some short work between two bursts, and waits for that.
clib_error_t *qos_sched_run(qos_sched_port_t *port, qos_sched_work_t work, void *context);
void qos_sched_suspend(f64 seconds);
// Lets the main thread do other things, which may remove the port. After an error it must not be used.
clib_error_t *qos_sched_pause(qos_sched_port_t *port);
// NULL unless the result is an error.
clib_error_t *qos_sched_error_of(qos_result result, const char *cause);

// changes.c

typedef qos_result (*qos_sched_change_t)(qos_port *port, uint64_t now, qos_text text);

// Makes a change such as `qos_port_define_class`.
clib_error_t *qos_sched_change(qos_sched_port_t *port, qos_sched_change_t change, const char *text);
qos_result qos_sched_set_discipline(qos_port *port, uint64_t now, qos_text discipline);
// The promise's delay includes any hand-off.
clib_error_t *qos_sched_set_flow(qos_sched_port_t *port, const char *keys, qos_promise *promise);
// Unless `withdrawn` is NULL, promises that no longer fit are withdrawn, and that vector gets their flows.
clib_error_t *qos_sched_set_rate(qos_sched_port_t *port, u64 rate, qos_flow **withdrawn);

// listing.c

typedef struct {
    qos_counters counters;
    qos_port_info info;
    qos_sched_figures_t figures;
} qos_sched_state_t;

typedef clib_error_t *(*qos_sched_visit_t)(const qos_entry *entry, void *context);

clib_error_t *qos_sched_read_state(qos_sched_port_t *port, qos_sched_state_t *state);
// Visits what `qos_listing_new` would list, with pauses. After an error the port must not be used.
clib_error_t *qos_sched_list(qos_sched_port_t *port, u32 what, const char *name, qos_sched_visit_t visit, void *context);

// bindings.c

typedef clib_error_t *(*qos_sched_visit_binding_t)(u32 sw_if_index, const qos_sched_binding_t *binding, bool is_gone, void *context);

// Replaces an interface's binding for the same bits. Without a name, it only removes that.
clib_error_t *qos_sched_bind(u32 sw_if_index, qos_sched_binding_t binding);
// As `qos_sched_list`.
clib_error_t *qos_sched_list_bindings(qos_sched_port_t *port, qos_sched_visit_binding_t visit, void *context);
// This is for a port that nothing else is using.
void qos_sched_clear_bindings(qos_sched_port_t *port, u32 sw_if_index);

// stats.c

void qos_sched_free_stats(qos_sched_port_t *port);
// Whether some counters found no room in the stats segment.
bool qos_sched_stats_are_short(qos_sched_port_t *port);

// Whether a heap has a free block of this size. VPP ends the program if one of its vectors finds none.
static inline bool qos_sched_has_room(void *heap, uword size) {
    void *block = clib_mem_heap_alloc_or_null(heap, size);
    if (block) {
        clib_mem_heap_free(heap, block);
    }
    return block;
}

#endif
