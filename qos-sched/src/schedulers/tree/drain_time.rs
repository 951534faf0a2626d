//! How long a flow's queue takes to drain, which decides who loses a packet when the buffer is full.
//!
//! The queue leaves no faster than its ceilings allow, and no slower than its own rate. Between the
//! two, the time that its first packet has waited shows which it is getting.

use qos_core::{ClassIndex, FlowIndex, Size, Span, Time};

use super::Tree;

impl Tree {
    pub(super) fn estimate_drain_time(
        &self,
        now: Time,
        flow: FlowIndex,
        queued: Size,
        first_arrived: Option<Time>,
    ) -> Span {
        let leaf = &self.leaves[flow];
        let (mut class, mut shortest) = (leaf.class, self.link.rate.time_for(queued));
        while class != ClassIndex::ROOT {
            let node = &self.sharing.nodes[class];
            shortest = shortest.max(node.time_at_ceiling(queued));
            class = node.parent;
        }
        let waited = first_arrived.map_or(Span::ZERO, |arrived| now - arrived);
        if waited <= shortest && !leaf.is_regulated {
            return shortest;
        }
        let is_alone = self.families.count(leaf.class) == 1 && leaf.class != ClassIndex::ROOT;
        let rate = self.families.claim_of(flow.into()).and_then(|claim| claim.rate);
        let rate = rate.or(is_alone.then(|| self.families.classes[leaf.class].rate));
        match rate.map(|rate| rate.time_for(queued)) {
            // Its regulator lets it go no faster, and holds packets that the tree does not see.
            Some(longest) if leaf.is_regulated => longest.max(shortest),
            Some(longest) => waited.min(longest).max(shortest),
            None => waited.max(shortest),
        }
    }
}
