// Reading a port's state, in slices so short that its packets keep their promises.
#include "control.h"

// A slice ends at this time, or at a quarter of the port's lateness, or with this many entries or bytes.
enum { SLICE_NS = 25000, SLICE_ENTRIES = 64, SLICE_TEXT = 4096 };

static qos_result copy_state(qos_sched_port_t *port, u64 now __clib_unused, void *context) {
    qos_sched_state_t *state = context;
    *state = (qos_sched_state_t){.counters.size = sizeof state->counters, .info.size = sizeof state->info, .figures = port->figures};
    return qos_port_counters(port->port, &state->counters) ?: qos_port_describe(port->port, &state->info);
}

clib_error_t *qos_sched_read_state(qos_sched_port_t *port, qos_sched_state_t *state) {
    return qos_sched_run(port, copy_state, state);
}

typedef struct {
    qos_listing *listing;
    qos_entry entries[SLICE_ENTRIES];
    char texts[SLICE_TEXT];
    u32 count, text_length;
    bool is_last;
} slice_t;

static bool keep_text(slice_t *slice, qos_text *text) {
    size_t size = strlen(*text) + 1;
    if (size > SLICE_TEXT - slice->text_length) {
        return false;
    }
    *text = memcpy(slice->texts + slice->text_length, *text, size);
    slice->text_length += size;
    return true;
}

static qos_result read_slice(qos_sched_port_t *port, u64 now, void *context) {
    slice_t *slice = context;
    u64 end = now + clib_min((u64)SLICE_NS, port->lateness_ns / 4);
    slice->count = slice->text_length = 0;
    for (;;) {
        qos_entry *entry = &slice->entries[slice->count];
        entry->size = sizeof *entry;
        qos_result result = qos_port_list_next(port->port, slice->listing, entry);
        if (result != QOS_OK) {
            slice->is_last = true;
            return result;
        }
        // The last entry's texts can stay in the listing.
        if (++slice->count == SLICE_ENTRIES || qos_sched_now() >= end || !keep_text(slice, &entry->name) ||
            !keep_text(slice, &entry->parent) || !keep_text(slice, &entry->report)) {
            return QOS_OK;
        }
    }
}

clib_error_t *qos_sched_list(qos_sched_port_t *port, u32 what, const char *name, qos_sched_visit_t visit, void *context) {
    slice_t slice = {0};
    qos_result begun = qos_listing_new(what, name, &slice.listing);
    clib_error_t *error = qos_sched_error_of(begun, qos_last_error());
    while (!error && !slice.is_last) {
        error = qos_sched_run(port, read_slice, &slice);
        for (u32 at = 0; !error && at < slice.count; at++) {
            error = visit(&slice.entries[at], context);
        }
        error = error ?: slice.is_last ? NULL : qos_sched_pause(port);
    }
    qos_listing_free(slice.listing);
    return error;
}
