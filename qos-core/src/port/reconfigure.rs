//! Swapping a port's discipline while it has flows and packets.

use alloc::vec::Vec;

use super::plugins::{Plugins, UNREGULATED};
use super::profiles::Terms;
use super::reservations::Reserved;
use super::{Dropped, Port, PortConfig, Ties};
use crate::packet::Stage;
use crate::{
    Choice, ClassIndex, Discipline, Enforces, FlowError, FlowId, FlowIndex, FlowSpec, Promise,
    Refusal, SchedulerTraits, Shortfall, Time,
};

/// A flow under the new plugins.
struct Renewed {
    flow: FlowIndex,
    terms: Terms,
    /// Whether the regulator that it has now goes on with it.
    keeps_regulator: bool,
}

fn refuse<T>(message: impl Into<alloc::string::String>) -> Result<T, FlowError> {
    Err(Refusal::new(Shortfall::Other, message).into())
}

impl<P> Port<P> {
    /// Swaps the discipline and the admission test (`None` for the tightest that fits), keeping
    /// the flows, their handles and their packets. It fails, and nothing changes, if a flow does
    /// not suit them, if a new test that makes promises cannot keep an old one, or if the rest of
    /// a flow's path relies on something that would change.
    ///
    /// The new scheduler takes the queued packets as if they had just arrived. Promises hold
    /// throughout if no flow had an eligible packet. Otherwise the time that such packets have
    /// already waited comes on top, until their flows have caught up; best effort waits for that.
    ///
    /// On a port with promises, a regulator that stays keeps its state. Any other starts afresh.
    pub fn reconfigure(
        &mut self,
        now: Time,
        discipline: &Discipline,
        admission: Option<Choice>,
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> Result<(), FlowError> {
        let now = self.advance(now, &mut on_drop);
        self.free_transit();
        if self.transit.flow.is_some() {
            return refuse("it is core for flows of other ports; release those first");
        }
        self.accounts.flows().try_for_each(|flow| {
            self.check_stamps_and_groups(flow, &self.terms_of(flow).contract, None)
        })?;
        let config = PortConfig { admission, ..self.config.clone() };
        let mut plugins = Plugins::new(&self.registry, discipline, &config, &self.classes, now)?;
        let has_promises =
            self.accounts.flows().any(|flow| self.terms_of(flow).promise.firm().is_some());
        let is_same = plugins.discipline == self.plugins.discipline
            && plugins.admission_choice == self.plugins.admission_choice;
        if is_same && has_promises {
            self.config = config;
            return Ok(());
        }
        let flows = self.renew_flows(&mut plugins, &config, has_promises)?;
        self.config = config;
        self.switch_to(plugins, flows);
        self.return_refused(&mut on_drop);
        Ok(())
    }

    /// Has the new admission test count every flow.
    fn renew_flows(
        &self,
        plugins: &mut Plugins,
        config: &PortConfig,
        has_promises: bool,
    ) -> Result<Vec<Renewed>, FlowError> {
        let (mut flows, mut reserved) = (Vec::new(), Reserved::default());
        for flow in self.accounts.flows() {
            let old = self.terms_of(flow);
            if old.contract.is_best_effort {
                continue;
            }
            let terms = self.renew(old, plugins)?;
            self.check_ties_of_renewal(old, &terms, plugins.traits.order)?;
            reserved.check_room(&terms, config, self.store.capacity())?;
            reserved = reserved.plus(Reserved::of(&terms, config));
            plugins.admit(terms.regulator, &terms.contract);
            // A named `ats` group would go on waiting for packets that have been taken back.
            let keeps_regulator = has_promises
                && old.contract.group.is_none()
                && plugins.choice_at(terms.regulator) == self.plugins.choice_at(old.regulator);
            let renewed = Renewed { flow, terms, keeps_regulator };
            if Ties::of(old).is_trusted {
                self.check_seamless(&renewed, plugins.traits)?;
            }
            flows.push(renewed);
        }
        Ok(flows)
    }

    /// A flow's terms under other plugins, with the bound that it was promised.
    fn renew(&self, old: &Terms, plugins: &mut Plugins) -> Result<Terms, FlowError> {
        let promised = old.promise.firm().filter(|_| plugins.admission.can_promise());
        let mut spec = old.spec.clone();
        spec.hop_delay = spec.hop_delay.or(promised.map(|bound| bound.delay));
        let mut terms = self.terms_under(plugins, &spec)?;
        // The previous port has not been told that this one would rely on its labels.
        if old.ties.is_some() && terms.contract.needs_labels() && !old.contract.needs_labels() {
            spec.upstream.iter_mut().for_each(|upstream| upstream.shape = None);
            spec.upstream.iter_mut().for_each(|upstream| upstream.stamped = None);
            terms = self.terms_under(plugins, &spec)?;
        }
        let Some(promised) = promised else { return Ok(Terms { ties: old.ties, ..terms }) };
        // It was promised less than it asked for. If the next port holds its packets for the
        // difference, it has never counted on that.
        let is_longer = terms.promise.firm().is_some_and(|bound| bound.delay > promised.delay);
        if is_longer && !Ties::of(old).is_trusted {
            terms = self.terms_under(plugins, &spec.hop_delay(promised.delay))?;
        }
        match terms.promise {
            Promise::Nothing(why) => refuse(alloc::format!("a flow would lose its promise: {why}")),
            Promise::Firm(bound) if bound.misses_per_billion > promised.misses_per_billion => {
                refuse("a flow would miss its bound more often than it was promised")
            }
            _ => Ok(Terms { ties: old.ties, ..terms }),
        }
    }

    fn terms_under(&self, plugins: &mut Plugins, spec: &FlowSpec) -> Result<Terms, FlowError> {
        let (regulator, contract) =
            plugins.resolve(&self.registry, &self.config.link, &self.classes, spec)?;
        plugins.check_fit(regulator, &contract)?;
        let promise = plugins.try_flow(&contract, None, None)?;
        Ok(Terms::new(spec, contract, plugins.qualify(promise, regulator, &contract), regulator))
    }

    /// Refuses unless a flow whose shape the next port trusts would keep it through the swap.
    fn check_seamless(&self, new: &Renewed, traits: SchedulerTraits) -> Result<(), FlowError> {
        if !new.keeps_regulator && self.accounts.is_in_use(new.flow) {
            return refuse(
                "another regulator would give a flow a fresh burst, which the next port has no room for; release it first",
            );
        }
        let could_be_late = match traits.isolates_flows() {
            true => self.has_scheduled(new.flow),
            false => self.has_more_than_best_effort(),
        };
        if could_be_late {
            return refuse(
                "queued packets could reach the next port late, and break its promises; try again when they have left",
            );
        }
        Ok(())
    }

    fn switch_to(&mut self, mut plugins: Plugins, flows: Vec<Renewed>) {
        let now = self.clock.now();
        let has_promises = flows.iter().any(|new| new.terms.promise.firm().is_some());
        self.take_all_in_hand(|stage| stage != Stage::Managed);
        self.free_remnants(Time::MAX);
        self.remnants = Default::default();
        self.catch_up = Default::default();
        for new in &flows {
            if has_promises
                && !new.keeps_regulator
                && new.terms.contract.regulation != Enforces::Nothing
            {
                self.regulate_excess_anew(new.flow);
            }
            self.note_backlog(new.flow, &new.terms);
            let regulator = self.regulator_of(new.flow);
            self.repeal(new.flow, if new.keeps_regulator { regulator } else { UNREGULATED });
        }
        if flows.iter().any(|new| new.keeps_regulator) {
            plugins.inherit_regulators(&mut self.plugins);
        }
        self.plugins = plugins;
        self.plugins.scheduler.reserve(self.store.slots());
        for (class, _) in self.classes.below(ClassIndex::ROOT) {
            if let Some(FlowId { index, .. }) = self.classes.get(class).best_effort {
                let contract = self.terms_of(index).contract;
                self.plugins.scheduler.set_flow(now, index, &contract);
            }
        }
        for Renewed { flow, terms, .. } in flows {
            self.plugins.serve(now, flow, terms.regulator, &terms.contract);
            self.spare.reserve(&terms.contract);
            self.record(flow, terms);
        }
        self.begin_catching_up();
        self.introduce_best_effort();
        self.keep_stamps();
        self.put_back_in_hand();
        self.feed_scheduler(FlowIndex::BEST_EFFORT);
        self.remnants.is_unaccounted = self.scheduled > 0
            && self.plugins.admission.can_promise()
            && !self.plugins.traits.isolates_flows();
        self.awaits_quiet = true;
        self.look_for_quiet();
    }

    /// Has a flow's packets in hand pass its new regulator, if it holds more than a promise allows
    /// for. As eligible packets they could delay every other flow without limit.
    fn regulate_excess_anew(&mut self, flow: FlowIndex) {
        let allowed = self.terms_of(flow).promise.firm().map_or(0, |bound| bound.buffer.as_bytes());
        let queued = self.accounts.counters(self.accounts.id_of(flow)).unwrap_or_default().queued;
        if queued.bytes <= allowed {
            return;
        }
        for id in self.queued_of(flow).collect::<Vec<_>>() {
            let packet = &mut self.store.packets[id];
            if packet.stage() == Stage::Scheduler {
                packet.set_stage(Stage::Calendar);
                packet.time = self.clock.now().as_nanos();
            }
        }
    }
}
