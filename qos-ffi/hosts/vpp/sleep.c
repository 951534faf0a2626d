// Letting an owner sleep while its ports have nothing due.
//
// VPP sleeps only when no input node polls, so `qos-sched-send` turns itself off. VPP looks at its
// files seldom while it is busy, so they only end a sleep. What turns the node on again is
// `qos-sched-wake`: a pre-input node, which runs in every loop and keeps no thread awake.
#include "qos_sched.h"

#include <sys/timerfd.h>
#include <vlib/file.h>

enum {
    // A thread wakes this long before a packet is due, to allow for the kernel.
    WAKE_EARLY_NS = 200000,
    // It sleeps only if it has had no packet for this long, and would sleep at least as long.
    SHORTEST_REST_NS = 100000,
};

static void set_polling(vlib_main_t *vm, bool is_polling) {
    vlib_node_state_t state = is_polling ? VLIB_NODE_STATE_POLLING : VLIB_NODE_STATE_DISABLED;
    if (vlib_node_get_state(vm, qos_sched_send_node.index) != state) {
        vlib_node_set_state(vm, qos_sched_send_node.index, state);
    }
}

void qos_sched_wake(vlib_main_t *vm, u32 thread_index) {
    qos_sched_wakefulness_t before = __atomic_exchange_n(&qos_sched_main.threads[thread_index].wakefulness, QOS_SCHED_CALLED, __ATOMIC_ACQ_REL);
    if (thread_index == vm->thread_index) {
        set_polling(vm, true);
    } else if (before == QOS_SCHED_ASLEEP) {
        // VPP's own `vlib_thread_wakeup` can miss a thread that is just falling asleep.
        u64 one = 1;
        __clib_unused ssize_t written = write(vlib_get_main_by_index(thread_index)->wakeup_fd, &one, sizeof one);
    }
}

void qos_sched_begin_turn(qos_sched_thread_t *thread, u64 now) {
    if (__atomic_load_n(&thread->wakefulness, __ATOMIC_RELAXED) != QOS_SCHED_AWAKE) {
        __atomic_exchange_n(&thread->wakefulness, QOS_SCHED_AWAKE, __ATOMIC_ACQ_REL);
        thread->called_at = now;
    }
}

void qos_sched_end_turn(vlib_main_t *vm, qos_sched_thread_t *thread, u64 now, u64 due) {
    qos_sched_wakefulness_t awake = QOS_SCHED_AWAKE;
    if (now < thread->called_at + SHORTEST_REST_NS || due < now + SHORTEST_REST_NS + WAKE_EARLY_NS ||
        !__atomic_compare_exchange_n(&thread->wakefulness, &awake, QOS_SCHED_ASLEEP, false, __ATOMIC_ACQ_REL, __ATOMIC_RELAXED)) {
        return;
    }
    thread->wakes_at = due == QOS_NEVER ? QOS_NEVER : due - WAKE_EARLY_NS;
    struct itimerspec alarm = {.it_value = {thread->wakes_at / 1000000000, thread->wakes_at % 1000000000}};
    set_polling(vm, due != QOS_NEVER && timerfd_settime(thread->timer, TFD_TIMER_ABSTIME, &alarm, NULL) != 0);
}

static uword wake_if_needed(vlib_main_t *vm, vlib_node_runtime_t *node __clib_unused, vlib_frame_t *frame __clib_unused) {
    qos_sched_thread_t *thread = &qos_sched_main.threads[vm->thread_index];
    if (__atomic_load_n(&thread->wakefulness, __ATOMIC_RELAXED) != QOS_SCHED_ASLEEP ||
        (thread->wakes_at != QOS_NEVER && thread->wakes_at <= qos_sched_now())) {
        set_polling(vm, true);
    }
    return 0;
}

VLIB_REGISTER_NODE(wake_node, static) = {
    .name = "qos-sched-wake",
    .function = wake_if_needed,
    .type = VLIB_NODE_TYPE_PRE_INPUT,
    .state = VLIB_NODE_STATE_DISABLED,
};

static clib_error_t *clear_timer(clib_file_t *file) {
    u64 expirations;
    __clib_unused ssize_t length = read(file->file_descriptor, &expirations, sizeof expirations);
    return NULL;
}

clib_error_t *qos_sched_prepare_thread(u32 thread_index) {
    vec_validate_aligned(qos_sched_main.threads, vlib_get_n_threads() - 1, CLIB_CACHE_LINE_BYTES);
    vlib_main_t *owner = vlib_get_main_by_index(thread_index);
    if (vlib_node_get_state(owner, wake_node.index) == VLIB_NODE_STATE_POLLING) {
        return NULL;
    }
    int timer = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
    if (timer < 0) {
        return clib_error_return_unix(NULL, "a timer for thread %u", thread_index);
    }
    qos_sched_main.threads[thread_index].timer = timer;
    clib_file_add(&file_main, &(clib_file_t){.file_descriptor = timer,
                                             .read_function = clear_timer,
                                             .polling_thread_index = thread_index,
                                             .description = format(NULL, "qos-sched timer of thread %u", thread_index)});
    vlib_node_set_state(owner, wake_node.index, VLIB_NODE_STATE_POLLING);
    return NULL;
}
