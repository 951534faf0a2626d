//! A live link whose rate changes, as the scenario plans or as the host learns.

use qos_core::{Rate, Time};
use qos_scenario::{FaultKind, Scenario, fixed_rate};

use super::Relay;

/// The port's `rate-change` faults for a run that begins at `start`, with the next one last.
pub(super) fn planned(scenario: &Scenario, port: usize, start: Time) -> Vec<(Time, Rate)> {
    let own = scenario.faults.iter().filter(|fault| fault.port == port);
    let changes = own.filter_map(|fault| match fault.kind {
        FaultKind::RateChange(rate) => Some((start + fault.at, rate)),
        _ => None,
    });
    let mut changes: Vec<_> = changes.collect();
    changes.sort_by_key(|&(time, _)| time);
    changes.reverse();
    changes
}

impl Relay<'_> {
    /// A promise that the new rate would not keep is withdrawn, with a warning.
    pub fn set_rate(&mut self, now: Time, rate: Rate) {
        if let Some(reason) = fixed_rate(&self.network.scenario.ports, self.index) {
            return self.warnings.push(reason.into());
        }
        match self.network.set_rate(now, now - self.began, self.index, rate) {
            Ok(0) => {}
            Ok(count) => self
                .warnings
                .push(format!("at {rate}, the promises of {count} flows are withdrawn")),
            Err(error) => self.warnings.push(error.to_string()),
        }
        self.book_drops();
    }

    pub(super) fn follow_planned_rates(&mut self, now: Time) {
        while let Some((_, rate)) = self.planned_rates.pop_if(|&mut (due, _)| due <= now) {
            self.set_rate(now, rate);
        }
    }
}
