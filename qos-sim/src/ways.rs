//! The ports that packets pass, with circuits opened up, and how routes change.

use qos_core::{FlowId, Port, SettingError};
use qos_scenario::FlowPlan;

use crate::sim_packet::{Particulars, SimPacket};
use crate::{Error, Scenario};

#[derive(Clone, Copy)]
pub(crate) struct Step {
    pub port: usize,
    /// A flow stays in its class even when it is refused, so that it cannot escape a ceiling.
    pub best_effort: FlowId,
    /// Its place on the flow's path, or that of its circuit.
    pub hop: usize,
    pub part: Part,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Part {
    Plain,
    /// Where a circuit's flows merge. Best effort passes it by.
    Gateway,
    /// This far along a circuit's path.
    Inside(usize),
}

pub(crate) struct Way {
    pub path: Vec<usize>,
    pub steps: Vec<Step>,
}

/// The scenario's flows' ways come first, in its order.
pub(crate) struct Ways {
    pub all: Vec<Way>,
    /// For each of those flows, the one that its route now gives.
    pub current: Vec<u32>,
}

impl Way {
    fn new(
        scenario: &Scenario,
        ports: &mut [Port<SimPacket>],
        plan: &FlowPlan,
        path: Vec<usize>,
    ) -> Self {
        let mut step = |port: usize, hop, part| {
            let own = plan.class.as_ref().and_then(|class| ports[port].best_effort_of(class).ok());
            Step { port, best_effort: own.unwrap_or(FlowId::BEST_EFFORT), hop, part }
        };
        let mut steps = Vec::new();
        for (hop, &port) in path.iter().enumerate() {
            let inside = scenario.ports[port].circuit.as_ref().map(|circuit| &circuit.path);
            steps.push(step(port, hop, if inside.is_some() { Part::Gateway } else { Part::Plain }));
            steps.extend(
                inside
                    .into_iter()
                    .flatten()
                    .enumerate()
                    .map(|(at, &port)| step(port, hop, Part::Inside(at))),
            );
        }
        Self { path, steps }
    }
}

impl Ways {
    pub fn new(scenario: &Scenario, ports: &mut [Port<SimPacket>]) -> Result<Self, Error> {
        let way_of = |plan: &FlowPlan| {
            let way = Way::new(scenario, ports, plan, plan.path.clone());
            match &plan.class {
                Some(class)
                    if way.steps.iter().all(|step| step.best_effort == FlowId::BEST_EFFORT) =>
                {
                    let error = SettingError::new(
                        "class",
                        format!("no port on its path has a class `{class}`"),
                    );
                    Err(scenario.error(&plan.place, format_args!("flow `{}`", plan.name), &error))
                }
                _ => Ok(way),
            }
        };
        let all = scenario.flows.iter().map(way_of).collect::<Result<Vec<_>, _>>()?;
        Ok(Self { current: (0..all.len() as u32).collect(), all })
    }

    #[inline]
    pub fn step_of(&self, packet: &Particulars) -> Step {
        self.all[packet.way as usize].steps[packet.step as usize]
    }

    /// The step after a packet's present one, if there is one.
    #[inline]
    pub fn next_step(&self, packet: &Particulars) -> Option<&Step> {
        self.all[packet.way as usize].steps.get(packet.step as usize + 1)
    }

    pub fn path(&self, way: u32) -> &[usize] {
        &self.all[way as usize].path
    }

    /// Puts `via` in the place of `port`, where each route first has it.
    pub fn reroute(
        &mut self,
        scenario: &Scenario,
        ports: &mut [Port<SimPacket>],
        port: usize,
        via: &[usize],
    ) {
        for (plan, current) in scenario.flows.iter().zip(&mut self.current) {
            let old = &self.all[*current as usize].path;
            if let Some(hop) = old.iter().position(|&crossed| crossed == port) {
                let path = [&old[..hop], via, &old[hop + 1..]].concat();
                *current = self.all.len() as u32;
                self.all.push(Way::new(scenario, ports, plan, path));
            }
        }
    }
}
