// Copying each port's, class's and flow's counters into VPP's stats segment, as often as VPP updates its own.
#include "control.h"

#include <vlib/counter.h>
#include <vlib/stats/stats.h>

enum {
    // What is left free in the segment for VPP, and for a port's own entries.
    SEGMENT_RESERVE = 1 << 20,
    // A table's vectors move when they grow by half, and then need this much new room for each row.
    BYTES_A_ROW = 96,
    // An entry's name has room for no more of the interface's.
    LONGEST_INTERFACE_NAME = 64,
    ROWS_AT_ONCE = 64,
};

enum { SENT, QUEUED, DROPPED, COUNTS };
static const char *const count_names[COUNTS] = {"sent", "queued", "dropped"};

enum { TIMES_LATE, WORST_LATENESS, LATE_HANDOFFS, LONGEST_HANDOFF, BUFFERS, GAUGES };
static const char *const gauge_names[GAUGES] = {"times-late", "worst-lateness-ns", "late-handoffs", "longest-handoff-ns", "buffers"};

// The counters of a port's classes or of its flows, by their indices.
typedef struct {
    vlib_stats_string_vector_t names;
    u32 counts[COUNTS], marked;
    // The rows that the latest update has listed.
    uword *listed;
} table_t;

typedef struct qos_sched_stats {
    u32 counts[COUNTS], gauges[GAUGES];
    table_t classes, flows;
    bool is_short;
} stats_t;

static bool segment_has_room(uword size) {
    return qos_sched_has_room(vlib_stats_get_segment()->heap, SEGMENT_RESERVE + size);
}

static void add_counts(u32 *counts, u8 *path, char *table) {
    for (int count = 0; count < COUNTS; count++) {
        counts[count] = vlib_stats_add_counter_pair_vector("%v%s/%s", path, table, count_names[count]);
    }
}

static void set_counts(u32 *counts, u32 row, qos_count sent, qos_count queued, qos_count dropped) {
    qos_count values[COUNTS] = {[SENT] = sent, [QUEUED] = queued, [DROPPED] = dropped};
    for (int count = 0; count < COUNTS; count++) {
        vlib_stats_validate(counts[count], 0, row);
        vlib_counter_t **by_thread = vlib_stats_get_entry_data_pointer(counts[count]);
        by_thread[0][row] = (vlib_counter_t){values[count].packets, values[count].bytes};
    }
}

static void remove_entries(u32 *entries, int count) {
    while (count--) {
        vlib_stats_remove_entry(entries[count]);
    }
}

// NULL if the segment is full, or a renamed interface's port still has that path.
static stats_t *add_stats(qos_sched_port_t *port) {
    u8 *name = format(NULL, "%U", format_vnet_sw_if_index_name, vnet_get_main(), port->sw_if_index);
    vec_set_len(name, clib_min(vec_len(name), (u32)LONGEST_INTERFACE_NAME));
    u8 *path = format(NULL, "/qos-sched/%v", name);
    bool is_free = vlib_stats_find_entry_index("%v/sent", path) == STAT_SEGMENT_INDEX_INVALID;
    stats_t *stats = is_free && segment_has_room(2 * vec_bytes(vlib_stats_get_segment()->directory_vector)) ? calloc(1, sizeof *stats) : NULL;
    if (stats) {
        add_counts(stats->counts, path, "");
        add_counts(stats->classes.counts, path, "/classes");
        add_counts(stats->flows.counts, path, "/flows");
        stats->classes.names = vlib_stats_add_string_vector("%v/classes/names", path);
        stats->flows.names = vlib_stats_add_string_vector("%v/flows/names", path);
        stats->classes.marked = vlib_stats_add_counter_vector("%v/classes/marked", path);
        for (int gauge = 0; gauge < GAUGES; gauge++) {
            stats->gauges[gauge] = vlib_stats_add_gauge("%v/%s", path, gauge_names[gauge]);
        }
    }
    vec_free(name);
    vec_free(path);
    return stats;
}

static void free_table(table_t *table) {
    remove_entries(table->counts, COUNTS);
    vlib_stats_free_string_vector(&table->names);
    clib_bitmap_free(table->listed);
}

void qos_sched_free_stats(qos_sched_port_t *port) {
    if (port->stats) {
        remove_entries(port->stats->counts, COUNTS);
        remove_entries(port->stats->gauges, GAUGES);
        remove_entries(&port->stats->classes.marked, 1);
        free_table(&port->stats->classes);
        free_table(&port->stats->flows);
    }
    free(port->stats);
}

bool qos_sched_stats_are_short(qos_sched_port_t *port) {
    return port->stats && port->stats->is_short;
}

// VPP's exporter puts names between quotes as they are, so whatever could end those is written as in a URL.
static u8 *escaped(const char *name) {
    u8 *text = NULL;
    for (const u8 *letter = (const u8 *)name; *letter; letter++) {
        text = *letter < ' ' || strchr("\"\\%\x7f", *letter) ? format(text, "%%%02X", *letter) : format(text, "%c", *letter);
    }
    vec_add1(text, 0);
    return text;
}

static bool name_row(table_t *table, u32 row, const char *name) {
    u8 *text = escaped(name);
    bool is_named = row < vec_len(table->names) && table->names[row] && !strcmp((char *)table->names[row], (char *)text);
    uword growth = row < vec_len(table->names) ? 0 : (row + 1ull) * BYTES_A_ROW;
    if (!is_named && segment_has_room(growth + vec_len(text))) {
        vlib_stats_set_string_vector(&table->names, row, "%s", text);
        is_named = true;
    }
    vec_free(text);
    return is_named;
}

static void set_row(stats_t *stats, table_t *table, const qos_entry *entry) {
    set_counts(table->counts, entry->index, entry->sent, entry->queued, entry->dropped);
    if (table == &stats->classes) {
        vlib_stats_validate(table->marked, 0, entry->index);
        ((counter_t **)vlib_stats_get_entry_data_pointer(table->marked))[0][entry->index] = entry->marked;
    }
}

static clib_error_t *publish_entry(const qos_entry *entry, void *context) {
    stats_t *stats = context;
    table_t *table = entry->kind == QOS_LIST_CLASSES ? &stats->classes : &stats->flows;
    if (name_row(table, entry->index, entry->name)) {
        set_row(stats, table, entry);
        table->listed = clib_bitmap_set(table->listed, entry->index, 1);
    } else {
        stats->is_short = true;
    }
    return NULL;
}

static clib_error_t *clear_unlisted(qos_sched_port_t *port, table_t *table) {
    clib_error_t *error = NULL;
    for (u32 row = clib_bitmap_first_clear(table->listed), done = 1; !error && row < vec_len(table->names); done++) {
        if (table->names[row]) {
            vlib_stats_set_string_vector(&table->names, row, "");
            set_row(port->stats, table, &(qos_entry){.index = row});
        }
        row = clib_bitmap_next_clear(table->listed, row + 1);
        error = done % ROWS_AT_ONCE ? NULL : qos_sched_pause(port);
    }
    return error;
}

static clib_error_t *publish(qos_sched_port_t *port) {
    qos_sched_state_t state;
    stats_t *stats = port->stats = port->stats ?: add_stats(port);
    clib_error_t *error = stats ? qos_sched_read_state(port, &state) : NULL;
    if (!stats || error) {
        return error;
    }
    set_counts(stats->counts, 0, state.counters.sent, state.counters.queued, state.counters.dropped);
    u64 values[GAUGES] = {[TIMES_LATE] = state.counters.times_late,
                          [WORST_LATENESS] = state.counters.worst_lateness_ns,
                          [LATE_HANDOFFS] = state.figures.late_handoffs,
                          [LONGEST_HANDOFF] = state.figures.longest_handoff_ns,
                          [BUFFERS] = state.figures.buffers};
    for (int gauge = 0; gauge < GAUGES; gauge++) {
        vlib_stats_set_gauge(stats->gauges[gauge], values[gauge]);
    }
    clib_bitmap_zero(stats->classes.listed);
    clib_bitmap_zero(stats->flows.listed);
    error = qos_sched_list(port, QOS_LIST_CLASSES | QOS_LIST_FLOWS, NULL, publish_entry, stats);
    return error ?: clear_unlisted(port, &stats->classes) ?: clear_unlisted(port, &stats->flows);
}

static uword publish_regularly(vlib_main_t *vm __clib_unused, vlib_node_runtime_t *node __clib_unused, vlib_frame_t *frame __clib_unused) {
    for (;;) {
        qos_sched_suspend(vlib_stats_get_segment_update_rate());
        for (u32 sw_if_index = 0; sw_if_index < vec_len(qos_sched_main.by_interface); sw_if_index++) {
            // A port that has gone or failed has nothing more to publish.
            clib_error_t *error = qos_sched_port_of(sw_if_index) ? publish(qos_sched_port_of(sw_if_index)) : NULL;
            clib_error_free(error);
        }
    }
    return 0;
}

VLIB_REGISTER_NODE(stats_node, static) = {
    .name = "qos-sched-stats", .function = publish_regularly, .type = VLIB_NODE_TYPE_PROCESS, .process_log2_n_stack_bytes = 18};
