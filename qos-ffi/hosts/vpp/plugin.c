// The plugin's start: its settings, and its place on `interface-output`.
#include "control.h"

#include <vnet/feature/feature.h>
#include <vnet/plugin/plugin.h>
#include <vpp/app/version.h>

qos_sched_main_t qos_sched_main = {.port_memory = 1ull << 30};

VLIB_PLUGIN_REGISTER() = {.version = VPP_BUILD_VER, .description = "Packet scheduling with delay guarantees"};

VNET_FEATURE_INIT(qos_sched_feature, static) = {
    .arc_name = "interface-output",
    .node_name = "qos-sched-enqueue",
    .runs_before = VNET_FEATURES("interface-output-arc-end"),
};

static bool asks_to_follow(vnet_feature_registration_t *other, char *name) {
    for (char **earlier = other->runs_after; earlier && *earlier; earlier++) {
        if (!strcmp(*earlier, name)) {
            return true;
        }
    }
    return false;
}

// Packets go from the port to the arc's end, so a feature after this one would be skipped. Only the
// features that are loaded are named, since VPP warns of any other.
static void run_after_other_features(vnet_feature_registration_t *own) {
    for (vnet_feature_registration_t *other = feature_main.next_feature; other; other = other->next) {
        if (other != own && !strcmp(other->arc_name, own->arc_name) && strcmp(other->node_name, own->runs_before[0]) &&
            !asks_to_follow(other, own->node_name)) {
            vec_add1(own->runs_after, other->node_name);
        }
    }
    vec_add1(own->runs_after, NULL);
}

// VPP calls this even without a `qos-sched` section, and before it sorts the features.
static clib_error_t *configure(vlib_main_t *vm __clib_unused, unformat_input_t *input) {
    while (unformat_check_input(input) != UNFORMAT_END_OF_INPUT) {
        if (!unformat(input, "port-memory %U", unformat_memory_size, &qos_sched_main.port_memory)) {
            return clib_error_create("qos-sched: expected `port-memory <size>', not `%U'", format_unformat_error, input);
        }
    }
    qos_sched_make_heap();
    run_after_other_features(&vnet_feat_qos_sched_feature);
    return NULL;
}

VLIB_EARLY_CONFIG_FUNCTION(configure, "qos-sched");
