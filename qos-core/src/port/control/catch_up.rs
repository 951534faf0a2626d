//! Letting promised flows make up the time that their packets waited under an earlier discipline.
//!
//! A new scheduler tags a backlog as if it had just arrived, which puts the flow's clock ahead by
//! that time. A flow that goes on sending at its rate would stay so far behind for good. So it gets
//! the spare rate until the scheduler is quiet, and then a fresh clock.

use alloc::vec::Vec;

use super::Control;
use super::profiles::Terms;
use crate::port::datapath::DataPath;
use crate::{Contract, FlowId, FlowIndex, Order, Rate, Span, Time};

#[derive(Debug, Default)]
pub(super) struct CatchUp {
    flows: Vec<FlowId>,
    /// The most by which their clocks can be too far ahead.
    lead: Span,
    /// The spare capacity that is sure to be enough, as rate × time. A flow that sends too much
    /// can keep the scheduler from ever being quiet, and must not starve best effort.
    owed: u128,
    /// The spare rate that has been paying that off, and since when.
    paid_at: (Rate, Time),
}

impl CatchUp {
    pub fn lead(&self) -> Span {
        self.lead
    }

    pub fn takes_spare_rate(&self) -> bool {
        self.owed > 0
    }

    /// When best effort may have its rate at the latest, if that is `spare` from `now` on.
    pub fn ends_by(&mut self, now: Time, spare: Rate) -> Time {
        let (rate, since) = core::mem::replace(&mut self.paid_at, (spare, now));
        self.owed = self.owed.saturating_sub(capacity(rate, now - since));
        match (self.owed, u128::from(spare.as_bits())) {
            (0, _) => Time::ZERO,
            (_, 0) => Time::MAX,
            (owed, spare) => now + Span::nanos(owed.div_ceil(spare).try_into().unwrap_or(u64::MAX)),
        }
    }
}

fn capacity(rate: Rate, span: Span) -> u128 {
    u128::from(rate.as_bits()) * u128::from(span.as_nanos())
}

impl Control {
    /// Notes a flow that brings eligible packets to its `new` terms. It still has its old ones.
    pub(super) fn note_backlog<P>(&mut self, path: &DataPath<P>, flow: FlowIndex, new: &Terms) {
        let count = path.scheduled_of(flow).count() as u64;
        if count == 0 || new.promise.firm().is_none() {
            return;
        }
        let largest = new.contract.max_packet + self.config.link.overhead;
        let each = new.contract.wire_rate.map_or(Span::ZERO, |rate| rate.time_for(largest));
        let longest_wait = self.terms_of(path, flow).promise.firm().map(|bound| bound.delay);
        let lead = longest_wait.into_iter().fold(each.times(count), Span::min);
        self.catch_up.lead = self.catch_up.lead.max(lead);
        self.catch_up.flows.push(path.buffer().accounts().id_of(flow));
    }

    /// Gives the flows that were noted the spare rate of a new scheduler.
    pub(super) fn begin_catching_up<P>(&mut self, path: &mut DataPath<P>) {
        if self.catch_up.flows.is_empty() {
            return;
        }
        let furthest = self.horizon_for(FlowIndex::BEST_EFFORT) + self.catch_up.lead;
        match path.traits().order {
            Order::Classes => path.plugins_mut().scheduler_mut().send_promises_early(furthest),
            _ => self.catch_up.owed = capacity(self.config.link.rate, furthest),
        }
    }

    /// The scheduler is quiet. A flow that still has packets there is beyond its contract.
    pub(super) fn end_catching_up<P>(&mut self, path: &mut DataPath<P>) {
        let now = path.now();
        if !self.catch_up.flows.is_empty() {
            path.plugins_mut().scheduler_mut().send_promises_early(Span::ZERO);
        }
        for flow in core::mem::take(&mut self.catch_up).flows {
            if path.buffer().accounts().exists(flow) && !path.has_scheduled(flow.index) {
                let contract = Contract {
                    starts_after: Span::ZERO,
                    ..self.terms_of(path, flow.index).contract
                };
                let scheduler = path.settled_scheduler();
                scheduler.remove_flow(now, flow.index);
                scheduler.set_flow(now, flow.index, &contract);
            }
        }
    }
}
