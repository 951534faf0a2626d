// What the commands have in common.
#ifndef QOS_SCHED_CLI_H
#define QOS_SCHED_CLI_H

#include "control.h"

// A vector that ends with a NUL.
static inline char *rest_of_line(unformat_input_t *input) {
    u8 *text = NULL;
    unformat_skip_white_space(input);
    unformat_user(input, unformat_line, &text);
    while (vec_len(text) && vec_end(text)[-1] <= ' ') {
        vec_dec_len(text, 1);
    }
    vec_add1(text, 0);
    return (char *)text;
}

static inline bool is_at_end(unformat_input_t *input) {
    unformat_skip_white_space(input);
    return unformat_check_input(input) == UNFORMAT_END_OF_INPUT;
}

static inline clib_error_t *read_interface(unformat_input_t *input, u32 *sw_if_index) {
    if (!unformat(input, "%U", unformat_vnet_sw_interface, vnet_get_main(), sw_if_index)) {
        return clib_error_create("expected an interface, not `%U'", format_unformat_error, input);
    }
    return NULL;
}

static inline clib_error_t *read_port(unformat_input_t *input, qos_sched_port_t **port) {
    u32 sw_if_index;
    return read_interface(input, &sw_if_index) ?: qos_sched_find_port(sw_if_index, port);
}

#define COMMAND(name, words, arguments, run, argument) \
    VLIB_CLI_COMMAND(name, static) = {.path = words, .short_help = words " " arguments, .function = run, .function_arg = (uword)argument, .is_mp_safe = 1}

#endif
