// A packet's way into a port, from its owner or through a ring. Both nodes are built with this.
#ifndef QOS_SCHED_INTAKE_H
#define QOS_SCHED_INTAKE_H

#include "qos_sched.h"

enum { NEXT_DROP, NEXT_OUTPUT, NEXTS };
enum { ERROR_NO_BUFFERS, ERROR_FAILED, ERROR_DOWN, ENQUEUE_ERRORS };

// How many packets ahead a buffer's header is fetched.
enum { PREFETCH_AHEAD = 8 };

typedef struct {
    u64 flow;
    u32 sw_if_index, owner;
} trace_t;

format_function_t qos_sched_format_trace;

static inline void add_trace(vlib_main_t *vm, vlib_node_runtime_t *node, vlib_buffer_t *buffer, qos_sched_port_t *port, qos_flow flow) {
    if (PREDICT_FALSE(buffer->flags & VLIB_BUFFER_IS_TRACED)) {
        // Without the flag, nodes after this one would not trace.
        node->flags |= VLIB_NODE_FLAG_TRACE;
        *(trace_t *)vlib_add_trace(vm, node, buffer, sizeof(trace_t)) = (trace_t){flow, port->sw_if_index, port->owner};
    }
}

static inline u32 length_of_chain(vlib_main_t *vm, vlib_buffer_t *buffer) {
    u32 count = 1;
    for (; PREDICT_FALSE(buffer->flags & VLIB_BUFFER_NEXT_PRESENT); count++) {
        buffer = vlib_get_buffer(vm, buffer->next_buffer);
    }
    return count;
}

static inline qos_known known_by_metadata(qos_sched_port_t *port, vlib_buffer_t *buffer) {
    u32 sw_if_index = vnet_buffer(buffer)->sw_if_index[VLIB_TX];
    if (sw_if_index >= port->bound_interfaces) {
        return (qos_known){0};
    }
    qos_sched_bindings_t *bindings = &port->bindings[sw_if_index];
    if (bindings->has_bits && buffer->flags & VNET_BUFFER_F_QOS_DATA_VALID) {
        u8 bits = vnet_buffer2(buffer)->qos.bits;
        for (qos_sched_binding_t *binding = bindings->all; binding; binding = binding->next) {
            if (binding->has_bits && binding->lowest_bits <= bits && bits <= binding->highest_bits) {
                return (qos_known){binding->flow, bindings->flow};
            }
        }
    }
    return (qos_known){bindings->flow, QOS_BEST_EFFORT};
}

static inline void classify(qos_sched_port_t *port, vlib_buffer_t **buffers, qos_frame *frames, qos_packet *packets, u32 count) {
    qos_known known[VLIB_FRAME_SIZE];
    bool knows_any = false;
    for (u32 at = 0; port->bound_interfaces && at < count; at++) {
        known[at] = known_by_metadata(port, buffers[at]);
        knows_any |= known[at].flow != QOS_BEST_EFFORT;
    }
    if (knows_any) {
        qos_port_classify_known(port->port, port->link, frames, known, port->is_ingress, packets, count);
    } else {
        qos_port_classify_burst(port->port, port->link, frames, port->is_ingress, packets, count);
    }
}

// Gives a port up to a frame of packets, and returns how many buffers they have. It needs the lock.
static inline u32 admit(vlib_main_t *vm, vlib_node_runtime_t *node, qos_sched_port_t *port, u32 *indices, u32 count, u64 now) {
    vlib_buffer_t *buffers[VLIB_FRAME_SIZE];
    qos_packet packets[VLIB_FRAME_SIZE];
    qos_frame frames[VLIB_FRAME_SIZE];
    u32 all_buffers = 0, all_flags = 0;
    vlib_get_buffers(vm, indices, buffers, count);
    for (u32 at = 0; at < count; at++) {
        vlib_prefetch_buffer_header(buffers[clib_min(at + PREFETCH_AHEAD, count - 1)], LOAD);
        vlib_buffer_t *buffer = buffers[at];
        u32 chain = length_of_chain(vm, buffer);
        frames[at] = (qos_frame){vlib_buffer_get_current(buffer), buffer->current_length};
        packets[at] = (qos_packet){.handle = qos_sched_handle(indices[at], chain), .length = vlib_buffer_length_in_chain(vm, buffer)};
        all_buffers += chain;
        all_flags |= buffer->flags;
    }
    classify(port, buffers, frames, packets, count);
    for (u32 at = 0; all_flags & VLIB_BUFFER_IS_TRACED && at < count; at++) {
        add_trace(vm, node, buffers[at], port, packets[at].flow);
    }
    port->figures.buffers += all_buffers;
    // A port that has failed gives the packets to its on_drop.
    if (qos_port_enqueue_burst(port->port, now, packets, count) < 0) {
        vlib_node_increment_counter(vm, qos_sched_enqueue_node.index, ERROR_FAILED, count);
    }
    // The port counts packets, and chains can make the buffers more.
    while (port->figures.buffers > port->max_buffers && qos_port_push_out(port->port, now) == QOS_OK) {
    }
    return all_buffers;
}

static inline u32 waiting_in(qos_sched_ring_t *ring) {
    return __atomic_load_n(&ring->added, __ATOMIC_ACQUIRE) - __atomic_load_n(&ring->taken, __ATOMIC_RELAXED);
}

// Moves up to a frame of packets from a ring into its port, and returns how many.
static inline u32 take_from_ring(vlib_main_t *vm, vlib_node_runtime_t *node, qos_sched_port_t *port, qos_sched_ring_t *ring) {
    qos_sched_lock(port);
    u32 first = ring->taken % QOS_SCHED_RING_SIZE;
    u32 count = clib_min(waiting_in(ring), (u32)clib_min((u32)VLIB_FRAME_SIZE, QOS_SCHED_RING_SIZE - first));
    if (count) {
        u64 now = qos_sched_now();
        u64 wait = now - ring->times[first];
        port->figures.late_handoffs += wait > port->arrival_jitter_ns;
        port->figures.longest_handoff_ns = clib_max(port->figures.longest_handoff_ns, wait);
        u32 buffers = admit(vm, node, port, ring->indices + first, count, now);
        __atomic_store_n(&ring->taken, ring->taken + count, __ATOMIC_RELAXED);
        __atomic_store_n(&ring->taken_buffers, ring->taken_buffers + buffers, __ATOMIC_RELEASE);
    }
    qos_sched_unlock(port);
    return count;
}

#endif
