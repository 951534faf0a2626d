// The last feature on `interface-output`, which gives packets to their ports.
#include "intake.h"

static inline void admit_directly(vlib_main_t *vm, vlib_node_runtime_t *node, qos_sched_port_t *port, u32 *indices, u32 count) {
    qos_sched_lock(port);
    admit(vm, node, port, indices, count, qos_sched_now());
    qos_sched_unlock(port);
}

// Only the port knows which packets have promises, so a ring never drops any. When it is full, the
// sender does the owner's work, and the port decides who loses.
static inline void hand_off(vlib_main_t *vm, vlib_node_runtime_t *node, qos_sched_port_t *port, u32 *indices, u32 count) {
    qos_sched_ring_t *ring = &port->rings[vm->thread_index];
    u64 now = qos_sched_now();
    u32 buffers = 0;
    for (u32 at = 0; at < count; at++) {
        vlib_buffer_t *buffer = vlib_get_buffer(vm, indices[at]);
        buffers += length_of_chain(vm, buffer);
        add_trace(vm, node, buffer, port, QOS_NEVER);
    }
    while (ring->added_buffers + buffers - __atomic_load_n(&ring->taken_buffers, __ATOMIC_ACQUIRE) > QOS_SCHED_RING_SIZE) {
        if (!take_from_ring(vm, node, port, ring)) {
            admit_directly(vm, node, port, indices, count);
            return;
        }
    }
    for (u32 at = 0; at < count; at++) {
        ring->indices[(ring->added + at) % QOS_SCHED_RING_SIZE] = indices[at];
        ring->times[(ring->added + at) % QOS_SCHED_RING_SIZE] = now;
    }
    ring->added_buffers += buffers;
    __atomic_store_n(&ring->added, ring->added + count, __ATOMIC_RELEASE);
}

static void give(vlib_main_t *vm, vlib_node_runtime_t *node, qos_sched_port_t *port, u32 *indices, u32 count) {
    if (!port) {
        vlib_buffer_enqueue_to_single_next(vm, node, indices, NEXT_OUTPUT, count);
        return;
    }
    if (port->owner == vm->thread_index) {
        admit_directly(vm, node, port, indices, count);
    } else {
        hand_off(vm, node, port, indices, count);
    }
    qos_sched_wake(vm, port->owner);
}

static void give_in_segments(vlib_main_t *vm, vlib_node_runtime_t *node, qos_sched_port_t *port, u32 index) {
    u32 *segments = qos_sched_segment(vm, index);
    vlib_node_increment_counter(vm, node->node_index, ERROR_NO_BUFFERS, !segments);
    for (u32 at = 0; at < vec_len(segments); at += VLIB_FRAME_SIZE) {
        give(vm, node, port, segments + at, clib_min(vec_len(segments) - at, (u32)VLIB_FRAME_SIZE));
    }
}

static inline u32 interface_of(vlib_buffer_t *buffer) {
    return vnet_buffer(buffer)->sw_if_index[VLIB_TX];
}

VLIB_NODE_FN(qos_sched_enqueue_node)(vlib_main_t *vm, vlib_node_runtime_t *node, vlib_frame_t *frame) {
    vlib_buffer_t *buffers[VLIB_FRAME_SIZE];
    u32 *indices = vlib_frame_vector_args(frame);
    u32 count = frame->n_vectors;
    vlib_get_buffers(vm, indices, buffers, count);
    for (u32 start = 0, end; start < count; start = end) {
        u32 hardware = qos_sched_hardware_of(interface_of(buffers[start]));
        end = start + 1;
        if (PREDICT_FALSE(buffers[start]->flags & VNET_BUFFER_F_GSO) && qos_sched_port_of(hardware)) {
            give_in_segments(vm, node, qos_sched_port_of(hardware), indices[start]);
            continue;
        }
        // The sub-interfaces of one port go in one burst.
        while (end < count && !(buffers[end]->flags & VNET_BUFFER_F_GSO) &&
               (interface_of(buffers[end]) == hardware || qos_sched_hardware_of(interface_of(buffers[end])) == hardware)) {
            end++;
        }
        give(vm, node, qos_sched_port_of(hardware), indices + start, end - start);
    }
    return count;
}

#ifndef CLIB_MARCH_VARIANT
u8 *qos_sched_format_trace(u8 *text, va_list *arguments) {
    va_arg(*arguments, vlib_main_t *);
    va_arg(*arguments, vlib_node_t *);
    trace_t *trace = va_arg(*arguments, trace_t *);
    text = format(text, "%U, owned by thread %u", format_vnet_sw_if_index_name, vnet_get_main(), trace->sw_if_index, trace->owner);
    return trace->flow == QOS_NEVER ? text : trace->flow == QOS_BEST_EFFORT ? format(text, ", best effort") : format(text, ", flow %llx", trace->flow);
}

static char *errors[] = {[ERROR_NO_BUFFERS] = "no buffers for a GSO packet's segments", [ERROR_FAILED] = "the port has failed",
                         [ERROR_DOWN] = "the interface is down or gone"};

VLIB_REGISTER_NODE(qos_sched_enqueue_node) = {
    .name = "qos-sched-enqueue",
    .vector_size = sizeof(u32),
    .format_trace = qos_sched_format_trace,
    .n_errors = ENQUEUE_ERRORS,
    .error_strings = errors,
    .n_next_nodes = NEXTS,
    .next_nodes = {[NEXT_DROP] = "error-drop", [NEXT_OUTPUT] = "interface-output-arc-end"},
};
#endif
