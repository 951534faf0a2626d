//! Adding, changing and removing flows, while packets are queued.

use super::profiles::Terms;
use super::{Dropped, Port};
use crate::{
    Contract, DropReason, FlowError, FlowId, FlowIndex, FlowSpec, Promise, SettingError, Time,
};

impl<P> Port<P> {
    /// Admits a flow, or says why not.
    pub fn add_flow(&mut self, spec: &FlowSpec) -> Result<FlowId, FlowError> {
        let terms = self.terms_of(spec)?;
        let (regulator, promise) =
            self.plugins.vet(&self.registry, &self.config.link, &terms, None)?;
        let index = self.accounts.open()?;
        self.plugins.set_flow(self.clock.now(), index, (regulator, &terms.contract), None);
        self.record_terms(index, terms, regulator, &promise);
        Ok(self.accounts.id_of(index))
    }

    /// Gives a flow a new spec, which applies at once to its queued packets too.
    /// If that fails, nothing changes.
    pub fn change_flow(
        &mut self,
        now: Time,
        flow: FlowId,
        spec: &FlowSpec,
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> Result<(), FlowError> {
        let (old_profile, old_regulator, old) = self.standing_of(flow)?;
        let terms = self.terms_of(spec)?;
        let (regulator, promise) =
            self.plugins.vet(&self.registry, &self.config.link, &terms, Some(&old))?;
        let now = self.advance(now, &mut on_drop);
        let only_held = !self.plugins.scheduler.must_requeue(&old, &terms.contract);
        self.take_in_hand(flow.index, only_held);
        let new = (regulator, &terms.contract);
        self.plugins.set_flow(now, flow.index, new, Some((old_regulator, &old)));
        self.record_terms(flow.index, terms, regulator, &promise);
        self.profiles.release(old_profile);
        self.spare.release(&old);
        self.put_back_in_hand();
        self.return_refused(&mut on_drop);
        Ok(())
    }

    /// Removes a flow. Its queued packets go to `on_drop`, oldest first.
    pub fn remove_flow(
        &mut self,
        now: Time,
        flow: FlowId,
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> Result<(), FlowError> {
        let (profile, regulator, contract) = self.standing_of(flow)?;
        let now = self.advance(now, &mut on_drop);
        self.take_in_hand(flow.index, false);
        self.drop_in_hand(DropReason::FlowRemoved, &mut on_drop);
        self.plugins.remove_flow(now, flow.index, regulator, &contract);
        self.profiles.release(profile);
        self.spare.release(&contract);
        self.accounts.close(flow.index);
        Ok(())
    }

    fn terms_of(&self, spec: &FlowSpec) -> Result<Terms, SettingError> {
        let contract = Contract::new(spec, &self.config.link)?;
        Ok(Terms { contract, regulator: spec.regulator.clone() })
    }

    /// The profile, regulator and contract of a flow that may be changed.
    fn standing_of(&self, flow: FlowId) -> Result<(u32, usize, Contract), FlowError> {
        if flow == FlowId::BEST_EFFORT {
            return Err(FlowError::BestEffort);
        }
        self.accounts.get(flow).ok_or(FlowError::Stale)?;
        let number = self.accounts.ledgers[flow.index].profile;
        Ok((number, self.profiles[number].regulator, self.profiles[number].terms.contract))
    }

    fn record_terms(
        &mut self,
        index: FlowIndex,
        terms: Terms,
        regulator: usize,
        promise: &Promise,
    ) {
        self.accounts.set_terms(index, &terms.contract, promise.buffer.unwrap_or_default());
        self.spare.reserve(&terms.contract);
        self.accounts.ledgers[index].profile = self.profiles.acquire(terms, regulator);
        self.reserve_calendar();
    }
}
