//! Adding, changing and removing flows, while packets are queued.

use super::profiles::Terms;
use super::reservations::Reserved;
use super::transit::OWN_REGULATOR;
use super::{Dropped, Port};
use crate::{
    Bound, Contract, DropReason, FlowError, FlowId, FlowIndex, FlowSpec, Order, Promise, Rate,
    Refusal, Role, Share, Shortfall, Size, Span, Stamping, Time,
};

const NOT_FIRM: &str = "its bound depends on later flows; a `hop_delay` would make it firm";

/// What a port would make of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Quote {
    /// What it would promise.
    pub promise: Promise,
    /// The flow's spec, as the port would complete it.
    pub contract: Contract,
    /// How many of its `max_packets` it would set aside.
    pub packets: u64,
    /// If the port could be core for it: what to [reserve](Port::reserve_transit) in place of adding it.
    pub transit: Option<Share>,
    /// If the port stamps its packets and keeps their deadlines: to within how long.
    #[doc(hidden)]
    pub stamp_latency: Option<Span>,
    /// If the port holds it to its bucket with `ats`, and then in a FIFO queue: that queue's level.
    #[doc(hidden)]
    pub fifo_level: Option<u8>,
}

/// A flow that fits, and what that takes.
pub(super) struct Verdict {
    pub terms: Terms,
    /// What its former terms leave behind.
    remnant: Option<Contract>,
    /// How long the rate that it takes from best effort is still in use.
    wait: Span,
}

impl<P> Port<P> {
    /// Admits a flow, or says why not. [`promise`](Self::promise) tells what it can count on,
    /// which may be nothing.
    pub fn add_flow(&mut self, spec: &FlowSpec) -> Result<FlowId, FlowError> {
        let Verdict { terms, wait, .. } = self.judge(spec, None)?;
        Ok(self.open_flow(terms, wait))
    }

    /// Admits a flow only if it gets a firm bound, and returns that. Otherwise it says why not,
    /// and the port is as it was.
    ///
    /// Where other flows can lengthen its delay, as under `sp`, the flow needs a `hop_delay`.
    pub fn add_promised_flow(&mut self, spec: &FlowSpec) -> Result<(FlowId, Bound), FlowError> {
        let Verdict { terms, wait, .. } = self.judge(spec, None)?;
        let why = match terms.promise {
            Promise::Firm(_) if terms.contract.needs_labels() && !self.carries_labels() => {
                "it needs the previous port's labels, and this port has no carrier for them"
            }
            Promise::Firm(bound) => return Ok((self.open_flow(terms, wait), bound)),
            Promise::Provisional(_) => NOT_FIRM,
            Promise::Nothing(why) => why,
        };
        let message = alloc::format!("nothing can be promised: {why}");
        Err(Refusal::new(Shortfall::Other, message).into())
    }

    pub(super) fn open_flow(&mut self, terms: Terms, wait: Span) -> FlowId {
        let index = self.accounts.open();
        self.enact(index, terms, wait);
        self.accounts.id_of(index)
    }

    /// Tells a port that has had no packet lately the time, so that `add_flow` and `quote` can
    /// use the shares that have become free since.
    pub fn note_time(&mut self, now: Time) {
        // Packets that are due must enter the scheduler at their own times, in a packet call.
        if self.counters.queued.packets == 0 {
            self.clock.update(now);
        }
    }

    /// What `add_flow` would answer, or `change_flow` for the flow `replacing`, without doing it.
    pub fn quote(
        &mut self,
        spec: &FlowSpec,
        replacing: Option<FlowId>,
    ) -> Result<Quote, FlowError> {
        let terms = self.judge(spec, replacing)?.terms;
        Ok(self.quote_of(&terms))
    }

    pub(super) fn quote_of(&self, terms: &Terms) -> Quote {
        let Terms { promise, contract, slots, regulator, .. } = *terms;
        let is_core = regulator == OWN_REGULATOR
            && self.plugins.own_regulator().is_some()
            && contract.regulation.stamping().is_some_and(|stamping| stamping.role == Role::Core);
        let buffer = promise.firm().map_or(Size::ZERO, |bound| bound.buffer);
        let all = |amount: u64| amount.saturating_mul(contract.copies.into());
        let rate = Rate::bit(all(contract.wire_rate.unwrap_or_default().as_bits()));
        let demand = contract.timetable().map(|timetable| (timetable.demand, contract.copies));
        let transit = is_core.then(|| Share {
            demand,
            ..Share::new(rate, Size::bytes(all(buffer.as_bytes())), all(slots))
        });
        let keeps_deadlines = |stamping: &Stamping| {
            let follows_from_rates = stamping.lead.is_none() && stamping.timetable.is_none();
            self.plugins.traits.reads(stamping)
                && self.plugins.admission.can_promise()
                && !self.plugins.garbles(stamping)
                && (follows_from_rates || promise.firm().is_some())
        };
        let stamp_latency =
            contract.regulation.stamping().filter(keeps_deadlines).map(|stamping| stamping.latency);
        let fifo_level = contract.fifo_level(self.plugins.traits.order);
        Quote { promise, contract, packets: slots, transit, stamp_latency, fifo_level }
    }

    /// What a flow has been promised. It is never provisional: [`quote`](Self::quote) gives that.
    pub fn promise(&self, flow: FlowId) -> Result<Promise, FlowError> {
        self.accounts.get(flow).ok_or(FlowError::Stale)?;
        Ok(self.terms_of(flow.index).promise)
    }

    /// The spec that a flow was given, and what the port has made of that.
    pub fn terms(&self, flow: FlowId) -> Result<(&FlowSpec, &Contract), FlowError> {
        self.accounts.get(flow).ok_or(FlowError::Stale)?;
        let terms = self.terms_of(flow.index);
        Ok((&terms.spec, &terms.contract))
    }

    /// Gives a flow a new spec. Its queued packets count against that, as if they had just
    /// arrived. If the change fails, nothing changes.
    pub fn change_flow(
        &mut self,
        now: Time,
        flow: FlowId,
        spec: &FlowSpec,
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> Result<(), FlowError> {
        self.advance(now, &mut on_drop);
        let Verdict { terms, remnant, wait } = self.judge(spec, Some(flow))?;
        let old = self.terms_of(flow.index).contract;
        let only_held = !self.plugins.scheduler.must_requeue(&old, &terms.contract);
        self.take_in_hand(flow.index, only_held);
        remnant.into_iter().for_each(|remnant| self.keep_remnant(flow.index, remnant));
        self.repeal(flow.index, terms.regulator);
        self.enact(flow.index, terms, wait);
        self.return_refused(&mut on_drop);
        Ok(())
    }

    /// Removes a flow. Its queued packets go to `on_drop`, oldest first.
    ///
    /// Its buffer is free at once. Its share of the link is free when the packets that it has sent
    /// can no longer make another flow late, at the latest when the scheduler next runs empty.
    pub fn remove_flow(
        &mut self,
        now: Time,
        flow: FlowId,
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> Result<(), FlowError> {
        self.check_changeable(flow)?;
        let now = self.advance(now, &mut on_drop);
        self.take_in_hand(flow.index, false);
        self.drop_in_hand(DropReason::FlowRemoved, &mut on_drop);
        if let Some(remnant) =
            self.remnant_of(flow.index, &self.terms_of(flow.index).contract, None)
        {
            self.keep_remnant(flow.index, remnant);
        }
        self.repeal(flow.index, super::plugins::UNREGULATED);
        self.settled_scheduler().remove_flow(now, flow.index);
        self.accounts.close(flow.index);
        self.look_for_quiet();
        Ok(())
    }

    fn check_changeable(&self, flow: FlowId) -> Result<(), FlowError> {
        match self.accounts.get(flow) {
            Some(_) if self.terms_of(flow.index).contract.is_best_effort => {
                Err(FlowError::BestEffort)
            }
            _ if Some(flow) == self.transit.flow => Err(Refusal::new(
                Shortfall::Other,
                "this handle is shared by all the flows that the port is core for",
            )
            .into()),
            account => account.map(drop).ok_or(FlowError::Stale),
        }
    }

    #[inline]
    pub(super) fn terms_of(&self, flow: FlowIndex) -> &Terms {
        &self.profiles[self.accounts.ledgers[flow].profile]
    }

    /// Whether a flow fits, and on what terms. Nothing changes but for waits whose time is over.
    pub(super) fn judge(
        &mut self,
        spec: &FlowSpec,
        replacing: Option<FlowId>,
    ) -> Result<Verdict, FlowError> {
        match replacing {
            Some(flow) => self.check_changeable(flow)?,
            None => self.accounts.check_room(self.proposals + 1)?,
        }
        self.free_remnants(self.clock.now());
        self.free_transit();
        let (regulator, mut contract) =
            self.plugins.resolve(&self.registry, &self.config.link, &self.classes, spec)?;
        self.plugins.check_fit(regulator, &contract)?;
        let index = replacing.map(|flow| flow.index);
        let old = index.map(|index| self.terms_of(index).contract);
        let (mut remnant, mut own_lead) = (None, Span::ZERO);
        if let Some((index, old)) = index.zip(old) {
            self.check_stamps_and_groups(index, &old, Some(&contract))?;
            self.check_queued(index, &old, &contract)?;
            remnant = self.remnant_of(index, &old, Some((&contract, regulator)));
            own_lead = self.own_lead(index, &old, &contract);
        }
        let wait = self.wait_for_rate(old.as_ref(), &contract);
        let overhang = self.plugins.scheduler.overhang(index, &contract);
        contract.starts_after = wait.max(own_lead).max(overhang);
        if self.plugins.traits.order == Order::Classes && self.plugins.admission.can_promise() {
            self.classes.check_flow(&contract, old.as_ref())?;
        }
        let promise = self.plugins.try_flow(&contract, old.as_ref(), remnant.as_ref())?;
        let promise = self.plugins.qualify(promise, regulator, &contract);
        self.check_accounted(&promise, remnant.is_some())?;
        let mut terms = Terms::new(spec, contract, promise, regulator);
        if let Some(index) = index {
            terms.ties = self.terms_of(index).ties;
            self.check_ties_of_change(index, &terms)?;
        }
        self.check_room(&terms, replacing)?;
        Ok(Verdict { terms, remnant, wait })
    }

    pub(super) fn check_room(
        &self,
        terms: &Terms,
        replacing: Option<FlowId>,
    ) -> Result<(), Refusal> {
        let freed = replacing.map(|flow| Reserved::of(self.terms_of(flow.index), &self.config));
        self.reserved.minus(freed.unwrap_or_default()).check_room(
            terms,
            &self.config,
            self.store.capacity(),
        )
    }

    /// Puts a flow's terms into force, and then any packets in hand back into their queues.
    pub(super) fn enact(&mut self, index: FlowIndex, terms: Terms, wait: Span) {
        self.settled_scheduler();
        self.plugins.set_flow(self.clock.now(), index, terms.regulator, &terms.contract);
        self.spare.reserve(&terms.contract);
        self.record(index, terms);
        self.put_back_in_hand();
        self.give_up_spare_rate(wait);
    }

    /// Enters terms in the port's own books.
    pub(super) fn record(&mut self, index: FlowIndex, mut terms: Terms) {
        let reserved = Reserved::of(&terms, &self.config);
        self.reserved = self.reserved.plus(reserved);
        self.accounts.set_terms(index, &terms.contract, Size::bytes(reserved.bytes));
        self.classes.add_flow(index, &terms.contract);
        self.remnants.note_flow(&terms.contract, &self.config.link);
        if let Promise::Provisional(_) = terms.promise {
            terms.promise = Promise::Nothing(NOT_FIRM);
        }
        self.accounts.ledgers[index].profile = self.profiles.acquire(terms);
        if self.reserved.slots > self.store.capacity() as u64 {
            self.grow((self.reserved.slots as usize).next_power_of_two());
        }
        self.reserve_calendar();
    }

    /// Takes a flow's terms out of force. `next_regulator` is the one it will have.
    pub(super) fn repeal(&mut self, index: FlowIndex, next_regulator: usize) {
        let profile = self.accounts.ledgers[index].profile;
        let terms = &self.profiles[profile];
        self.plugins.unset_flow(
            index,
            terms.regulator,
            terms.regulator == next_regulator,
            &terms.contract,
        );
        self.spare.release(&terms.contract);
        self.strike(index);
    }

    /// Takes a flow's terms out of the port's own books.
    pub(super) fn strike(&mut self, index: FlowIndex) {
        let profile = self.accounts.ledgers[index].profile;
        let terms = &self.profiles[profile];
        self.classes.remove_flow(index, &terms.contract);
        self.reserved = self.reserved.minus(Reserved::of(terms, &self.config));
        self.profiles.release(profile);
    }
}
