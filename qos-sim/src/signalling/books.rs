//! A port's estimate, beside the truth.

use qos_admission::estimate::{Estimator, Message, Settings};
use qos_core::{Rate, Size, Time};

use crate::Estimate;

pub(super) struct Books {
    estimator: Estimator,
    pub reserved: Rate,
    pub report: Estimate,
}

impl Books {
    pub fn new(settings: Settings, capacity: Rate, now: Time) -> Self {
        let estimator =
            Estimator::unused(settings.timers, capacity, now).with_margin(settings.margin);
        Self { estimator, reserved: Rate::ZERO, report: Estimate::default() }
    }

    pub fn observe(&mut self, now: Time, entitled: Size) {
        self.estimator.observe(now, entitled);
        self.compare(now);
    }

    pub fn pass(&mut self, now: Time, message: Message) -> Message {
        let passed = self.estimator.pass(now, message);
        self.compare(now);
        passed
    }

    fn compare(&mut self, now: Time) {
        let (bound, report) = (self.estimator.bound(now), &mut self.report);
        report.peak_bound = report.peak_bound.max(bound);
        report.peak_reserved = report.peak_reserved.max(self.reserved);
        report.times_too_low += u64::from(bound < self.reserved);
    }
}
