//! All the flows that a port is core for, as one account.

use alloc::vec::Vec;

use super::Port;
use super::profiles::Terms;
use crate::{
    Bound, Contract, Enforces, FlowError, FlowId, FlowSpec, Promise, Rate, Refusal, Role, Share,
    Shortfall, Span, Stamping, Time,
};

/// The discipline's own regulator is the one that can serve without flow state.
pub(super) const OWN_REGULATOR: usize = 0;

#[derive(Debug, Default)]
pub(super) struct Transit {
    pub flow: Option<FlowId>,
    share: Share,
    /// Shares whose last packets may still be on their way, and until when.
    leaving: Vec<(Time, Share)>,
}

impl<P> Port<P> {
    /// What is set aside for the flows that this port is core for.
    pub fn transit(&self) -> Share {
        self.transit.share
    }

    /// The handle that those flows' packets share, while there are any such flows.
    pub fn transit_flow(&self) -> Option<FlowId> {
        self.transit.flow
    }

    /// The stamps that it can be core for, if any.
    pub fn transit_stamping(&self) -> Option<Stamping> {
        self.transit_contract(Rate::ZERO).ok()?.regulation.stamping()
    }

    /// Sets more aside for such flows, and returns the handle that all their packets use.
    /// A [`Quote`](crate::Quote) says how much one needs.
    ///
    /// Under start times, a share without a `demand` must have no rate. That suits a host whose
    /// signalling tests the flows, and which only sets their buffer aside here.
    pub fn reserve_transit(&mut self, share: Share) -> Result<FlowId, FlowError> {
        let terms = self.judge_transit(&[share])?;
        let timed = self.timed_contract(share);
        let index = match self.transit.flow {
            Some(flow) => {
                self.repeal(flow.index, OWN_REGULATOR);
                flow.index
            }
            None => self.accounts.open(),
        };
        self.enact(index, terms, Span::ZERO);
        if let Some(timed) = &timed {
            self.plugins.admission.insert(timed);
            self.remnants.note_flow(timed, &self.config.link);
        }
        self.transit.share = self.transit.share + share;
        Ok(*self.transit.flow.insert(self.accounts.id_of(index)))
    }

    /// Whether [`reserve_transit`](Self::reserve_transit) would take all these shares.
    #[doc(hidden)]
    pub fn check_transit(&mut self, shares: &[Share]) -> Result<(), FlowError> {
        self.judge_transit(shares).map(drop)
    }

    /// The terms of the shared handle with these shares added, if they fit.
    fn judge_transit(&mut self, shares: &[Share]) -> Result<Terms, FlowError> {
        self.free_remnants(self.clock.now());
        self.free_transit();
        let total = shares.iter().fold(self.transit.share, |sum, &share| sum + share);
        let terms = self.transit_terms(total)?;
        let mut timed = Vec::new();
        for &share in shares {
            match self.timed_contract(share) {
                Some(contract) => timed.push(contract),
                None if terms.contract.timetable().is_some() && share.rate > Rate::ZERO => {
                    let message = "under start times a rate alone cannot be tested; give the share its `demand`, or no rate";
                    return Err(Refusal::new(Shortfall::Other, message).into());
                }
                None => {}
            }
        }
        // The test is of all that it counts, so the last flow's verdict holds for the others too.
        if let Some((last, others)) = timed.split_last() {
            others.iter().for_each(|other| self.plugins.admission.insert(other));
            let verdict = self.plugins.try_flow(last, None, None);
            others.iter().for_each(|other| self.plugins.admission.remove(other));
            self.check_accounted(&verdict?, false)?;
        }
        let old = self.transit.flow.map(|flow| self.terms_of(flow.index).contract);
        let promise = self.plugins.try_flow(&terms.contract, old.as_ref(), None)?;
        self.check_accounted(&promise, false)?;
        self.check_room(&terms, self.transit.flow)?;
        self.accounts.check_room(self.proposals + usize::from(old.is_none()))?;
        Ok(terms)
    }

    /// Frees a share `after` a time in which its last packets are sure to have left.
    pub fn release_transit(&mut self, now: Time, share: Share, after: Span) {
        self.note_time(now);
        let now = self.clock.port_time(now).max(self.clock.now());
        self.transit.leaving.push((now + after, share));
        self.free_transit();
    }

    pub(super) fn free_transit(&mut self) {
        let (now, before) = (self.clock.now(), self.transit.share);
        let gone: Vec<_> = self.transit.leaving.extract_if(.., |(at, _)| *at <= now).collect();
        self.transit.share = gone.iter().fold(before, |rest, &(_, share)| rest - share);
        let Some(flow) = self.transit.flow else { return };
        for (_, share) in gone {
            let Some(timed) = self.timed_contract(share) else { continue };
            self.plugins.admission.remove(&timed);
            if self.scheduled > 0 {
                self.keep_remnant(flow.index, timed);
            }
        }
        if self.transit.share == Share::default() && self.accounts.table[flow.index].packets() == 0
        {
            self.repeal(flow.index, super::plugins::UNREGULATED);
            self.settled_scheduler().remove_flow(now, flow.index);
            self.accounts.close(flow.index);
            self.transit.flow = None;
        } else if self.transit.share != before
            && let Ok(terms) = self.transit_terms(self.transit.share)
        {
            self.repeal(flow.index, OWN_REGULATOR);
            self.enact(flow.index, terms, Span::ZERO);
        }
    }

    /// What admission counts a share as, beside the sum of all, if its flows have a timetable.
    fn timed_contract(&self, share: Share) -> Option<Contract> {
        let ((demand, copies), mut stamping) = share.demand.zip(self.transit_stamping())?;
        stamping.timetable.as_mut()?.demand = demand;
        let regulation = Enforces::Stamps(stamping);
        Some(Contract {
            regulation,
            copies,
            hop_delay: Some(demand.delay?),
            is_transit: true,
            ..Contract::default()
        })
    }

    fn transit_contract(&self, rate: Rate) -> Result<Contract, Refusal> {
        let mut contract = Contract {
            wire_rate: Some(rate),
            is_transit: true,
            is_best_effort: false,
            copies: 1,
            ..self.best_effort_contract()
        };
        let own = self.plugins.own_regulator();
        contract.regulation = own.map(|own| own.enforces(&contract)).unwrap_or_default();
        match contract.regulation.stamping() {
            Some(stamping)
                if stamping.role == Role::Core && self.plugins.traits.reads(&stamping) =>
            {
                Ok(contract)
            }
            _ => Err(Refusal::new(
                Shortfall::Other,
                "its discipline cannot serve flows without their state",
            )),
        }
    }

    fn transit_terms(&self, share: Share) -> Result<Terms, Refusal> {
        let bound = Bound { buffer: share.buffer, ..Bound::default() };
        let contract = self.transit_contract(share.rate)?;
        let mut terms = Terms::new(&FlowSpec::new(), contract, Promise::Firm(bound), OWN_REGULATOR);
        terms.slots = share.packets;
        Ok(terms)
    }
}
