//! The regulators, scheduler and admission test of one port.

use alloc::boxed::Box;
use alloc::vec::Vec;

use smallvec::SmallVec;

use super::PortConfig;
use super::profiles::Terms;
use crate::{
    Admission, Choice, Contract, Discipline, Enforces, FlowError, FlowIndex, Link, Pair, Promise,
    Registry, Regulator, Scheduler, SchedulerTraits, SettingError, Time,
};

/// Stands in for a regulator's place, for a flow that has none.
pub(super) const UNREGULATED: usize = usize::MAX;

pub(super) struct Installed {
    choice: Choice,
    pub enforces: Enforces,
    pub regulator: Box<dyn Regulator>,
    flows: usize,
}

pub(super) struct Plugins {
    pub discipline: Discipline,
    /// The discipline's own come first, then those that flows have asked for.
    pub regulators: SmallVec<[Installed; 2]>,
    own_regulators: usize,
    /// Whether any regulator may hold a packet.
    pub regulates: bool,
    pub scheduler: Box<dyn Scheduler>,
    pub traits: SchedulerTraits,
    pub admission: Option<(Choice, Box<dyn Admission>)>,
}

impl Plugins {
    pub fn new(
        registry: &Registry,
        discipline: &Discipline,
        config: &PortConfig,
    ) -> Result<Self, SettingError> {
        let link = config.link;
        let parts = registry.parts(discipline)?;
        let regulators: Result<Vec<_>, _> =
            parts.regulators.iter().map(|choice| install(registry, choice, &link)).collect();
        let regulators: SmallVec<[Installed; 2]> = SmallVec::from_vec(regulators?);
        let scheduler = registry.scheduler(&parts.scheduler, &link)?;
        let traits = scheduler.traits();
        let regulator = regulators.first().map_or(Enforces::Nothing, |first| first.enforces);
        let pair = Pair { link, regulator, scheduler: traits };
        let admission =
            match config.admission.clone().or_else(|| registry.tightest_admission(&pair)) {
                Some(choice) => Some((choice.clone(), registry.admission(&choice, &pair)?)),
                None => None,
            };
        Ok(Self {
            discipline: discipline.clone(),
            own_regulators: regulators.len(),
            regulates: false,
            regulators,
            scheduler,
            traits,
            admission,
        })
    }

    /// Checks a flow with every plugin, and returns its regulator's place and its promise.
    /// Nothing that a packet could notice changes.
    pub fn vet(
        &mut self,
        registry: &Registry,
        link: &Link,
        terms: &Terms,
        replaced: Option<&Contract>,
    ) -> Result<(usize, Promise), FlowError> {
        let regulator = self.regulator_for(registry, link, terms)?;
        self.scheduler.check_flow(&terms.contract)?;
        let promise = match &self.admission {
            Some((_, admission)) => admission.test(&terms.contract, replaced)?,
            None => Promise::default(),
        };
        Ok((regulator, promise))
    }

    fn regulator_for(
        &mut self,
        registry: &Registry,
        link: &Link,
        terms: &Terms,
    ) -> Result<usize, SettingError> {
        let candidates = match &terms.regulator {
            Some(choice) => self.find_or_install(registry, choice, link).map(|at| at..at + 1)?,
            None => 0..self.own_regulators,
        };
        let mut first_error = None;
        for place in candidates {
            let installed = &self.regulators[place];
            match installed.regulator.check_flow(&terms.contract) {
                Ok(()) if installed.enforces == Enforces::Nothing => return Ok(UNREGULATED),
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
            .find(|&place| self.regulators[place].flows == 0);
        match unused {
            Some(place) => self.regulators[place] = installed,
            None => self.regulators.push(installed),
        }
        Ok(unused.unwrap_or(self.regulators.len() - 1))
    }

    /// Tells every plugin of a vetted flow, new or changed. `old` is its former regulator and
    /// contract.
    pub fn set_flow(
        &mut self,
        now: Time,
        flow: FlowIndex,
        (regulator, contract): (usize, &Contract),
        old: Option<(usize, &Contract)>,
    ) {
        if let Some((old_regulator, old_contract)) = old {
            self.leave(flow, old_regulator, old_regulator != regulator, old_contract);
        }
        if let Some(installed) = self.regulators.get_mut(regulator) {
            installed.regulator.set_flow(now, flow, contract);
            installed.flows += 1;
            self.regulates = true;
        }
        self.scheduler.set_flow(now, flow, contract);
        if let Some((_, admission)) = &mut self.admission {
            admission.admit(contract);
        }
    }

    pub fn remove_flow(
        &mut self,
        now: Time,
        flow: FlowIndex,
        regulator: usize,
        contract: &Contract,
    ) {
        self.leave(flow, regulator, true, contract);
        self.scheduler.remove_flow(now, flow);
    }

    fn leave(&mut self, flow: FlowIndex, regulator: usize, for_good: bool, contract: &Contract) {
        if let Some(installed) = self.regulators.get_mut(regulator) {
            installed.flows -= 1;
            if for_good {
                installed.regulator.remove_flow(flow);
            }
        }
        if let Some((_, admission)) = &mut self.admission {
            admission.release(contract);
        }
    }
}

fn install(registry: &Registry, choice: &Choice, link: &Link) -> Result<Installed, SettingError> {
    let regulator = registry.regulator(choice, link)?;
    Ok(Installed { choice: choice.clone(), enforces: regulator.enforces(), regulator, flows: 0 })
}
