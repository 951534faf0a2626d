//! The rate that reservations leave for best effort, under schedulers that share by rate.

use super::Port;
use crate::{Contract, FlowIndex, Rate, Span, Time};

#[derive(Debug, Default)]
pub(super) struct SpareRate {
    reserved: u128,
    /// The rate at which the scheduler serves best effort. Without one it waits in the background.
    pub in_force: Option<Rate>,
    /// From when a packet call must look at the rate again. One look serves many changes.
    pub review_at: Time,
}

impl SpareRate {
    pub fn reserve(&mut self, contract: &Contract) {
        self.reserved += u128::from(contract.wire_rate.unwrap_or_default().as_bits());
        self.review_at = Time::ZERO;
    }

    pub fn release(&mut self, contract: &Contract) {
        self.reserved -= u128::from(contract.wire_rate.unwrap_or_default().as_bits());
        self.review_at = Time::ZERO;
    }
}

impl<P> Port<P> {
    /// Tells a new scheduler of best effort.
    pub(super) fn introduce_best_effort(&mut self) {
        self.spare.in_force = None;
        if self.plugins.traits.shares_by_rate {
            self.tell_scheduler(self.unreserved_bits());
        }
    }

    fn unreserved_bits(&self) -> u64 {
        u128::from(self.config.link.rate.as_bits()).saturating_sub(self.spare.reserved) as u64
    }

    pub(super) fn review_spare_rate(&mut self) {
        self.spare.review_at = Time::MAX;
        if !self.plugins.traits.shares_by_rate {
            return;
        }
        let exact = self.unreserved_bits();
        let in_force = self.spare.in_force.unwrap_or_default().as_bits();
        let mut spare = exact;
        // A new rate means new tags for all that is queued. While flows come and go, a backlog
        // therefore runs up to a sixteenth below the exact rate, and never above it.
        if self.accounts.table[FlowIndex::BEST_EFFORT].packets() > 0 && in_force != exact {
            self.spare.review_at = self.clock.now() + Span::nanos(1);
            let close_enough = (exact - exact / 16..exact).contains(&in_force);
            spare = if close_enough { in_force } else { exact - exact / 32 };
        }
        if spare == in_force {
            return;
        }
        let (old, new) = (self.best_effort_at(in_force), self.best_effort_at(spare));
        if spare == 0 || in_force == 0 || self.plugins.scheduler.must_requeue(&old, &new) {
            self.take_in_hand(FlowIndex::BEST_EFFORT, false);
        }
        self.tell_scheduler(spare);
        self.put_back_in_hand();
    }

    fn tell_scheduler(&mut self, spare_bits: u64) {
        let (now, contract) = (self.clock.now(), self.best_effort_at(spare_bits));
        if spare_bits > 0 {
            self.plugins.scheduler.set_flow(now, FlowIndex::BEST_EFFORT, &contract);
        } else if self.spare.in_force.is_some() {
            self.plugins.scheduler.remove_flow(now, FlowIndex::BEST_EFFORT);
        }
        self.spare.in_force = (spare_bits > 0).then_some(Rate::bit(spare_bits));
    }

    fn best_effort_at(&self, bits: u64) -> Contract {
        Contract { wire_rate: Some(Rate::bit(bits)), ..self.best_effort_contract() }
    }
}
