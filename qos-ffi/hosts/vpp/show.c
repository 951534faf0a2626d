// `show qos-sched`.
#include "cli.h"

// VPP keeps what a client has not yet read in a vector on its main heap. That heap is checked each
// time that the output has grown by this much.
enum { CHECKED_EVERY = 1 << 18 };

typedef struct {
    qos_sched_port_t *port;
    uword printed, checked;
} output_t;

static clib_error_t *print(output_t *output, u8 *text) {
    clib_error_t *error = NULL;
    output->printed += vec_len(text);
    if (output->printed > output->checked + CHECKED_EVERY) {
        output->checked = output->printed;
        if (!qos_sched_has_room(clib_mem_get_heap(), 4 * output->printed)) {
            error = clib_error_create("VPP's main heap has no room for more output; ask for one class, or raise `main-heap-size'");
        }
    }
    if (!error) {
        vlib_cli_output(vlib_get_main(), "%v", text);
    }
    vec_free(text);
    return error;
}

static u8 *format_figures(u8 *text, qos_sched_port_t *port, qos_sched_state_t *state) {
    text = format(text, "buffers: %llu of %u\n", state->figures.buffers, port->max_buffers);
    text = format(text, "lateness: %llu ns, passed %llu times; the longest command took %llu ns\n", port->lateness_ns,
                  state->counters.times_late, state->figures.longest_command_ns);
    if (port->rings) {
        text = format(text, "hand-off: %llu ns, passed %llu times; the longest wait was %llu ns\n", port->arrival_jitter_ns,
                      state->figures.late_handoffs, state->figures.longest_handoff_ns);
    }
    if (state->counters.times_late || state->figures.late_handoffs) {
        text = format(text, "promises may have been broken at those times; raise the port's `lateness`\n");
    }
    if (qos_sched_stats_are_short(port)) {
        text = format(text, "the stats segment has had no room for some counters; raise `statseg { size }'\n");
    }
    return text;
}

static clib_error_t *print_entry(const qos_entry *entry, void *context) {
    output_t *output = context;
    qos_sched_port_t *port = output->port;
    qos_sched_state_t state;
    if (entry->kind != QOS_LIST_PORT) {
        return print(output, format(NULL, "%s", entry->report));
    }
    clib_error_t *error = qos_sched_read_state(port, &state);
    if (error) {
        return error;
    }
    u8 *text = format(NULL, "%U, owned by thread %u: %s", format_vnet_sw_if_index_name, vnet_get_main(), port->sw_if_index, port->owner, entry->report);
    return print(output, format_figures(text, port, &state));
}

static clib_error_t *print_binding(u32 sw_if_index, const qos_sched_binding_t *binding, bool is_gone, void *context) {
    u8 *text = format(NULL, "bind %U", format_vnet_sw_if_index_name, vnet_get_main(), sw_if_index);
    if (binding->has_bits) {
        text = format(text, " qos %u-%u", binding->lowest_bits, binding->highest_bits);
    }
    text = format(text, " %s ", binding->is_class ? "class" : "flow");
    for (const u8 *letter = (u8 *)binding->name; *letter; letter++) {
        bool is_control = *letter < ' ' || *letter == 0x7f || (*letter == 0xc2 && letter[1] < 0xa0);
        letter += is_control && *letter == 0xc2;
        text = format(text, is_control ? "\\u{%x}" : "%c", *letter);
    }
    return print(context, format(text, is_gone ? ": it has been removed" : ""));
}

static clib_error_t *show_all(output_t *output) {
    u32 what = QOS_LIST_PORT | QOS_LIST_CLASSES | QOS_LIST_FLOWS | QOS_LIST_CLASS_MATCHES | QOS_LIST_REPORTS;
    return qos_sched_list(output->port, what, NULL, print_entry, output) ?: qos_sched_list_bindings(output->port, print_binding, output);
}

static clib_error_t *show_part(output_t *output, unformat_input_t *input) {
    if (unformat(input, "summary")) {
        return qos_sched_list(output->port, QOS_LIST_PORT | QOS_LIST_REPORTS, NULL, print_entry, output);
    }
    bool is_class = unformat(input, "class");
    if (!is_class && !unformat(input, "flow")) {
        return clib_error_create("expected `summary', `class <name>' or `flow <name>', not `%U'", format_unformat_error, input);
    }
    char *name = rest_of_line(input);
    clib_error_t *error = qos_sched_list(output->port, (is_class ? QOS_LIST_CLASSES : QOS_LIST_FLOWS) | QOS_LIST_REPORTS, name, print_entry, output);
    if (!error && !output->printed) {
        error = clib_error_create("the port has no %s `%s'", is_class ? "class" : "flow", name);
    }
    vec_free(name);
    return error;
}

static clib_error_t *show(vlib_main_t *vm __clib_unused, unformat_input_t *input, vlib_cli_command_t *command __clib_unused) {
    output_t output = {0};
    clib_error_t *error = NULL;
    if (!is_at_end(input)) {
        return read_port(input, &output.port) ?: is_at_end(input) ? show_all(&output) : show_part(&output, input);
    }
    for (u32 sw_if_index = 0; !error && sw_if_index < vec_len(qos_sched_main.by_interface); sw_if_index++) {
        output.port = qos_sched_port_of(sw_if_index);
        error = output.port ? show_all(&output) : NULL;
    }
    return error;
}

COMMAND(show_command, "show qos-sched", "[<interface> [summary | class <name> | flow <name>]]", show, 0);
