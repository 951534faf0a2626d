//! Flows that count in admission before they are known to fit their whole path.
//!
//! No regulator or scheduler hears of a proposal, so withdrawing one leaves no trace.

use super::profiles::Terms;
use super::reservations::Reserved;
use super::{Dropped, Port, Quote, Ties};
use crate::{FlowError, FlowId, FlowSpec, Time};

/// A flow that a port counts, but does not serve. It must be confirmed or withdrawn before any
/// packet call on that port.
#[derive(Clone, Copy, Debug)]
#[doc(hidden)]
pub struct Proposal {
    profile: u32,
}

#[doc(hidden)]
impl<P> Port<P> {
    /// Tells the port the time, as a change would.
    pub fn prepare_for_proposals(&mut self, now: Time, mut on_drop: impl FnMut(Dropped<P>)) {
        self.advance(now, &mut on_drop);
    }

    /// Counts a flow, if it fits.
    pub fn propose(&mut self, spec: &FlowSpec) -> Result<(Proposal, Quote), FlowError> {
        let terms = self.judge(spec, None)?.terms;
        let quote = self.quote_of(&terms);
        Ok((self.keep_proposal(terms), quote))
    }

    /// What a proposal would get with another spec.
    pub fn requote(&mut self, proposal: Proposal, spec: &FlowSpec) -> Result<Quote, FlowError> {
        self.judge_in_place_of(proposal, spec).map(|terms| self.quote_of(&terms))
    }

    /// Gives a proposal another spec, or fails and leaves it as it was.
    pub fn amend(&mut self, proposal: &mut Proposal, spec: &FlowSpec) -> Result<(), FlowError> {
        let terms = self.judge_in_place_of(*proposal, spec)?;
        self.retract(*proposal);
        *proposal = self.keep_proposal(terms);
        Ok(())
    }

    /// Forgets a proposal.
    pub fn retract(&mut self, proposal: Proposal) {
        self.uncount(proposal);
        self.plugins.unpin_regulator(self.profiles[proposal.profile].regulator);
        self.profiles.release(proposal.profile);
    }

    /// Makes a flow of a proposal.
    pub fn confirm(&mut self, proposal: Proposal, ties: Ties) -> FlowId {
        let terms = Terms { ties: Some(ties), ..self.profiles[proposal.profile].clone() };
        self.retract(proposal);
        let wait = terms.contract.starts_after;
        self.open_flow(terms, wait)
    }

    fn keep_proposal(&mut self, terms: Terms) -> Proposal {
        self.plugins.pin_regulator(terms.regulator);
        let proposal = Proposal { profile: self.profiles.acquire(terms) };
        self.count(proposal);
        proposal
    }

    fn judge_in_place_of(&mut self, old: Proposal, spec: &FlowSpec) -> Result<Terms, FlowError> {
        self.uncount(old);
        let verdict = self.judge(spec, None);
        self.count(old);
        Ok(verdict?.terms)
    }

    fn count(&mut self, proposal: Proposal) {
        let terms = &self.profiles[proposal.profile];
        self.proposals += 1;
        self.plugins.admission.insert(&terms.contract);
        self.spare.proposed += u128::from(terms.contract.wire_rate.unwrap_or_default().as_bits());
        self.classes.give_rate_to(&terms.contract);
        self.reserved = self.reserved.plus(Reserved::of(terms, &self.config));
    }

    fn uncount(&mut self, proposal: Proposal) {
        let terms = &self.profiles[proposal.profile];
        self.proposals -= 1;
        self.plugins.admission.remove(&terms.contract);
        self.spare.proposed -= u128::from(terms.contract.wire_rate.unwrap_or_default().as_bits());
        self.classes.take_rate_from(&terms.contract);
        self.reserved = self.reserved.minus(Reserved::of(terms, &self.config));
    }
}
