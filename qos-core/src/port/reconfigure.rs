//! Changes that touch every queued packet.

use alloc::vec::Vec;
use core::cmp::Reverse;

use super::plugins::Plugins;
use super::{Dropped, Port};
use crate::{Choice, Discipline, DropReason, FlowError, Time};

impl<P> Port<P> {
    /// Swaps the discipline and the admission test (`None` for the tightest that fits), keeping
    /// the flows, their handles and their packets. If any flow does not suit them, nothing changes.
    ///
    /// The new plugins start afresh: buckets are full, and held packets are regulated again.
    pub fn reconfigure(
        &mut self,
        now: Time,
        discipline: &Discipline,
        admission: Option<Choice>,
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> Result<(), FlowError> {
        let config = super::PortConfig { admission, ..self.config.clone() };
        let mut plugins = Plugins::new(&self.registry, discipline, &config)?;
        plugins.scheduler.reserve(self.store.slots());
        let mut verdicts = Vec::new();
        for flow in self.accounts.flows() {
            let terms = &self.profiles[self.accounts.ledgers[flow].profile].terms;
            let (regulator, promise) = plugins.vet(&self.registry, &config.link, terms, None)?;
            plugins.set_flow(self.clock.now(), flow, (regulator, &terms.contract), None);
            verdicts.push((flow, regulator, promise));
        }

        self.advance(now, &mut on_drop);
        self.take_all_in_hand();
        (self.plugins, self.config) = (plugins, config);
        for (flow, regulator, promise) in verdicts {
            let profile = self.accounts.ledgers[flow].profile;
            self.profiles.set_regulator(profile, regulator);
            let contract = &self.profiles[profile].terms.contract;
            self.accounts.set_terms(flow, contract, promise.buffer.unwrap_or_default());
        }
        self.reserve_calendar();
        self.introduce_best_effort();
        self.put_back_in_hand();
        self.return_refused(&mut on_drop);
        Ok(())
    }

    /// Gives every queued packet to `on_drop`, oldest first. The flows stay.
    pub fn drain(&mut self, mut on_drop: impl FnMut(Dropped<P>)) {
        self.take_all_in_hand();
        self.drop_in_hand(DropReason::Drained, &mut on_drop);
    }

    fn take_all_in_hand(&mut self) {
        self.in_hand.extend(self.store.queued());
        self.in_hand.sort_unstable_by_key(|&id| Reverse(self.store.packets[id].sequence()));
        self.withdraw_in_hand();
    }
}
