//! A port's upper bound on the rate that is reserved through it.

use qos_core::{Rate, Size, Span, Time};

use super::{Kind, Message, Timers};

/// Tear-downs that can be told from their own repeats. More at a time are ignored, which is safe.
const REMEMBERED: usize = 64;

/// A port's upper bound on the rate that is reserved through it. Its size is fixed.
#[derive(Clone, Debug)]
pub struct Estimator {
    timers: Timers,
    capacity: Rate,
    margin: u8,
    bound: Rate,
    /// Accepted in this window, and so perhaps not yet in the stamps.
    new: Rate,
    entitled: Size,
    window_ends: Time,
    /// It has not yet seen a whole window.
    is_cold: bool,
    /// Each with the time after which no repeat of it can come.
    tear_downs: [(u64, Time); REMEMBERED],
}

impl Estimator {
    /// The largest margin, in percent.
    pub const MOST_MARGIN: u8 = 90;

    /// For a port that may have flows already, as after a restart. It refuses every request until
    /// it has seen a whole window.
    pub fn new(timers: Timers, capacity: Rate, now: Time) -> Self {
        Self { bound: capacity, is_cold: true, ..Self::unused(timers, capacity, now) }
    }

    /// For a port that is known to have no flows.
    pub fn unused(timers: Timers, capacity: Rate, now: Time) -> Self {
        Self {
            timers,
            capacity,
            margin: 0,
            bound: Rate::ZERO,
            new: Rate::ZERO,
            entitled: Size::ZERO,
            window_ends: now + timers.window,
            is_cold: false,
            tear_downs: [(0, Time::ZERO); REMEMBERED],
        }
    }

    /// Allows for this percentage of what the stamps say to be lost on the way.
    #[must_use]
    pub fn with_margin(self, percent: u8) -> Self {
        Self { margin: percent.min(Self::MOST_MARGIN), ..self }
    }

    /// `R_bound`.
    pub fn bound(&mut self, now: Time) -> Rate {
        self.advance(now);
        self.bound
    }

    /// Counts the `b` of a packet.
    #[inline]
    pub fn observe(&mut self, now: Time, entitled: Size) {
        self.advance(now);
        self.entitled = self.entitled + entitled;
    }

    /// Acts on a message, and returns what to pass on.
    pub fn pass(&mut self, now: Time, mut message: Message) -> Message {
        self.advance(now);
        match message.kind {
            Kind::Request if self.is_cold || self.bound + message.rate > self.capacity => {
                message.kind = Kind::Refusal;
            }
            Kind::Request => {
                (self.bound, self.new) = (self.bound + message.rate, self.new + message.rate);
                message.ports = message.ports.saturating_add(1);
            }
            Kind::TearDown if !self.is_cold && self.is_first(now, message.flow) => {
                self.bound = self.bound - message.rate;
            }
            _ => {}
        }
        message
    }

    /// Whether this tear-down is new, and can be remembered for as long as it may be repeated.
    fn is_first(&mut self, now: Time, flow: u64) -> bool {
        if self.tear_downs.iter().any(|&(known, until)| known == flow && now < until) {
            return false;
        }
        let free = self.tear_downs.iter_mut().find(|(_, until)| *until <= now);
        free.map(|place| *place = (flow, now + self.timers.transit + Span::nanos(1))).is_some()
    }

    #[inline]
    fn advance(&mut self, now: Time) {
        if now > self.window_ends {
            self.recalibrate(now);
        }
    }

    fn recalibrate(&mut self, now: Time) {
        let Timers { window, idle, transit } = self.timers;
        // The stamps of a window cover at least this much of each flow's time.
        let covered = (window - idle - transit).as_nanos();
        let sure = Span::nanos(covered * u64::from(100 - self.margin) / 100).max(Span::nanos(1));
        self.bound = self.bound.min(Rate::of(self.entitled, sure) + self.new);
        (self.new, self.entitled, self.is_cold) = (Rate::ZERO, Size::ZERO, false);
        let windows = (now - self.window_ends).as_nanos().div_ceil(window.as_nanos());
        if windows > 1 {
            self.bound = Rate::ZERO;
        }
        self.window_ends = self.window_ends + window.times(windows);
    }
}
