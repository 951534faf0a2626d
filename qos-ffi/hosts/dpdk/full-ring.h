// For `test`: a TX ring that is often full, and takes only a part of a burst.
#include <rte_ethdev.h>

static inline uint16_t tx_burst_in_part(uint16_t device, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count) {
    static unsigned calls;
    return ++calls % 3 ? 0 : rte_eth_tx_burst(device, queue, mbufs, (count + 1) / 2);
}

#define rte_eth_tx_burst tx_burst_in_part
