// Each subscriber is a class with a ceiling, fq-codel and a /29.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include <qos.h>

enum { BURST = 32, FRAME = 42, SLICE = 1 << 16, SLICES = 15, FEW = 100, RUNS = 3 };
enum { ADD, CHANGE, ADD_CALL, REMOVE, KINDS, ADD_LOOSE_CALL };
static const char *const KIND_NAMES[] = {"adding a subscriber", "changing one", "adding a promised call to one", "removing one"};

static void check(qos_result result) {
    if (result < 0) {
        fprintf(stderr, "%s\n", qos_last_error());
        exit(1);
    }
}

static void on_drop(void *context, const qos_packet *packet) {
    (void)context, (void)packet;
}

static double nanos(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

static double resident_bytes(void) {
    long pages = 0;
    FILE *file = fopen("/proc/self/statm", "r");
    if (!file || fscanf(file, "%*d %ld", &pages) != 1 || fclose(file)) {
        exit(1);
    }
    return pages * sysconf(_SC_PAGESIZE);
}

static int by_value(const void *left, const void *right) {
    return (*(const double *)left > *(const double *)right) - (*(const double *)left < *(const double *)right);
}

static double median(double *values, size_t count) {
    qsort(values, count, sizeof *values, by_value);
    return values[count / 2];
}

static qos_port *new_port(void) {
    qos_port_options options = {.size = sizeof options, .on_drop = on_drop, .discipline = "token-bucket+htb(oversubscribe=true)",
                                .rate = 100000000000, .buffer = 2000000000, .rate_varies = 1};
    qos_registry *registry;
    qos_port *port;
    check(qos_registry_new(&registry));
    check(qos_port_new(registry, &options, &port));
    qos_registry_free(registry);
    return port;
}

static uint32_t address_of(uint32_t subscriber) {
    return (10u << 24) + 8 * subscriber;
}

// Returns the time of the call.
static double change(qos_port *port, int kind, uint32_t subscriber) {
    char keys[200], name[16], address[16];
    uint32_t bits = address_of(subscriber);
    snprintf(name, sizeof name, "s%u", subscriber);
    snprintf(address, sizeof address, "%u.%u.%u.%u", bits >> 24, bits >> 16 & 255, bits >> 8 & 255, bits & 255);
    bool is_call = kind == ADD_CALL || kind == ADD_LOOSE_CALL;
    if (is_call) {
        snprintf(keys, sizeof keys, "name='call-%s', class='%s', rate='100kbit', burst=200, %sfirst=true, match={dst='%s', proto='udp'}",
                 name, name, kind == ADD_CALL ? "" : "delay='20ms', ", address);
    } else {
        snprintf(keys, sizeof keys, "name='%s', rate='5Mbit', ceil='%dMbit', best_effort='fq-codel', match={dst='%s/29'}", name, 50 + kind, address);
    }
    double start = nanos();
    check(kind == REMOVE ? qos_port_remove_class(port, 0, name)
          : is_call ? qos_port_define_flow(port, 0, keys, NULL)
                    : qos_port_define_class(port, 0, keys));
    return nanos() - start;
}

// Each call counts with its shortest time in a few fresh processes, which leaves out the machine's pauses.
static void time_changes(uint32_t count) {
    double *least = mmap(NULL, KINDS * count * sizeof *least, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (int run = 0; run < RUNS; run++) {
        int status = 1;
        if (least != MAP_FAILED && fork() == 0) {
            qos_port *port = new_port();
            for (uint32_t at = 0; at < KINDS * count; at++) {
                double time = change(port, at / count, at % count);
                least[at] = run == 0 || time < least[at] ? time : least[at];
            }
            _exit(0);
        }
        if (wait(&status) < 0 || status != 0) {
            exit(1);
        }
    }
    for (int kind = 0; kind < KINDS; kind++) {
        double *own = least + kind * count, first = own[0], middle = median(own + 1, count - 1);
        printf("%-30s median %5.1f us, worst %6.1f us; the port's first %6.1f us\n", KIND_NAMES[kind], middle / 1e3, own[count - 1] / 1e3, first / 1e3);
    }
}

// Every fall must try each promise again.
static void time_rate_changes(uint32_t count) {
    qos_port *port = new_port();
    for (int kind = ADD; kind <= ADD_LOOSE_CALL; kind += ADD_LOOSE_CALL) {
        double times[SLICES];
        for (uint32_t at = 0; at < count; at++) {
            change(port, kind, at);
        }
        for (int at = 0; at < SLICES; at++) {
            double start = nanos();
            check(qos_port_set_rate(port, 0, 100000000000 - 1000 * (SLICES * kind + at + 1), NULL, NULL));
            times[at] = nanos() - start;
        }
        printf("a fall in the link's rate, %s calls: median %.1f us\n", kind == ADD ? "without" : "with", median(times, SLICES) / 1e3);
    }
    check(qos_port_free(port));
}

// Every frame has a new 5-tuple, and is hashed.
static double time_frames(qos_port *port, uint32_t subscribers, bool in_bursts) {
    static uint64_t random = 1;
    uint8_t bytes[BURST][FRAME] = {0};
    qos_frame frames[BURST];
    qos_packet packets[BURST] = {0};
    double start = nanos();
    for (int done = 0; done < SLICE; done += BURST) {
        for (int at = 0; at < BURST; at++) {
            random = random * 6364136223846793005u + 1442695040888963407u;
            uint32_t dst = __builtin_bswap32(address_of((random >> 32) * subscribers >> 32) + 1), ports = random >> 16;
            bytes[at][12] = 8, bytes[at][14] = 0x45, bytes[at][23] = 17;
            memcpy(&bytes[at][30], &dst, 4), memcpy(&bytes[at][34], &ports, 4);
            frames[at] = (qos_frame){bytes[at], FRAME};
        }
        for (int at = 0; at < BURST && !in_bursts; at++) {
            check(qos_port_classify(port, QOS_LINK_ETHERNET, bytes[at], FRAME, false, &packets[at]));
        }
        check(qos_port_classify_burst(port, QOS_LINK_ETHERNET, frames, false, packets, in_bursts ? BURST : 0));
    }
    return (nanos() - start) / SLICE;
}

static qos_port *port_with(uint32_t count) {
    qos_port *port = new_port();
    double before = resident_bytes();
    for (uint32_t at = 0; at < count; at++) {
        change(port, ADD, at);
    }
    if (count > FEW) {
        printf("an idle subscriber takes %.0f bytes\n", (resident_bytes() - before) / count);
    }
    return port;
}

int main(int words, char **word) {
    long count = words == 2 ? atol(word[1]) : 100000;
    if (words > 2 || count <= FEW || count > 1000000) {
        fprintf(stderr, "usage: run [%d to 1000000]\n", FEW + 1);
        return 2;
    }
    time_changes(count);
    qos_port *few = port_with(FEW), *many = port_with(count);
    for (int in_bursts = 0; in_bursts < 2; in_bursts++) {
        double small[SLICES], large[SLICES], ratios[SLICES];
        for (int at = 0; at < SLICES; at++) {
            small[at] = time_frames(few, FEW, in_bursts);
            time_frames(many, count, in_bursts);
            large[at] = time_frames(many, count, in_bursts);
            ratios[at] = large[at] / small[at];
        }
        printf("a frame %-9s among %d: %3.0f ns; among %ld: %3.0f ns, %.1f times that\n", in_bursts ? "in bursts" : "alone", FEW,
               median(small, SLICES), count, median(large, SLICES), median(ratios, SLICES));
    }
    check(qos_port_free(few));
    check(qos_port_free(many));
    time_rate_changes(count < 100000 ? count : 100000);
    return 0;
}
