//! What the scenario does to links and clocks.

use std::ops::Range;

use qos_core::Time;
use qos_scenario::{Clock, FaultKind};

use crate::Scenario;

pub(crate) struct LinkFaults {
    /// The time from which the scenario counts.
    pub origin: Time,
    /// Whether any link fails, or any clock is wrong.
    pub any: bool,
    clocks: Vec<Clock>,
    /// A circuit has those of all its ports.
    outages: Vec<Vec<Range<Time>>>,
}

impl LinkFaults {
    pub fn new(scenario: &Scenario, origin: Time) -> Self {
        let mut outages = vec![Vec::new(); scenario.ports.len()];
        for fault in &scenario.faults {
            if let FaultKind::LinkDown { until } = fault.kind {
                outages[fault.port]
                    .push(origin + fault.at..until.map_or(Time::MAX, |until| origin + until));
            }
        }
        for (index, circuit) in scenario
            .ports
            .iter()
            .enumerate()
            .filter_map(|(index, port)| Some((index, port.circuit.as_ref()?)))
        {
            outages[index] = circuit.path.iter().flat_map(|&port| outages[port].clone()).collect();
        }
        let clocks: Vec<_> = scenario.ports.iter().map(|port| port.clock).collect();
        let any = outages.iter().any(|outages| !outages.is_empty())
            || clocks.iter().any(|&clock| clock != Clock::default());
        Self { origin, any, clocks, outages }
    }

    /// Whether a port's link is down at any time from `from` to `to`.
    pub fn is_down(&self, port: usize, from: Time, to: Time) -> bool {
        self.outages[port].iter().any(|outage| outage.start <= to && from < outage.end)
    }

    /// The time of day at a port.
    pub fn reading(&self, port: usize, now: Time) -> Time {
        self.clocks[port].reading(self.origin, now)
    }

    pub fn instant_of(&self, port: usize, reading: Time) -> Time {
        self.clocks[port].instant_of(self.origin, reading)
    }
}
