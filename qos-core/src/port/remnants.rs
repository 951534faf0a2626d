//! Shares that flows have given up, but that others cannot have yet.
//!
//! A flow's sent packets have delayed those still queued. If its share went to another flow at
//! once, the two bursts together could break a promise that allowed for one.

use alloc::vec::Vec;

use super::Port;
use crate::{
    Contract, Enforces, FlowIndex, Link, PacketId, Promise, Refusal, Shortfall, Span, Time,
};

#[derive(Debug)]
struct Remnant {
    contract: Contract,
    /// When it is harmless. If the scheduler could not tell, that has to become quiet.
    free_at: Time,
}

#[derive(Debug, Default)]
pub(super) struct Remnants {
    remnants: Vec<Remnant>,
    /// The furthest that a flow's packet can be due from its start: the longest delay, or time
    /// for one packet at the flow's rate, that any flow has had.
    horizon: Span,
    has_promised: bool,
    /// The scheduler may hold more than the flows and the remnants account for.
    pub is_unaccounted: bool,
}

impl Remnants {
    pub fn note_flow(&mut self, flow: &Contract, link: &Link) {
        let promised = flow.promised.map(|bound| bound.delay);
        let packet = flow.wire_rate.map(|rate| rate.time_for(flow.max_packet + link.overhead));
        self.horizon =
            [promised, flow.hop_delay, packet].into_iter().flatten().fold(self.horizon, Span::max);
        self.has_promised |= promised.is_some();
    }
}

impl<P> Port<P> {
    /// What must stay counted of a flow's `old` contract, if it goes or changes to `new`, with the
    /// regulator in that place.
    pub(super) fn remnant_of(
        &self,
        flow: FlowIndex,
        old: &Contract,
        new: Option<(&Contract, usize)>,
    ) -> Option<Contract> {
        let others_wait = self.scheduled > 0 && self.plugins.admission.can_promise();
        if !others_wait || !self.accounts.is_in_use(flow) {
            return None;
        }
        let remnant = Contract { promised: None, ..*old };
        match new {
            Some((new, _)) if self.plugins.traits.shares_by_rate => {
                let given_up =
                    old.wire_rate.unwrap_or_default() - new.wire_rate.unwrap_or_default();
                // Some latencies count a largest packet of each flow, and one may still be leaving.
                let shrinks = new.largest_let_in() < old.largest_let_in();
                (given_up.as_bits() > 0 || shrinks)
                    .then_some(Contract { wire_rate: Some(given_up), ..remnant })
            }
            // Another regulator would not know what the flow has sent.
            Some((new, regulator))
                if regulator == self.regulator_of(flow)
                    && new.covers(old)
                    && !self.plugins.scheduler.must_requeue(old, new) =>
            {
                None
            }
            _ => Some(remnant),
        }
    }

    /// Refuses a change with which the flow's queued packets would be more than was admitted.
    pub(super) fn check_queued(
        &self,
        flow: FlowIndex,
        old: &Contract,
        new: &Contract,
    ) -> Result<(), Refusal> {
        // They would all reach their new priority or deadline at once, past any regulator.
        let moves = !self.plugins.traits.shares_by_rate
            && self.remnants.has_promised
            && new.regulation != Enforces::Nothing
            && self.plugins.scheduler.must_requeue(old, new);
        let shrinks =
            self.plugins.admission.can_promise() && new.largest_let_in() < old.largest_let_in();
        let is_too_long = |id: PacketId| self.store.packets[id].length > new.largest_let_in();
        let what = if moves && self.has_scheduled(flow) {
            "moving its eligible packets"
        } else if shrinks && self.queued_of(flow).any(is_too_long) {
            "its queued packets that are now too long"
        } else {
            return Ok(());
        };
        let message = alloc::format!("{what} could break a promise; try again when they have left");
        Err(Refusal::new(Shortfall::Other, message))
    }

    /// Refuses a first promise while the scheduler may hold more than the flows account for.
    pub(super) fn check_accounted(
        &self,
        promise: &Promise,
        leaves_remnant: bool,
    ) -> Result<(), Refusal> {
        let is_unaccounted = self.remnants.is_unaccounted || leaves_remnant && self.frees_at_once();
        if promise.firm().is_some() && is_unaccounted && self.scheduled > 0 {
            let message = "packets that an earlier change delayed are still queued; try again when the scheduler has run empty";
            return Err(Refusal::new(Shortfall::Other, message));
        }
        Ok(())
    }

    /// A busy period may never end, so a port that has promised nothing does not wait for that.
    fn frees_at_once(&self) -> bool {
        !self.remnants.has_promised
            && !self.plugins.traits.shares_by_rate
            && !self.plugins.traits.reads_stamps
    }

    /// Counts a remnant. Its flow's packets must be out of the scheduler, and its old terms still in.
    pub(super) fn keep_remnant(&mut self, flow: FlowIndex, contract: Contract) {
        self.awaits_quiet = true;
        if self.frees_at_once() {
            self.remnants.is_unaccounted = true;
            return;
        }
        let (now, horizon) = (self.clock.now(), self.horizon_for(flow));
        let lead = self.settled_scheduler().lead(now, flow, horizon);
        self.plugins.admission.insert(&contract);
        self.spare.reserve(&contract);
        let free_at = lead.map_or(Time::MAX, |lead| now + lead);
        self.remnants.remnants.push(Remnant { contract, free_at });
    }

    /// The horizon of all that `flow` may have overtaken, best effort included.
    pub(super) fn horizon_for(&self, flow: FlowIndex) -> Span {
        match flow {
            FlowIndex::BEST_EFFORT => self.remnants.horizon,
            _ => self.horizon(),
        }
    }

    /// The horizon of every flow, and of best effort.
    pub(super) fn horizon(&self) -> Span {
        let largest = self.config.link.max_wire_packet();
        let best_effort = self.spare.in_force.map(|rate| rate.time_for(largest));
        self.remnants.horizon.max(best_effort.unwrap_or_default())
    }

    /// Frees the remnants that are harmless by `time`, and returns when the next one will be.
    pub(super) fn free_remnants(&mut self, time: Time) -> Time {
        let remnants = &mut self.remnants.remnants;
        for remnant in remnants.extract_if(.., |remnant| remnant.free_at <= time) {
            self.plugins.admission.remove(&remnant.contract);
            self.spare.release(&remnant.contract);
        }
        remnants.iter().map(|remnant| remnant.free_at).min().unwrap_or(Time::MAX)
    }

    /// Ends every wait if the scheduler is quiet: it has no packet that is on schedule, so none that
    /// anything sent before now can have delayed.
    ///
    /// Only calls that take packets out for good may ask. A flow that is being requeued is still
    /// there, and a refused call must change nothing.
    #[inline]
    pub(super) fn look_for_quiet(&mut self) {
        if self.awaits_quiet {
            self.end_waits_if_quiet();
        }
    }

    #[cold]
    fn end_waits_if_quiet(&mut self) {
        let (now, horizon) = (self.clock.now(), self.horizon() + self.catch_up.lead());
        if self.scheduled > 0 && !self.plugins.scheduler.is_caught_up(now, horizon) {
            return;
        }
        self.awaits_quiet = false;
        self.remnants.is_unaccounted = false;
        self.free_remnants(Time::MAX);
        self.spare.settle();
        self.end_catching_up();
    }
}
