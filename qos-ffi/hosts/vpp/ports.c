// A port's life. It is built and freed while the workers run, since a large one takes seconds.
#include "control.h"

#include <sys/stat.h>
#include <vnet/ethernet/ethernet.h>
#include <vnet/feature/feature.h>

enum {
    // A quarter of VPP's default pool.
    DEFAULT_MAX_BUFFERS = 4096,
    // An owner that other threads must wake sleeps only if its port allows this long for that.
    WAKING_NS = 100000,
};

static qos_sched_port_t **detached;

static void free_buffer(u32 index, u16 reason) {
    vlib_node_increment_counter(vlib_get_main(), qos_sched_send_node.index, reason, 1);
    vlib_buffer_free_one(vlib_get_main(), index);
}

static void on_drop(void *context, const qos_packet *packet) {
    qos_sched_port_t *port = context;
    port->figures.buffers -= qos_sched_buffers_in(packet->handle);
    if (port->lost_count == QOS_SCHED_MOST_LOST) {
        free_buffer(packet->handle, packet->reason);
        return;
    }
    port->lost[port->lost_count] = packet->handle;
    port->reasons[port->lost_count++] = packet->reason;
}

static uint8_t *frame_of(void *context __clib_unused, uint64_t handle) {
    return vlib_buffer_get_current(vlib_get_buffer(vlib_get_main(), handle));
}

static void free_port(qos_sched_port_t *port) {
    qos_port_free(port->port);
    for (u32 at = 0; at < port->lost_count; at++) {
        free_buffer(port->lost[at], port->reasons[at]);
    }
    for (u32 thread = 0; port->rings && thread < vlib_get_n_threads(); thread++) {
        for (qos_sched_ring_t *ring = &port->rings[thread]; ring->taken != ring->added; ring->taken++) {
            free_buffer(ring->indices[ring->taken % QOS_SCHED_RING_SIZE], QOS_DROP_DRAINED);
        }
    }
    for (u32 sw_if_index = 0; sw_if_index < port->bound_interfaces; sw_if_index++) {
        qos_sched_clear_bindings(port, sw_if_index);
    }
    qos_sched_free_stats(port);
    free(port->bindings);
    free(port->rings);
    free(port);
}

static void free_detached(void) {
    while (vec_len(detached)) {
        free_port(vec_pop(detached));
    }
}

static void *allocate_lines(size_t size) {
    void *block;
    return posix_memalign(&block, CLIB_CACHE_LINE_BYTES, size) ? NULL : memset(block, 0, size);
}

static clib_error_t *read_file(const char *path, char **text) {
    struct stat status;
    FILE *file = fopen(path, "r");
    bool is_read = file && !fstat(fileno(file), &status) && (*text = calloc(status.st_size + 1, 1)) &&
                   fread(*text, 1, status.st_size, file) == (size_t)status.st_size;
    clib_error_t *error = is_read ? NULL : qos_sched_error(INVALID_VALUE, "cannot read `%s': %s", path, strerror(errno));
    if (file) {
        fclose(file);
    }
    return error;
}

static qos_result build(qos_sched_port_t *port, const char *scenario, const char *name) {
    qos_port_options options = {.size = sizeof options,
                                .on_drop = on_drop,
                                .context = port,
                                .max_packets = port->max_buffers,
                                .memory_budget = qos_sched_main.port_memory,
                                .has_handoff = vlib_num_workers() > 0};
    qos_port_info info = {.size = sizeof info};
    qos_registry *registry = NULL;
    qos_result result = qos_registry_new(&registry) ?: qos_port_from_scenario(registry, scenario, name, &options, &port->port);
    qos_registry_free(registry);
    bool is_edge = port->is_ingress || port->is_egress;
    result = result ?: qos_port_attach_host(port->port, "the longest that a turn of VPP's loop may take", is_edge, frame_of, NULL);
    result = result ?: qos_port_describe(port->port, &info);
    port->lateness_ns = info.lateness_ns;
    port->arrival_jitter_ns = info.arrival_jitter_ns;
    return result;
}

static clib_error_t *open_port(qos_sched_port_t *port, qos_sched_settings_t *settings) {
    if (vlib_num_workers() && !(port->rings = allocate_lines(vlib_get_n_threads() * sizeof *port->rings))) {
        return qos_sched_error(LIMIT_EXCEEDED, "there is no memory for a port's rings");
    }
    char *of_file = NULL;
    u8 *of_keys = settings->keys ? format(NULL, "port = [{ name = 'port', %s }]%c", settings->keys, 0) : NULL;
    clib_error_t *error = of_keys ? NULL : read_file(settings->scenario_file, &of_file);
    if (!error) {
        qos_result result = build(port, of_file ?: (char *)of_keys, settings->name);
        error = qos_sched_error_of(result, qos_last_error());
    }
    free(of_file);
    vec_free(of_keys);
    port->may_sleep = !settings->never_sleeps && (!port->rings || port->arrival_jitter_ns >= WAKING_NS);
    return error;
}

static void set_attached(qos_sched_port_t *port, bool is_attached) {
    qos_sched_thread_t *owner = &qos_sched_main.threads[port->owner];
    if (is_attached) {
        vec_add1(owner->ports, port);
    } else {
        u32 place = vec_search(owner->ports, port);
        vec_del1(owner->ports, place);
        vec_add1(detached, port);
    }
    vec_validate(qos_sched_main.by_interface, port->sw_if_index);
    qos_sched_main.by_interface[port->sw_if_index] = is_attached ? port : NULL;
    vnet_feature_enable_disable("interface-output", "qos-sched-enqueue", port->sw_if_index, is_attached, NULL, 0);
    qos_sched_wake(vlib_get_main(), port->owner);
}

static clib_error_t *check_request(u32 sw_if_index, qos_sched_settings_t *settings) {
    vnet_hw_interface_t *hardware = vnet_get_sup_hw_interface(vnet_get_main(), sw_if_index);
    vnet_device_class_t *device = vnet_get_device_class(vnet_get_main(), hardware->dev_class_index);
    if (hardware->sw_if_index != sw_if_index) {
        return qos_sched_error(INVALID_INTERFACE, "a port belongs on a hardware interface; see `qos-sched bind' for a sub-interface");
    }
    if (!device->tx_function && !device->tx_fn_registrations) {
        return qos_sched_error(INVALID_INTERFACE, "a tunnel's packets do not pass `interface-output'; put the port on the interface below it");
    }
    if (qos_sched_port_of(sw_if_index)) {
        return qos_sched_error(VALUE_EXIST, "it has a port already; see `qos-sched disable'");
    }
    if (settings->owner != ~0u && settings->owner >= vlib_get_n_threads()) {
        return qos_sched_error(INVALID_WORKER, "there is no worker %u", settings->owner - 1);
    }
    return !settings->keys == !settings->scenario_file ? qos_sched_error(INVALID_VALUE, "give either a port's keys or a scenario") : NULL;
}

clib_error_t *qos_sched_add_port(u32 sw_if_index, qos_sched_settings_t settings) {
    static u64 serial;
    free_detached();
    clib_error_t *error = check_request(sw_if_index, &settings);
    qos_sched_port_t *port = error ? NULL : allocate_lines(sizeof *port);
    if (!port) {
        return error ?: qos_sched_error(LIMIT_EXCEEDED, "there is no memory for a port");
    }
    bool is_ethernet = ethernet_get_interface(&ethernet_main, vnet_get_sup_hw_interface(vnet_get_main(), sw_if_index)->hw_if_index);
    *port = (qos_sched_port_t){.serial = ++serial,
                               .sw_if_index = sw_if_index,
                               .link = is_ethernet ? QOS_LINK_ETHERNET : QOS_LINK_IP,
                               .owner = settings.owner == ~0u ? vlib_num_workers() > 0 : settings.owner,
                               .max_buffers = settings.max_buffers ?: DEFAULT_MAX_BUFFERS,
                               .is_ingress = settings.is_ingress,
                               .is_egress = settings.is_egress};
    error = open_port(port, &settings);
    if (!error) {
        vlib_worker_thread_barrier_sync(vlib_get_main());
        if (!(error = qos_sched_prepare_thread(port->owner))) {
            set_attached(port, true);
        }
        vlib_worker_thread_barrier_release(vlib_get_main());
    }
    if (error) {
        free_port(port);
    }
    return error;
}

void qos_sched_remove_port(qos_sched_port_t *port) {
    vlib_worker_thread_barrier_sync(vlib_get_main());
    set_attached(port, false);
    vlib_worker_thread_barrier_release(vlib_get_main());
    free_detached();
}

clib_error_t *qos_sched_find_port(u32 sw_if_index, qos_sched_port_t **port) {
    *port = qos_sched_port_of(sw_if_index);
    return *port ? NULL : qos_sched_error(NO_SUCH_ENTRY, "it has no port; see `qos-sched port'");
}

// Not inlined, for the reason that `qos_sched_suspend` gives.
static __clib_noinline void wait_for_event(void) {
    vlib_process_wait_for_event(vlib_get_main());
}

static uword free_ports_later(vlib_main_t *vm, vlib_node_runtime_t *node __clib_unused, vlib_frame_t *frame __clib_unused) {
    for (;;) {
        wait_for_event();
        vlib_process_get_events(vm, NULL);
        free_detached();
    }
    return 0;
}

VLIB_REGISTER_NODE(freeing_node, static) = {
    .name = "qos-sched-free", .function = free_ports_later, .type = VLIB_NODE_TYPE_PROCESS, .process_log2_n_stack_bytes = 18};

// VPP has stopped the workers for this.
static clib_error_t *on_interface_change(vnet_main_t *vnm __clib_unused, u32 sw_if_index, u32 is_added) {
    qos_sched_port_t **port;
    if (is_added) {
        return NULL;
    }
    vec_foreach (port, qos_sched_main.by_interface) {
        if (*port) {
            qos_sched_clear_bindings(*port, sw_if_index);
        }
    }
    if (qos_sched_port_of(sw_if_index)) {
        set_attached(qos_sched_port_of(sw_if_index), false);
        vlib_process_signal_event(vlib_get_main(), freeing_node.index, 0, 0);
    }
    return NULL;
}

VNET_SW_INTERFACE_ADD_DEL_FUNCTION(on_interface_change);
