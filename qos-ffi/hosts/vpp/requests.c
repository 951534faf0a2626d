// Having a port's owner do the main thread's work. The main thread often shares its core with other
// programs, and would stop the port if one of them came while it had the lock.
#include "control.h"

// An owner that has not come by then is stuck, and cannot be made any later.
enum { PATIENCE_NS = 20000000 };

// The shortest time for which VPP suspends a process.
static const f64 PAUSE_SECONDS = 1e-5;

typedef struct qos_sched_request {
    qos_sched_work_t work;
    void *context;
    qos_result result;
    bool is_done;
    // The library keeps an error's cause for each thread.
    char cause[2048];
} request_t;

void qos_sched_serve_request(qos_sched_port_t *port) {
    request_t *request = __atomic_exchange_n(&port->request, NULL, __ATOMIC_ACQUIRE);
    if (!request) {
        return;
    }
    qos_sched_lock(port);
    u64 now = qos_sched_now();
    request->result = request->work(port, now, request->context);
    u64 took = qos_sched_now() - now;
    port->figures.longest_command_ns = clib_max(port->figures.longest_command_ns, took);
    qos_sched_unlock(port);
    if (request->result < 0 && qos_last_error()) {
        snprintf(request->cause, sizeof request->cause, "%s", qos_last_error());
    }
    __atomic_store_n(&request->is_done, true, __ATOMIC_RELEASE);
}

static bool are_workers_stopped(void) {
    return vlib_num_workers() && vlib_worker_thread_barrier_held();
}

clib_error_t *qos_sched_run(qos_sched_port_t *port, qos_sched_work_t work, void *context) {
    vlib_main_t *vm = vlib_get_main();
    request_t request = {.work = work, .context = context};
    u64 own_turn_at = port->owner == vm->thread_index || are_workers_stopped() ? 0 : qos_sched_now() + PATIENCE_NS;
    __atomic_store_n(&port->request, &request, __ATOMIC_RELEASE);
    qos_sched_wake(vm, port->owner);
    while (!__atomic_load_n(&request.is_done, __ATOMIC_ACQUIRE)) {
        if (qos_sched_now() >= own_turn_at) {
            qos_sched_serve_request(port);
            qos_sched_wake(vm, port->owner);
        }
        CLIB_PAUSE();
    }
    return qos_sched_error_of(request.result, request.cause);
}

// VPP suspends with a `setjmp` that the compiler does not know of. GCC has been seen to lose a caller's
// variables over that, so this function has none.
__clib_noinline void qos_sched_suspend(f64 seconds) {
    vlib_process_suspend(vlib_get_main(), seconds);
}

clib_error_t *qos_sched_pause(qos_sched_port_t *port) {
    vlib_main_t *vm = vlib_get_main();
    u32 sw_if_index = port->sw_if_index;
    u64 serial = port->serial;
    if (vlib_in_process_context(vm) && !are_workers_stopped()) {
        qos_sched_suspend(PAUSE_SECONDS);
    }
    port = qos_sched_port_of(sw_if_index);
    return port && port->serial == serial ? NULL : qos_sched_error(NO_SUCH_ENTRY, "the port has been removed meanwhile");
}

clib_error_t *qos_sched_error_of(qos_result result, const char *cause) {
    if (result >= 0) {
        return NULL;
    }
    if (strstr(cause, "`memory_budget`")) {
        return qos_sched_error(LIMIT_EXCEEDED, "%s. No port's budget is above `qos-sched { port-memory %U }' of VPP's startup file", cause,
                               format_memory_size, qos_sched_main.port_memory);
    }
    return result == QOS_ERROR_REFUSED ? qos_sched_error(LIMIT_EXCEEDED, "%s", cause) : qos_sched_error(INVALID_VALUE, "%s", cause);
}
