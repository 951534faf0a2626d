// The `qos-sched` commands that change something.
#include "cli.h"

// A mistyped option would otherwise be reported as bad TOML.
static clib_error_t *check_first_key(const char *keys) {
    const char *after = keys + strcspn(keys, " \t=");
    if (!keys[0] || after[strspn(after, " \t")] == '=') {
        return NULL;
    }
    return clib_error_create("expected an option with its value, or keys such as rate = '1Gbit', not `%s'", keys);
}

static clib_error_t *add_port(vlib_main_t *vm __clib_unused, unformat_input_t *input, vlib_cli_command_t *command __clib_unused) {
    qos_sched_settings_t settings = {.owner = ~0};
    char *keys = NULL, *file = NULL, *name = NULL;
    u32 sw_if_index, worker;
    clib_error_t *error = read_interface(input, &sw_if_index);
    while (!error && !keys && unformat_check_input(input) != UNFORMAT_END_OF_INPUT) {
        if (unformat(input, "worker %u", &worker)) {
            error = worker < vlib_num_workers() ? NULL : clib_error_create("there is no worker %u", worker);
            settings.owner = vlib_get_worker_thread_index(worker);
        } else if (unformat(input, "main")) {
            settings.owner = 0;
        } else if (unformat(input, "ingress")) {
            settings.is_ingress = true;
        } else if (unformat(input, "egress")) {
            settings.is_egress = true;
        } else if (unformat(input, "no-sleep")) {
            settings.never_sleeps = true;
        } else if (unformat(input, "name =")) {
            error = clib_error_create("a port has its interface's name; leave `name =' out");
        } else if (!unformat(input, "max-packets %u", &settings.max_buffers) && !unformat(input, "scenario %s", &file) &&
                   !unformat(input, "name %s", &name)) {
            keys = rest_of_line(input);
            error = check_first_key(keys);
        }
    }
    settings.keys = keys;
    settings.scenario_file = file;
    settings.name = name;
    error = error ?: qos_sched_add_port(sw_if_index, settings);
    vec_free(keys);
    vec_free(file);
    vec_free(name);
    return error;
}

static clib_error_t *disable(vlib_main_t *vm __clib_unused, unformat_input_t *input, vlib_cli_command_t *command __clib_unused) {
    qos_sched_port_t *port;
    clib_error_t *error = read_port(input, &port);
    if (!error && !is_at_end(input)) {
        error = clib_error_create("expected only an interface, not also `%U'", format_unformat_error, input);
    }
    if (!error) {
        qos_sched_remove_port(port);
    }
    return error;
}

static clib_error_t *change_port(vlib_main_t *vm __clib_unused, unformat_input_t *input, vlib_cli_command_t *command) {
    qos_sched_port_t *port;
    clib_error_t *error = read_port(input, &port);
    char *text = rest_of_line(input);
    error = error ?: qos_sched_change(port, (qos_sched_change_t)command->function_arg, text);
    vec_free(text);
    return error;
}

static clib_error_t *set_flow(vlib_main_t *vm, unformat_input_t *input, vlib_cli_command_t *command __clib_unused) {
    qos_sched_port_t *port;
    qos_promise promise;
    clib_error_t *error = read_port(input, &port);
    char *keys = rest_of_line(input);
    error = error ?: qos_sched_set_flow(port, keys, &promise);
    if (!error && promise.kind == QOS_PROMISE_FIRM) {
        vlib_cli_output(vm, "promised %llu ns", promise.delay_ns);
    } else if (!error) {
        vlib_cli_output(vm, "no promise: %s", promise.reason);
    }
    vec_free(keys);
    return error;
}

static int compare_flows(const void *one, const void *other) {
    return (*(qos_flow *)one > *(qos_flow *)other) - (*(qos_flow *)one < *(qos_flow *)other);
}

static clib_error_t *print_if_withdrawn(const qos_entry *entry, void *context) {
    qos_flow *withdrawn = context;
    if (bsearch(&entry->flow, withdrawn, vec_len(withdrawn), sizeof *withdrawn, compare_flows)) {
        vlib_cli_output(vlib_get_main(), "%s", entry->report);
    }
    return NULL;
}

static clib_error_t *set_rate(vlib_main_t *vm, unformat_input_t *input, vlib_cli_command_t *command __clib_unused) {
    qos_sched_port_t *port;
    qos_flow *withdrawn = NULL;
    uint64_t rate;
    clib_error_t *error = read_port(input, &port);
    bool may_withdraw = unformat(input, "withdraw");
    char *text = rest_of_line(input);
    qos_result parsed = qos_parse_rate(text, &rate);
    error = error ?: qos_sched_error_of(parsed, qos_last_error());
    error = error ?: qos_sched_set_rate(port, rate, may_withdraw ? &withdrawn : NULL);
    if (withdrawn) {
        vlib_cli_output(vm, "promises withdrawn: %u", vec_len(withdrawn));
        qsort(withdrawn, vec_len(withdrawn), sizeof *withdrawn, compare_flows);
        error = error ?: qos_sched_list(port, QOS_LIST_FLOWS | QOS_LIST_REPORTS, NULL, print_if_withdrawn, withdrawn);
    }
    vec_free(withdrawn);
    vec_free(text);
    return error;
}

static clib_error_t *read_bits(unformat_input_t *input, qos_sched_binding_t *binding) {
    u32 lowest, highest;
    if (!unformat(input, "qos %u", &lowest)) {
        return NULL;
    }
    highest = unformat(input, "-%u", &highest) ? highest : lowest;
    *binding = (qos_sched_binding_t){.has_bits = true, .lowest_bits = lowest, .highest_bits = highest};
    return clib_max(lowest, highest) > CLIB_U8_MAX ? clib_error_create("QoS bits go from 0 to 255") : NULL;
}

static clib_error_t *change_binding(vlib_main_t *vm __clib_unused, unformat_input_t *input, vlib_cli_command_t *command) {
    qos_sched_binding_t binding = {0};
    u32 sw_if_index;
    bool is_added = command->function_arg;
    clib_error_t *error = read_interface(input, &sw_if_index) ?: read_bits(input, &binding);
    binding.is_class = is_added && unformat(input, "class");
    if (!error && is_added && !binding.is_class && !unformat(input, "flow")) {
        error = clib_error_create("expected `class <name>' or `flow <name>', not `%U'", format_unformat_error, input);
    }
    char *rest = rest_of_line(input);
    error = error ?: is_added || !rest[0] ? NULL : clib_error_create("expected `qos <bits>' or nothing, not `%s'", rest);
    binding.name = is_added ? rest : NULL;
    error = error ?: qos_sched_bind(sw_if_index, binding);
    vec_free(rest);
    return error;
}

COMMAND(port_command, "qos-sched port",
        "<interface> [main | worker <n>] [max-packets <n>] [no-sleep] [ingress] [egress] (<keys> | scenario <file> [name <port>])", add_port, 0);
COMMAND(disable_command, "qos-sched disable", "<interface>", disable, 0);
COMMAND(rate_command, "qos-sched rate", "<interface> [withdraw] <rate>", set_rate, 0);
COMMAND(discipline_command, "qos-sched discipline", "<interface> <discipline>", change_port, qos_sched_set_discipline);
COMMAND(flow_command, "qos-sched flow", "<interface> <keys>", set_flow, 0);
COMMAND(class_command, "qos-sched class", "<interface> <keys>", change_port, qos_port_define_class);
COMMAND(remove_flow_command, "qos-sched remove flow", "<interface> <name>", change_port, qos_port_forget_flow);
COMMAND(remove_class_command, "qos-sched remove class", "<interface> <name>", change_port, qos_port_remove_class);
COMMAND(bind_command, "qos-sched bind", "<interface> [qos <bits>[-<bits>]] (class | flow) <name>", change_binding, true);
COMMAND(unbind_command, "qos-sched unbind", "<interface> [qos <bits>[-<bits>]]", change_binding, false);
