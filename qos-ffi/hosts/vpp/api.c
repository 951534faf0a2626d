// The handlers of the binary API, which qos_sched.api describes.
#include "control.h"

#include <vlibapi/api.h>
#include <vlibmemory/api.h>
#include <vnet/format_fns.h>

#include <qos_sched.api_enum.h>
#include <qos_sched.api_types.h>

static u16 first_message_id;

// Whom to answer. A dump pauses, and its request and even its client may be gone after that.
typedef struct {
    u32 client_index, context;
} client_t;

#define CLIENT_OF(request) ((client_t){(request)->client_index, (request)->context})

// How every reply and every detail begins.
typedef struct __clib_packed {
    u16 id;
    u32 context;
} header_t;

// Sends a message whose numbers are in the host's order. Unless `text` is NULL, it is the last field.
static clib_error_t *send_to(client_t client, u16 id, const void *message, size_t size, const char *text) {
    vl_api_registration_t *registration = vl_api_client_index_to_registration(client.client_index);
    if (!registration) {
        return clib_error_create("the client has gone");
    }
    u32 length = text ? strlen(text) : 0;
    u8 *whole = memcpy(vl_msg_api_alloc(size + length), message, size);
    *(header_t *)whole = (header_t){first_message_id + id, clib_net_to_host_u32(client.context)};
    vlibapi_get_main()->msg_data[first_message_id + id].endian_handler(whole, /* to_net */ 1);
    if (text) {
        vl_api_c_string_to_api_string(text, (vl_api_string_t *)(whole + size - sizeof(vl_api_string_t)));
    }
    vl_api_send_msg(registration, whole);
    return NULL;
}

// Clients such as vpp_papi read only ASCII, so this writes "us" for microseconds. It gives a vector that ends with a NUL.
static u8 *without_micro_signs(const u8 *text, size_t length) {
    u8 *plain = NULL;
    for (size_t at = 0; at < length; at++) {
        bool is_micro = at + 1 < length && !memcmp(text + at, "\u00b5", 2);
        vec_add1(plain, is_micro ? 'u' : text[at]);
        at += is_micro;
    }
    vec_add1(plain, 0);
    return plain;
}

// Frees the error. If there is none, `remark` goes in its place.
static void reply_with(client_t client, u16 id, void *reply, size_t size, clib_error_t *error, const char *remark) {
    i32 retval = error ? error->code ?: VNET_API_ERROR_UNSPECIFIED : 0;
    u8 *text = error ? without_micro_signs(error->what, vec_len(error->what)) : without_micro_signs((u8 *)remark, strlen(remark));
    memcpy((header_t *)reply + 1, &retval, sizeof retval);
    clib_error_t *unsent = send_to(client, id, reply, size, (char *)text);
    clib_error_free(unsent);
    clib_error_free(error);
    vec_free(text);
}

// All plain replies have the same fields.
static void reply(client_t client, u16 id, clib_error_t *error) {
    vl_api_qos_sched_port_del_reply_t plain = {0};
    reply_with(client, id, &plain, sizeof plain, error, "");
}

static clib_error_t *check_interface(u32 sw_if_index) {
    return vnet_sw_interface_is_api_valid(vnet_get_main(), sw_if_index) ? NULL : qos_sched_error(INVALID_SW_IF_INDEX, "there is no interface %u", sw_if_index);
}

static clib_error_t *find_port(u32 sw_if_index, qos_sched_port_t **port) {
    return check_interface(sw_if_index) ?: qos_sched_find_port(sw_if_index, port);
}

// Gives a vector that ends with a NUL, even after an error.
static clib_error_t *read_text(vl_api_string_t *string, char **text) {
    u32 length = vl_api_string_len(string);
    vec_add(*text, string->buf, length);
    vec_add1(*text, 0);
    return strlen(*text) == length ? NULL : qos_sched_error(INVALID_VALUE, "the text has a NUL in it");
}

static clib_error_t *change(u32 sw_if_index, qos_sched_change_t how, vl_api_string_t *string) {
    qos_sched_port_t *port;
    char *text = NULL;
    clib_error_t *error = read_text(string, &text) ?: find_port(ntohl(sw_if_index), &port) ?: qos_sched_change(port, how, text);
    vec_free(text);
    return error;
}

static void vl_api_qos_sched_port_add_t_handler(vl_api_qos_sched_port_add_t *request) {
    char name[sizeof request->port_name + 1] = {0}, *text = NULL;
    memcpy(name, request->port_name, sizeof request->port_name);
    clib_error_t *error = read_text(&request->keys, &text) ?: check_interface(ntohl(request->sw_if_index));
    qos_sched_settings_t settings = {.keys = request->is_scenario_file ? NULL : text,
                                     .scenario_file = request->is_scenario_file ? text : NULL,
                                     .name = name[0] ? name : NULL,
                                     .owner = ntohl(request->thread_index),
                                     .max_buffers = ntohl(request->max_packets),
                                     .is_ingress = request->is_ingress,
                                     .is_egress = request->is_egress,
                                     .never_sleeps = request->no_sleep};
    reply(CLIENT_OF(request), VL_API_QOS_SCHED_PORT_ADD_REPLY, error ?: qos_sched_add_port(ntohl(request->sw_if_index), settings));
    vec_free(text);
}

static void vl_api_qos_sched_port_del_t_handler(vl_api_qos_sched_port_del_t *request) {
    qos_sched_port_t *port;
    clib_error_t *error = find_port(ntohl(request->sw_if_index), &port);
    if (!error) {
        qos_sched_remove_port(port);
    }
    reply(CLIENT_OF(request), VL_API_QOS_SCHED_PORT_DEL_REPLY, error);
}

static void vl_api_qos_sched_port_set_rate_t_handler(vl_api_qos_sched_port_set_rate_t *request) {
    qos_sched_port_t *port;
    qos_flow *withdrawn = NULL;
    clib_error_t *error = find_port(ntohl(request->sw_if_index), &port);
    error = error ?: qos_sched_set_rate(port, clib_net_to_host_u64(request->rate), request->may_withdraw ? &withdrawn : NULL);
    vl_api_qos_sched_port_set_rate_reply_t answer = {.withdrawn = vec_len(withdrawn)};
    reply_with(CLIENT_OF(request), VL_API_QOS_SCHED_PORT_SET_RATE_REPLY, &answer, sizeof answer, error, "");
    vec_free(withdrawn);
}

static void vl_api_qos_sched_port_set_discipline_t_handler(vl_api_qos_sched_port_set_discipline_t *request) {
    reply(CLIENT_OF(request), VL_API_QOS_SCHED_PORT_SET_DISCIPLINE_REPLY, change(request->sw_if_index, qos_sched_set_discipline, &request->discipline));
}

static void vl_api_qos_sched_class_set_t_handler(vl_api_qos_sched_class_set_t *request) {
    reply(CLIENT_OF(request), VL_API_QOS_SCHED_CLASS_SET_REPLY, change(request->sw_if_index, qos_port_define_class, &request->keys));
}

static void vl_api_qos_sched_class_del_t_handler(vl_api_qos_sched_class_del_t *request) {
    reply(CLIENT_OF(request), VL_API_QOS_SCHED_CLASS_DEL_REPLY, change(request->sw_if_index, qos_port_remove_class, &request->name));
}

static void vl_api_qos_sched_flow_del_t_handler(vl_api_qos_sched_flow_del_t *request) {
    reply(CLIENT_OF(request), VL_API_QOS_SCHED_FLOW_DEL_REPLY, change(request->sw_if_index, qos_port_forget_flow, &request->name));
}

static void vl_api_qos_sched_flow_set_t_handler(vl_api_qos_sched_flow_set_t *request) {
    qos_sched_port_t *port;
    qos_promise promise = {0};
    char *keys = NULL;
    clib_error_t *error = read_text(&request->keys, &keys) ?: find_port(ntohl(request->sw_if_index), &port) ?: qos_sched_set_flow(port, keys, &promise);
    bool is_promised = !error && promise.kind == QOS_PROMISE_FIRM;
    vl_api_qos_sched_flow_set_reply_t answer = {.is_promised = is_promised, .delay_ns = is_promised ? promise.delay_ns : 0};
    reply_with(CLIENT_OF(request), VL_API_QOS_SCHED_FLOW_SET_REPLY, &answer, sizeof answer, error, promise.reason);
    vec_free(keys);
}

static void vl_api_qos_sched_bind_t_handler(vl_api_qos_sched_bind_t *request) {
    char *name = NULL;
    clib_error_t *error = read_text(&request->name, &name) ?: check_interface(ntohl(request->sw_if_index));
    qos_sched_binding_t binding = {.has_bits = request->has_bits,
                                   .lowest_bits = request->lowest_bits,
                                   .highest_bits = request->highest_bits,
                                   .is_class = request->is_class,
                                   .name = name[0] ? name : NULL};
    reply(CLIENT_OF(request), VL_API_QOS_SCHED_BIND_REPLY, error ?: qos_sched_bind(ntohl(request->sw_if_index), binding));
    vec_free(name);
}

static vl_api_qos_sched_counters_t counters_of(qos_count sent, qos_count queued, qos_count dropped) {
    return (vl_api_qos_sched_counters_t){{sent.packets, sent.bytes}, {queued.packets, queued.bytes}, {dropped.packets, dropped.bytes}};
}

static clib_error_t *send_port(client_t client, qos_sched_port_t *port) {
    qos_sched_state_t state;
    clib_error_t *error = qos_sched_read_state(port, &state);
    vl_api_qos_sched_port_details_t details = {.sw_if_index = port->sw_if_index,
                                               .thread_index = port->owner,
                                               .max_packets = port->max_buffers,
                                               .buffers = state.figures.buffers,
                                               .rate = state.info.rate,
                                               .reserved_rate = state.info.reserved_rate,
                                               .counters = counters_of(state.counters.sent, state.counters.queued, state.counters.dropped),
                                               .lateness_ns = port->lateness_ns,
                                               .times_late = state.counters.times_late,
                                               .worst_lateness_ns = state.counters.worst_lateness_ns,
                                               .arrival_jitter_ns = port->arrival_jitter_ns,
                                               .late_handoffs = state.figures.late_handoffs,
                                               .longest_handoff_ns = state.figures.longest_handoff_ns,
                                               .longest_command_ns = state.figures.longest_command_ns};
    return error ?: send_to(client, VL_API_QOS_SCHED_PORT_DETAILS, &details, sizeof details, NULL);
}

static void vl_api_qos_sched_port_dump_t_handler(vl_api_qos_sched_port_dump_t *request) {
    u32 only = ntohl(request->sw_if_index);
    qos_sched_port_t **port;
    vec_foreach (port, qos_sched_main.by_interface) {
        clib_error_t *error = *port && (only == ~0u || only == (*port)->sw_if_index) ? send_port(CLIENT_OF(request), *port) : NULL;
        clib_error_free(error);
    }
}

// Copies the whole letters that fit.
static void copy_name(u8 *field, size_t size, const char *name) {
    size_t length = strnlen(name, size - 1);
    while (length && (name[length] & 0xc0) == 0x80) {
        length--;
    }
    memcpy(field, name, length);
}

static clib_error_t *send_class(const qos_entry *entry, void *client) {
    vl_api_qos_sched_class_details_t details = {.stats_index = entry->index,
                                                .rate = entry->rate,
                                                .ceil = entry->ceil,
                                                .counters = counters_of(entry->sent, entry->queued, entry->dropped),
                                                .marked = entry->marked};
    copy_name(details.parent, sizeof details.parent, entry->parent);
    return send_to(*(client_t *)client, VL_API_QOS_SCHED_CLASS_DETAILS, &details, sizeof details, entry->name);
}

static clib_error_t *send_flow(const qos_entry *entry, void *client) {
    bool is_promised = entry->delay_ns != QOS_NEVER;
    vl_api_qos_sched_flow_details_t details = {.stats_index = entry->index,
                                               .rate = entry->rate,
                                               .is_promised = is_promised,
                                               .delay_ns = is_promised ? entry->delay_ns : 0,
                                               .counters = counters_of(entry->sent, entry->queued, entry->dropped)};
    copy_name(details.class_name, sizeof details.class_name, entry->parent);
    return send_to(*(client_t *)client, VL_API_QOS_SCHED_FLOW_DETAILS, &details, sizeof details, entry->name);
}

// A dump has no way to tell of an error, and only ends early.
static void dump(client_t client, u32 sw_if_index, u32 what, vl_api_string_t *string, qos_sched_visit_t send_entry) {
    qos_sched_port_t *port;
    char *name = NULL;
    clib_error_t *error = read_text(string, &name) ?: find_port(ntohl(sw_if_index), &port);
    error = error ?: qos_sched_list(port, what, name[0] ? name : NULL, send_entry, &client);
    clib_error_free(error);
    vec_free(name);
}

static void vl_api_qos_sched_class_dump_t_handler(vl_api_qos_sched_class_dump_t *request) {
    dump(CLIENT_OF(request), request->sw_if_index, QOS_LIST_CLASSES, &request->name, send_class);
}

static void vl_api_qos_sched_flow_dump_t_handler(vl_api_qos_sched_flow_dump_t *request) {
    dump(CLIENT_OF(request), request->sw_if_index, QOS_LIST_FLOWS, &request->name, send_flow);
}

static clib_error_t *send_binding(u32 sw_if_index, const qos_sched_binding_t *binding, bool is_gone, void *client) {
    vl_api_qos_sched_binding_details_t details = {.sw_if_index = sw_if_index,
                                                  .has_bits = binding->has_bits,
                                                  .lowest_bits = binding->lowest_bits,
                                                  .highest_bits = binding->highest_bits,
                                                  .is_class = binding->is_class,
                                                  .is_gone = is_gone};
    return send_to(*(client_t *)client, VL_API_QOS_SCHED_BINDING_DETAILS, &details, sizeof details, binding->name);
}

static void vl_api_qos_sched_binding_dump_t_handler(vl_api_qos_sched_binding_dump_t *request) {
    qos_sched_port_t *port;
    clib_error_t *error = find_port(ntohl(request->sw_if_index), &port) ?: qos_sched_list_bindings(port, send_binding, &CLIENT_OF(request));
    clib_error_free(error);
}

#include <qos_sched.api.c>

static clib_error_t *start_api(vlib_main_t *vm __clib_unused) {
    first_message_id = setup_message_id_table();
    for (u16 id = 0; id < VL_MSG_QOS_SCHED_LAST; id++) {
        vl_api_set_msg_thread_safe(vlibapi_get_main(), first_message_id + id, 1);
    }
    return NULL;
}

VLIB_API_INIT_FUNCTION(start_api);
