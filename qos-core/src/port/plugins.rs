//! The regulators, scheduler and admission test of one port.

use alloc::boxed::Box;
use alloc::vec::Vec;

use smallvec::SmallVec;

use super::PortConfig;
use super::class_book::ClassBook;
use crate::{
    Admission, Choice, ClassIndex, Contract, Discipline, Enforces, FlowIndex, FlowSpec, Link,
    Order, Packets, Pair, Promise, Refusal, Registry, Regulator, Role, Scheduler, SchedulerTraits,
    SettingError, Span, Stamping, Time,
};

/// Stands in for a regulator's place, for a flow that has none.
pub(super) const UNREGULATED: usize = usize::MAX;

pub(super) struct Installed {
    choice: Choice,
    pub regulator: Box<dyn Regulator>,
    flows: usize,
    /// The proposals that would use it. They too keep it in its place.
    pins: usize,
}

pub(super) struct Plugins {
    pub discipline: Discipline,
    /// The discipline's own come first, then those that flows have needed.
    pub regulators: SmallVec<[Installed; 2]>,
    own_regulators: usize,
    /// Whether any regulator may hold a packet.
    pub regulates: bool,
    /// Best effort aside.
    flows: usize,
    pub scheduler: Box<dyn Scheduler>,
    pub traits: SchedulerTraits,
    pub admission_choice: Option<Choice>,
    pub admission: Box<dyn Admission>,
}

/// For a registry without admission tests.
struct Unguarded;

impl Admission for Unguarded {
    fn insert(&mut self, _flow: &Contract) {}

    fn remove(&mut self, _flow: &Contract) {}

    fn verdict(&self, _flow: &Contract) -> Result<Promise, Refusal> {
        Ok(Promise::Nothing("no registered admission test fits the port"))
    }

    fn can_promise(&self) -> bool {
        false
    }
}

impl Plugins {
    pub fn new(
        registry: &Registry,
        discipline: &Discipline,
        config: &PortConfig,
        classes: &ClassBook,
        now: Time,
    ) -> Result<Self, SettingError> {
        let link = config.link;
        let parts = registry.parts(discipline)?;
        let regulators: Result<Vec<_>, _> =
            parts.regulators.iter().map(|choice| install(registry, choice, &link)).collect();
        let regulators = SmallVec::from_vec(regulators?);
        let mut scheduler = registry.scheduler(&parts.scheduler, &link)?;
        if !classes.is_empty() || scheduler.traits().order == Order::Classes {
            for (index, _) in classes.below(ClassIndex::ROOT) {
                let class = classes.get(index);
                scheduler.set_class(
                    now,
                    index,
                    class.parent,
                    &class.spec,
                    registry,
                    &Packets::default(),
                )?;
            }
        }
        let pair = Pair { link, scheduler: scheduler.traits() };
        let admission_choice =
            config.admission.clone().or_else(|| registry.tightest_admission(&pair));
        let admission = match &admission_choice {
            Some(choice) => registry.admission(choice, &pair)?,
            None => Box::new(Unguarded),
        };
        Ok(Self {
            discipline: discipline.clone(),
            own_regulators: regulators.len(),
            regulates: false,
            flows: 0,
            regulators,
            scheduler,
            traits: pair.scheduler,
            admission_choice,
            admission,
        })
    }

    /// Finds a flow's regulator, and completes its contract with what that enforces.
    pub fn resolve(
        &mut self,
        registry: &Registry,
        link: &Link,
        classes: &ClassBook,
        spec: &FlowSpec,
    ) -> Result<(usize, Contract), SettingError> {
        let mut contract = Contract::new(spec, link)?;
        if let Some(name) = spec.class.as_ref().filter(|_| self.traits.order == Order::Classes) {
            contract.class = classes.find("class", name)?;
        }
        if contract.upstream.is_statistical && !self.admission.is_statistical() {
            contract.upstream.shape = None;
        }
        // Stamps from a port that may be late could put any amount of traffic in any time.
        let takes_any = !self.admission.can_promise();
        contract.upstream.stamped = contract
            .upstream
            .stamped
            .filter(|stamped| self.traits.reads_stamps && (takes_any || stamped.latency.is_some()))
            .filter(|stamped| stamped.delay.is_some() == (self.traits.order == Order::Deadline));
        contract.upstream.add_arrival_jitter(link.arrival_jitter);
        let candidates = match &spec.regulator {
            Some(choice) => self.find_or_install(registry, choice, link).map(|at| at..at + 1)?,
            None => 0..self.own_regulators,
        };
        let mut place = self.first_to_take(candidates, &contract)?;
        if let Some(installed) = self.regulators.get(place)
            && self.admission.can_promise()
            && installed.regulator.enforces(&contract).misplaces_trust(&contract.upstream)
            && let Some(shaper) = installed.regulator.stand_in(&contract)
        {
            let at = self.find_or_install(registry, &shaper, link)?;
            place = self.first_to_take(at..at + 1, &contract)?;
        }
        if let Some(installed) = self.regulators.get(place) {
            let stamping = installed.regulator.enforces(&contract).stamping();
            if !takes_any && stamping.is_some_and(|stamping| self.garbles(&stamping)) {
                contract.upstream.stamped = None;
            }
            contract.set_regulation(installed.regulator.enforces(&contract), link)?;
        }
        self.scheduler.check_flow(&contract)?;
        Ok((if contract.regulation == Enforces::Nothing { UNREGULATED } else { place }, contract))
    }

    /// The discipline's own regulator, which alone can serve flows without their state.
    pub fn own_regulator(&self) -> Option<&dyn Regulator> {
        let own = self.regulators[..self.own_regulators].first();
        own.map(|installed| &*installed.regulator)
    }

    /// Whether the port's label would round such stamps in a way that they do not allow for. One
    /// carrier writes the labels of all flows, in the format of the discipline's own regulator.
    pub fn garbles(&self, stamping: &Stamping) -> bool {
        let transit = Contract { is_transit: true, ..Contract::default() };
        let own = self.own_regulator().and_then(|own| own.enforces(&transit).stamping());
        own.is_some_and(|own| {
            own.role == Role::Core && own.rounding > Span::ZERO && own.format != stamping.format
        })
    }

    pub fn pin_regulator(&mut self, place: usize) {
        self.regulators.get_mut(place).into_iter().for_each(|installed| installed.pins += 1);
    }

    pub fn unpin_regulator(&mut self, place: usize) {
        self.regulators.get_mut(place).into_iter().for_each(|installed| installed.pins -= 1);
    }

    pub fn choice_at(&self, place: usize) -> Option<&Choice> {
        self.regulators.get(place).map(|installed| &installed.choice)
    }

    /// Takes over each regulator of `old` that it has too, with what that knows of its flows.
    pub fn inherit_regulators(&mut self, old: &mut Self) {
        for new in &mut self.regulators {
            if let Some(old) = old.regulators.iter_mut().find(|old| old.choice == new.choice) {
                core::mem::swap(&mut new.regulator, &mut old.regulator);
            }
        }
    }

    fn first_to_take(
        &self,
        places: core::ops::Range<usize>,
        contract: &Contract,
    ) -> Result<usize, SettingError> {
        let mut first_error = None;
        for place in places {
            match self.regulators[place].regulator.check_flow(contract) {
                Ok(()) => return Ok(place),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        first_error.map_or(Ok(UNREGULATED), Err)
    }

    fn find_or_install(
        &mut self,
        registry: &Registry,
        choice: &Choice,
        link: &Link,
    ) -> Result<usize, SettingError> {
        if let Some(place) = self.regulators.iter().position(|known| known.choice == *choice) {
            return Ok(place);
        }
        let installed = install(registry, choice, link)?;
        let unused = (self.own_regulators..self.regulators.len())
            .find(|&place| self.regulators[place].flows + self.regulators[place].pins == 0);
        match unused {
            Some(place) => self.regulators[place] = installed,
            None => self.regulators.push(installed),
        }
        Ok(unused.unwrap_or(self.regulators.len() - 1))
    }

    pub fn check_fit(&self, regulator: usize, contract: &Contract) -> Result<(), Refusal> {
        self.regulators
            .get(regulator)
            .map_or(Ok(()), |installed| installed.regulator.check_fit(contract))
    }

    /// What is left of the admission test's promise, once the other plugins have had their say.
    pub fn qualify(&self, promise: Promise, regulator: usize, contract: &Contract) -> Promise {
        let by_regulator =
            self.regulators.get(regulator).and_then(|own| own.regulator.bars_promise(contract));
        match (promise, by_regulator.or_else(|| self.scheduler.bars_promise(contract))) {
            (Promise::Firm(_) | Promise::Provisional(_), Some(why)) => Promise::Nothing(why),
            _ => promise,
        }
    }

    /// The admission test's verdict on a flow in place of `leaving`, of which `remnant` stays.
    pub fn try_flow(
        &mut self,
        contract: &Contract,
        leaving: Option<&Contract>,
        remnant: Option<&Contract>,
    ) -> Result<Promise, Refusal> {
        let admission = &mut self.admission;
        let trial = || remnant.into_iter().chain([contract]);
        leaving.into_iter().for_each(|old| admission.remove(old));
        trial().for_each(|new| admission.insert(new));
        let verdict = admission.verdict(contract);
        trial().for_each(|new| admission.remove(new));
        leaving.into_iter().for_each(|old| admission.insert(old));
        verdict
    }

    /// Tells every plugin of a flow, new or changed.
    pub fn set_flow(&mut self, now: Time, flow: FlowIndex, regulator: usize, contract: &Contract) {
        self.admit(regulator, contract);
        self.serve(now, flow, regulator, contract);
    }

    /// The first half of `set_flow`, which only counts it.
    pub fn admit(&mut self, regulator: usize, contract: &Contract) {
        if let Some(installed) = self.regulators.get_mut(regulator) {
            installed.flows += 1;
            self.regulates = true;
        }
        self.flows += 1;
        self.admission.insert(contract);
    }

    /// The second half.
    pub fn serve(&mut self, now: Time, flow: FlowIndex, regulator: usize, contract: &Contract) {
        if let Some(installed) = self.regulators.get_mut(regulator) {
            installed.regulator.set_flow(now, flow, contract);
        }
        self.scheduler.set_flow(now, flow, contract);
    }

    /// Takes a flow's old terms out. Its regulator keeps its state only if it `stays`.
    pub fn unset_flow(
        &mut self,
        flow: FlowIndex,
        regulator: usize,
        stays: bool,
        contract: &Contract,
    ) {
        if let Some(installed) = self.regulators.get_mut(regulator) {
            installed.flows -= 1;
            if !stays {
                installed.regulator.remove_flow(flow);
            }
        }
        self.flows -= 1;
        self.admission.remove(contract);
    }

    /// The place of the regulator that every flow but the port's best effort has, if there is one.
    #[inline]
    pub fn sole_regulator(&self) -> Option<usize> {
        let has_all = |installed: &Installed| installed.flows == self.flows;
        self.regulators
            .iter()
            .position(has_all)
            .filter(|_| self.regulates && self.traits.order != Order::Classes)
    }
}

fn install(registry: &Registry, choice: &Choice, link: &Link) -> Result<Installed, SettingError> {
    let regulator = registry.regulator(choice, link)?;
    Ok(Installed { choice: choice.clone(), regulator, flows: 0, pins: 0 })
}
