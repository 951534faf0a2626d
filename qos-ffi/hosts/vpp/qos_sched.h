// What all parts of the plugin share. `control.h` has what only the main thread uses.
//
// One thread owns each port. It sends the port's packets and runs its commands, and other threads
// hand it their packets through rings. The port's lock is contended only when a ring is full.
#ifndef QOS_SCHED_H
#define QOS_SCHED_H

#include <qos.h>
#include <time.h>
#include <vnet/vnet.h>

enum {
    // The buffers that one thread may have waiting for an owner. A power of two.
    QOS_SCHED_RING_SIZE = 4 * VLIB_FRAME_SIZE,
    // The dropped packets that may wait to go through `error-drop`. Any more are freed at once.
    QOS_SCHED_MOST_LOST = 2 * VLIB_FRAME_SIZE,
};

// The way from one other thread to a port's owner. Its counts wrap.
typedef struct {
    CLIB_CACHE_LINE_ALIGN_MARK(of_sender);
    u32 added, added_buffers;
    CLIB_CACHE_LINE_ALIGN_MARK(of_lock_holder);
    u32 taken, taken_buffers;
    CLIB_CACHE_LINE_ALIGN_MARK(shared);
    u32 indices[QOS_SCHED_RING_SIZE];
    u64 times[QOS_SCHED_RING_SIZE];
} qos_sched_ring_t;

// Sends an interface's packets, or those with some QoS bits, to a class or a flow.
typedef struct qos_sched_binding {
    struct qos_sched_binding *next;
    qos_flow flow;
    u8 lowest_bits, highest_bits;
    bool has_bits, is_class;
    char *name;
} qos_sched_binding_t;

typedef struct {
    // Newest first.
    qos_sched_binding_t *all;
    // The flow of the one that has no bits, and whether there are others.
    qos_flow flow;
    bool has_bits;
} qos_sched_bindings_t;

// What the plugin counts for a port, beside the library's counters.
typedef struct {
    u64 buffers, late_handoffs, longest_handoff_ns, longest_command_ns;
} qos_sched_figures_t;

typedef struct {
    // These change only while the workers are stopped.
    qos_port *port;
    // By thread, or NULL if there are no workers.
    qos_sched_ring_t *rings;
    u64 serial, lateness_ns, arrival_jitter_ns;
    u32 sw_if_index, link, owner, max_buffers;
    bool is_ingress, is_egress, may_sleep;
    // The main thread's own.
    struct qos_sched_stats *stats;

    CLIB_CACHE_LINE_ALIGN_MARK(of_lock);
    u32 next_ticket, served_ticket;
    struct qos_sched_request *request;

    // The lock guards the library's port, and these.
    qos_sched_figures_t figures;
    // By sw_if_index, for the first `bound_interfaces`.
    qos_sched_bindings_t *bindings;
    u32 bound_interfaces, lost_count;
    u32 lost[QOS_SCHED_MOST_LOST];
    u16 reasons[QOS_SCHED_MOST_LOST];
} qos_sched_port_t;

typedef enum { QOS_SCHED_AWAKE, QOS_SCHED_CALLED, QOS_SCHED_ASLEEP } qos_sched_wakefulness_t;

typedef struct {
    CLIB_CACHE_LINE_ALIGN_MARK(shared);
    qos_sched_wakefulness_t wakefulness;
    CLIB_CACHE_LINE_ALIGN_MARK(own);
    qos_sched_port_t **ports;
    u64 called_at, wakes_at;
    int timer;
} qos_sched_thread_t;

typedef struct {
    // By the sw_if_index of a hardware interface.
    qos_sched_port_t **by_interface;
    qos_sched_thread_t *threads;
    uword port_memory;
} qos_sched_main_t;

extern qos_sched_main_t qos_sched_main;
extern vlib_node_registration_t qos_sched_enqueue_node, qos_sched_send_node;

// VPP's own clock differs between threads, and its estimate of the cycle rate starts out rough.
static inline u64 qos_sched_now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000ull + time.tv_nsec;
}

static inline qos_sched_port_t *qos_sched_port_of(u32 sw_if_index) {
    return sw_if_index < vec_len(qos_sched_main.by_interface) ? qos_sched_main.by_interface[sw_if_index] : NULL;
}

static inline u32 qos_sched_hardware_of(u32 sw_if_index) {
    return vnet_get_sup_sw_interface(vnet_get_main(), sw_if_index)->sw_if_index;
}

// Threads get the lock in the order in which they ask, so that a flood cannot starve the owner.
static inline void qos_sched_lock(qos_sched_port_t *port) {
    u32 ticket = __atomic_fetch_add(&port->next_ticket, 1, __ATOMIC_RELAXED);
    while (__atomic_load_n(&port->served_ticket, __ATOMIC_ACQUIRE) != ticket) {
        CLIB_PAUSE();
    }
}

static inline void qos_sched_unlock(qos_sched_port_t *port) {
    __atomic_store_n(&port->served_ticket, port->served_ticket + 1, __ATOMIC_RELEASE);
}

// A packet's handle has its first buffer's index, and above that the number of its buffers.
static inline u64 qos_sched_handle(u32 index, u32 buffers) {
    return (u64)buffers << 32 | index;
}

static inline u32 qos_sched_buffers_in(u64 handle) {
    return handle >> 32;
}

// sleep.c

// Readies a thread for its first port, while the workers are stopped.
clib_error_t *qos_sched_prepare_thread(u32 thread_index);
// Says that a port of this thread may have more to do. Any thread may call it.
void qos_sched_wake(vlib_main_t *vm, u32 thread_index);
// An owner calls these before and after it serves its ports. `due` is when they next need it.
void qos_sched_begin_turn(qos_sched_thread_t *thread, u64 now);
void qos_sched_end_turn(vlib_main_t *vm, qos_sched_thread_t *thread, u64 now, u64 due);

// requests.c

// Runs the main thread's request, unless it has been taken back.
void qos_sched_serve_request(qos_sched_port_t *port);

// gso.c

// Cuts a GSO packet into segments, and frees it. Gives this thread's vector of them, or NULL for
// lack of buffers.
u32 *qos_sched_segment(vlib_main_t *vm, u32 index);

#endif
