//! From one scenario to the next, with the queued packets.

use std::collections::HashMap;

use qos_core::{Count, Time};

use super::signals::Signals;
use super::{LABELLED, Relay};
use crate::domain::Passage;
use crate::parcel::Parcel;
use crate::stats::FlowStats;

/// What outlives a scenario.
pub struct Handover {
    /// Oldest first.
    queued: Vec<Parcel>,
    stats: HashMap<String, FlowStats>,
    labelled: FlowStats,
    signals: Option<Signals>,
}

impl Relay<'_> {
    pub fn hand_over(mut self) -> Handover {
        let mut queued = Vec::new();
        self.port().drain(|kept| queued.push(kept.packet));
        // They are counted again, perhaps in other flows.
        for parcel in &queued {
            let offered = &mut self.books_of(parcel.flow).0.offered;
            *offered = Count {
                packets: offered.packets - 1,
                bytes: offered.bytes - u64::from(parcel.length.as_bytes()),
            };
        }
        let stats = self.network.flows.into_iter().map(|flow| (flow.name, flow.stats)).collect();
        Handover { queued, stats, labelled: self.labelled, signals: self.signals }
    }

    /// Flows of the same name keep their counts, and their reservations if they ask for the same.
    pub fn take_over(&mut self, now: Time, mut before: Handover) {
        for flow in &mut self.network.flows {
            flow.stats = before.stats.remove(&flow.name).unwrap_or_default();
        }
        self.labelled = before.labelled;
        if let Some((signals, before)) = self.signals.as_mut().zip(before.signals) {
            signals.take_over(now, before, &mut self.network);
        }
        for mut parcel in before.queued {
            let Some(mut frame) = parcel.frame.take() else { continue };
            // A port that is no longer core must not pass on what only the old domain could read.
            if parcel.flow == LABELLED && !self.border.is_core {
                Passage::strip(&mut frame);
            }
            self.enter(now, *frame, Some(&parcel));
        }
    }
}
