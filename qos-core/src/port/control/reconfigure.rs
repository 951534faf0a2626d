//! Swapping a port's discipline while it has flows and packets.

use alloc::vec::Vec;

use super::contracts::{Policy, check_fit, qualify};
use super::profiles::Terms;
use super::{Control, Ties};
use crate::port::buffer::Reserved;
use crate::port::datapath::{DataPath, Plugins, UNREGULATED};
use crate::{
    Choice, ClassIndex, Discipline, Dropped, Enforces, FlowError, FlowId, FlowIndex, FlowSpec,
    PortConfig, Promise, Refusal, SchedulerTraits, Shortfall, Size, Time,
};

/// What a port would change to.
struct Successor {
    policy: Policy,
    plugins: Plugins,
}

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

impl Control {
    pub fn reconfigure<P>(
        &mut self,
        path: &mut DataPath<P>,
        now: Time,
        discipline: &Discipline,
        admission: Option<Choice>,
        mut on_drop: impl FnMut(Dropped<P>),
    ) -> Result<(), FlowError> {
        let now = path.advance(now, &mut on_drop);
        self.free_transit(path);
        if self.transit.flow.is_some() {
            return refuse("it is core for flows of other ports; release those first");
        }
        path.buffer().accounts().flows().try_for_each(|flow| {
            self.check_stamps_and_groups(path, flow, &self.terms_of(path, flow).contract, None)
        })?;
        let config = PortConfig { admission, ..self.config.clone() };
        let (policy, plugins) =
            Policy::new(&self.registry, discipline, &config, &self.classes, now)?;
        let has_promises = path
            .buffer()
            .accounts()
            .flows()
            .any(|flow| self.terms_of(path, flow).promise.firm().is_some());
        let is_same = policy.discipline == self.policy.discipline
            && policy.admission_choice == self.policy.admission_choice;
        if is_same && has_promises {
            self.config = config;
            return Ok(());
        }
        let mut next = Successor { policy, plugins };
        let flows = self.renew_flows(path, &mut next, &config, has_promises)?;
        self.config = config;
        self.switch_to(path, next, flows);
        path.return_refused(&mut on_drop);
        Ok(())
    }

    /// Has the new admission test count every flow.
    fn renew_flows<P>(
        &self,
        path: &DataPath<P>,
        next: &mut Successor,
        config: &PortConfig,
        has_promises: bool,
    ) -> Result<Vec<Renewed>, FlowError> {
        let (mut flows, mut reserved) = (Vec::new(), Reserved::default());
        for flow in path.buffer().accounts().flows() {
            let old = self.terms_of(path, flow);
            if old.contract.is_best_effort {
                continue;
            }
            let terms = self.renew(old, next)?;
            self.check_ties_of_renewal(path, old, &terms, next.plugins.traits().order)?;
            let wanted = terms.reserved(config);
            terms.contract.check_buffer(Size::bytes(wanted.bytes))?;
            reserved.check_room(wanted, config, path.buffer().capacity())?;
            reserved = reserved.plus(wanted);
            next.plugins.count_flow(terms.regulator);
            next.policy.admission.insert(&terms.contract);
            // A named `ats` group would go on waiting for packets that have been taken back.
            let keeps_regulator = has_promises
                && old.contract.group.is_none()
                && next.plugins.choice_at(terms.regulator)
                    == path.plugins().choice_at(old.regulator);
            let renewed = Renewed { flow, terms, keeps_regulator };
            if Ties::of(old).is_trusted {
                self.check_seamless(path, &renewed, next.plugins.traits())?;
            }
            flows.push(renewed);
        }
        Ok(flows)
    }

    /// A flow's terms under other plugins, with the bound that it was promised.
    fn renew(&self, old: &Terms, next: &mut Successor) -> Result<Terms, FlowError> {
        let promised = old.promise.firm().filter(|_| next.policy.admission.can_promise());
        let mut spec = old.spec.clone();
        spec.hop_delay = spec.hop_delay.or(promised.map(|bound| bound.delay));
        let mut terms = self.terms_under(next, &spec)?;
        // The previous port has not been told that this one would rely on its labels.
        if old.ties.is_some() && terms.contract.needs_labels() && !old.contract.needs_labels() {
            spec.upstream.iter_mut().for_each(|upstream| upstream.shape = None);
            spec.upstream.iter_mut().for_each(|upstream| upstream.stamped = None);
            terms = self.terms_under(next, &spec)?;
        }
        let Some(promised) = promised else { return Ok(Terms { ties: old.ties, ..terms }) };
        // It was promised less than it asked for. If the next port holds its packets for the
        // difference, it has never counted on that.
        let is_longer = terms.promise.firm().is_some_and(|bound| bound.delay > promised.delay);
        if is_longer && !Ties::of(old).is_trusted {
            terms = self.terms_under(next, &spec.hop_delay(promised.delay))?;
        }
        match terms.promise {
            Promise::Nothing(why) => refuse(alloc::format!("a flow would lose its promise: {why}")),
            Promise::Firm(bound) if bound.misses_per_billion > promised.misses_per_billion => {
                refuse("a flow would miss its bound more often than it was promised")
            }
            _ => Ok(Terms { ties: old.ties, ..terms }),
        }
    }

    fn terms_under(&self, next: &mut Successor, spec: &FlowSpec) -> Result<Terms, FlowError> {
        let Successor { policy, plugins } = next;
        let (regulator, contract) =
            policy.resolve(plugins, &self.registry, &self.config.link, &self.classes, spec)?;
        check_fit(plugins, regulator, &contract)?;
        let promise = policy.try_flow(&contract, None, None)?;
        Ok(Terms::new(spec, contract, qualify(plugins, promise, regulator, &contract), regulator))
    }

    /// Refuses unless a flow whose shape the next port trusts would keep it through the swap.
    fn check_seamless<P>(
        &self,
        path: &DataPath<P>,
        new: &Renewed,
        traits: SchedulerTraits,
    ) -> Result<(), FlowError> {
        if !new.keeps_regulator && path.buffer().accounts().is_in_use(new.flow) {
            return refuse(
                "another regulator would give a flow a fresh burst, which the next port has no room for; release it first",
            );
        }
        let could_be_late = match traits.isolates_flows() {
            true => path.has_scheduled(new.flow),
            false => self.has_more_than_best_effort(path),
        };
        if could_be_late {
            return refuse(
                "queued packets could reach the next port late, and break its promises; try again when they have left",
            );
        }
        Ok(())
    }

    fn switch_to<P>(&mut self, path: &mut DataPath<P>, mut next: Successor, flows: Vec<Renewed>) {
        let now = path.now();
        let has_promises = flows.iter().any(|new| new.terms.promise.firm().is_some());
        path.withdraw_unmanaged();
        self.release_pending(Time::MAX);
        self.pending = Default::default();
        self.catch_up = Default::default();
        for new in &flows {
            if has_promises
                && !new.keeps_regulator
                && new.terms.contract.regulation != Enforces::Nothing
            {
                self.regulate_excess_anew(path, new.flow);
            }
            self.note_backlog(path, new.flow, &new.terms);
            let regulator = self.terms_of(path, new.flow).regulator;
            self.repeal(path, new.flow, if new.keeps_regulator { regulator } else { UNREGULATED });
        }
        if flows.iter().any(|new| new.keeps_regulator) {
            next.plugins.inherit_regulators(path.plugins_mut());
        }
        self.policy = next.policy;
        path.replace_plugins(next.plugins);
        for (class, _) in self.classes.below(ClassIndex::ROOT) {
            if let Some(FlowId { index, .. }) = self.classes.get(class).best_effort {
                let contract = self.terms_of(path, index).contract;
                path.plugins_mut().scheduler_mut().set_flow(now, index, &contract);
            }
        }
        for Renewed { flow, terms, .. } in flows {
            self.serve(path, flow, terms);
        }
        self.begin_catching_up(path);
        self.introduce_best_effort(path);
        path.requeue_withdrawn();
        path.feed_scheduler(FlowIndex::BEST_EFFORT);
        self.pending.is_unaccounted = path.scheduled() > 0
            && self.policy.admission.can_promise()
            && !path.traits().isolates_flows();
        self.awaits_quiet = true;
        self.look_for_quiet(path);
    }

    /// Has a flow's withdrawn packets pass its new regulator, if it holds more than a promise allows
    /// for. As eligible packets they could delay every other flow without limit.
    fn regulate_excess_anew<P>(&self, path: &mut DataPath<P>, flow: FlowIndex) {
        let allowed =
            self.terms_of(path, flow).promise.firm().map_or(0, |bound| bound.buffer.as_bytes());
        if path.buffer().accounts().queued(flow).bytes > allowed {
            path.regulate_anew(flow);
        }
    }
}
