//! The flows that a `split` makes on a live link, where they must also go again.

use std::collections::HashMap;

use qos_admission::path::establish;
use qos_core::{FiveTuple, FlowId, Span, Time};
use qos_scenario::setup::request_of;

use crate::network::Network;

/// A flow that has been silent for between one and two of these is forgotten.
const SWEEP: Span = Span::secs(30);

struct Made {
    /// `None` if it was refused.
    handle: Option<FlowId>,
    is_recent: bool,
}

#[derive(Default)]
pub(super) struct Splits {
    /// By the scenario's flow that they come from.
    made: HashMap<usize, HashMap<FiveTuple, Made>>,
    next_sweep: Option<Time>,
}

impl Splits {
    pub fn handle_for(
        &mut self,
        network: &mut Network<'_>,
        now: Time,
        flow: usize,
        tuple: FiveTuple,
    ) -> Option<FlowId> {
        let (plan, made) = (&network.scenario.flows[flow], self.made.entry(flow).or_default());
        if !made.contains_key(&tuple) && Some(made.len()) >= plan.splits_into() {
            return None;
        }
        self.next_sweep.get_or_insert(now + SWEEP);
        let own = made.entry(tuple).or_insert_with(|| {
            let channel = request_of(plan).and_then(|request| {
                establish(&mut network.ports, now, &request, |_, lost| network.dropped.push(lost))
                    .ok()
            });
            Made { handle: channel.map(|channel| channel.hops[0].1), is_recent: true }
        });
        own.is_recent = true;
        own.handle
    }

    pub fn next_sweep(&self) -> Option<Time> {
        self.next_sweep
    }

    pub fn sweep(&mut self, network: &mut Network<'_>, now: Time, port: usize) {
        if self.next_sweep.is_none_or(|due| now < due) {
            return;
        }
        let port = &mut network.ports[port];
        let mut stays = |own: &mut Made| {
            let has_packets = own
                .handle
                .and_then(|handle| port.flow_counters(handle).ok())
                .is_some_and(|counters| counters.queued.packets > 0);
            let stays = std::mem::take(&mut own.is_recent) || has_packets;
            if let Some(handle) = own.handle.filter(|_| !stays) {
                // Nothing else removes it, so its handle is good.
                let _ = port.remove_flow(now, handle, |lost| network.dropped.push(lost));
            }
            stays
        };
        self.made.values_mut().for_each(|made| made.retain(|_, own| stays(own)));
        self.next_sweep = self.made.values().any(|made| !made.is_empty()).then_some(now + SWEEP);
    }
}
