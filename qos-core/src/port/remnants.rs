//! Shares that flows have given up, but that others cannot have yet.
//!
//! A flow's sent packets have delayed those still queued. If its share went to another flow at
//! once, the two bursts together could break a promise that allowed for one.

use alloc::vec::Vec;

use core::iter::successors;

use super::Port;
use super::accounts::older;
use crate::packet::Stage;
use crate::{Contract, Enforces, FlowIndex, Refusal, Shortfall, Span, Time};

#[derive(Debug)]
struct Remnant {
    contract: Contract,
    /// When it is harmless, if the scheduler could tell. Otherwise the busy period has to end.
    free_at: Option<Time>,
    busy_period: u64,
}

#[derive(Debug, Default)]
pub(super) struct Remnants {
    remnants: Vec<Remnant>,
    /// Counts the times that the scheduler got a packet while it had none.
    pub busy_period: u64,
    /// The longest delay that has been promised; `None` while there is nothing to protect.
    pub horizon: Option<Span>,
}

impl<P> Port<P> {
    /// What must stay counted of a flow's `old` contract, if it goes or changes to `new`.
    pub(super) fn remnant_of(
        &self,
        flow: FlowIndex,
        old: &Contract,
        new: Option<&Contract>,
    ) -> Option<Contract> {
        let others_wait = self.scheduled > 0 && self.remnants.horizon.is_some();
        if !others_wait
            || !(self.accounts.has_sent(flow) || self.accounts.table[flow].packets() > 0)
        {
            return None;
        }
        let remnant = Contract { promised: None, ..*old };
        match new {
            Some(new) if self.plugins.traits.shares_by_rate => {
                let given_up =
                    old.wire_rate.unwrap_or_default() - new.wire_rate.unwrap_or_default();
                (given_up.as_bits() > 0)
                    .then_some(Contract { wire_rate: Some(given_up), ..remnant })
            }
            Some(new) if old.sends_like(new) && !self.plugins.scheduler.must_requeue(old, new) => {
                None
            }
            _ => Some(remnant),
        }
    }

    /// Packets that changed their priority or deadline would all arrive there at once, in a burst
    /// that no regulator had limited.
    pub(super) fn check_requeue(
        &self,
        flow: FlowIndex,
        old: &Contract,
        new: &Contract,
    ) -> Result<(), Refusal> {
        let moves = !self.plugins.traits.shares_by_rate
            && self.remnants.horizon.is_some()
            && new.regulation != Enforces::Nothing
            && self.plugins.scheduler.must_requeue(old, new);
        let packets = &self.store.packets;
        let mut queued = successors(self.accounts.newest(flow, packets), |&id| older(id, packets));
        if moves && queued.any(|id| packets[id].stage() == Stage::Scheduler) {
            let message =
                "moving its eligible packets could break a promise; try again when they have left";
            return Err(Refusal::new(Shortfall::Other, message));
        }
        Ok(())
    }

    /// Counts a remnant. Its flow's packets must be out of the scheduler, and its old terms still in.
    pub(super) fn keep_remnant(&mut self, flow: FlowIndex, contract: Contract) {
        let free_at = self.lead_of(flow).map(|lead| self.clock.now() + lead);
        self.plugins.admission.insert(&contract);
        self.spare.reserve(&contract);
        self.remnants.remnants.push(Remnant {
            contract,
            free_at,
            busy_period: self.remnants.busy_period,
        });
    }

    pub(super) fn lead_of(&mut self, flow: FlowIndex) -> Option<Span> {
        self.plugins.scheduler.lead(self.clock.now(), flow, self.remnants.horizon?)
    }

    /// Frees the remnants that can do no more harm, and returns when the next one will be.
    pub(super) fn free_remnants(&mut self) -> Time {
        if self.remnants.remnants.is_empty() {
            return Time::MAX;
        }
        let (now, horizon) = (self.clock.now(), self.remnants.horizon.unwrap_or_default());
        let is_quiet = self.scheduled == 0 || self.plugins.scheduler.is_caught_up(now, horizon);
        self.remnants.remnants.retain(|remnant| {
            let is_over = remnant
                .free_at
                .map_or(remnant.busy_period != self.remnants.busy_period, |at| at <= now);
            if is_quiet || is_over {
                self.plugins.admission.remove(&remnant.contract);
                self.spare.release(&remnant.contract);
            }
            !(is_quiet || is_over)
        });
        self.remnants
            .remnants
            .iter()
            .filter_map(|remnant| remnant.free_at)
            .min()
            .unwrap_or(Time::MAX)
    }
}
