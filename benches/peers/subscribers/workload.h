// What both shapers are given: UDP frames of 64 to 1,500 bytes, each to a random subscriber's /29.
#ifndef WORKLOAD_H
#define WORKLOAD_H

#include <stdint.h>

#include <rte_mbuf.h>

enum { BURST = 32, HEADERS = 42, MEAN_LENGTH = 782, BUCKET_BYTES = 3000, PREFIX_BITS = 29 };

typedef struct {
    uint32_t subscribers;
    // Each one's ceiling, in bytes a second.
    uint64_t ceiling;
    // The most packets that can be queued at once.
    uint32_t mbufs;
} plan;

typedef struct shaper shaper;
struct shaper {
    // Finds the subscribers of a burst from its frames, and queues it.
    void (*enqueue)(shaper *, struct rte_mbuf **);
    // Gives up to a burst.
    unsigned (*dequeue)(shaper *, struct rte_mbuf **);
    void (*free)(shaper *);
    uint64_t dropped;
};

static inline uint32_t prefix_of(uint32_t subscriber) {
    return (10u << 24) + (subscriber << (32 - PREFIX_BITS));
}

shaper *rte_shaper(plan);
shaper *our_fifo_shaper(plan);
shaper *our_fq_codel_shaper(plan);

#endif
