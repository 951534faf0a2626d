//! The port's steady time, and the time of day that the kernel stamps frames with.

use nix::time::{ClockId, clock_gettime};
use qos_core::{Span, Time};

/// Slewing moves both clocks alike, so a change this large between them is a jump.
const JUMP: Span = Span::millis(1);

pub struct Clock {
    /// One instant, and the time of day then.
    anchor: (Time, Time),
}

fn read(clock: ClockId) -> Time {
    clock_gettime(clock).map_or(Time::ZERO, time_of)
}

fn time_of(reading: nix::sys::time::TimeSpec) -> Time {
    Time::ZERO
        + Span::secs(reading.tv_sec().try_into().unwrap_or(0))
        + Span::nanos(reading.tv_nsec() as u64)
}

/// Both clocks, read again if the thread was put off between them.
fn read_both() -> (Time, Time) {
    loop {
        let (before, day, after) = (
            read(ClockId::CLOCK_MONOTONIC),
            read(ClockId::CLOCK_REALTIME),
            read(ClockId::CLOCK_MONOTONIC),
        );
        if after - before < Span::micros(50) {
            return (after, day);
        }
    }
}

impl Clock {
    pub fn new() -> Self {
        Self { anchor: read_both() }
    }

    pub fn now(&self) -> Time {
        read(ClockId::CLOCK_MONOTONIC)
    }

    pub fn day_at(&self, instant: Time) -> Time {
        self.anchor.1 + (instant - self.anchor.0)
    }

    pub fn instant_of(&self, day: Time) -> Time {
        self.anchor.0 + (day - self.anchor.1) - (self.anchor.1 - day)
    }

    /// The present instant, and whether the time of day has jumped since this was last called.
    pub fn check(&mut self) -> (Time, bool) {
        let (now, day) = read_both();
        let has_jumped = (day - self.day_at(now)).max(self.day_at(now) - day) > JUMP;
        self.anchor = if has_jumped { (now, day) } else { self.anchor };
        (now, has_jumped)
    }
}
