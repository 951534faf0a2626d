//! The port's own time, made from a caller's clock that may misbehave.

use crate::rate_clock::END_OF_TIME;
use crate::{Span, Time};

/// A step back of up to this much is a wobble, such as two cores' counters have.
const WOBBLE: Span = Span::millis(1);

/// A jump ahead counts as at most this (417 days), so that bad readings cannot use up the range.
const LONGEST_JUMP: Span = Span::nanos(1 << 55);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Clock {
    /// The caller's reading that `now` stands for.
    reading: Time,
    now: Time,
}

impl Clock {
    #[inline]
    pub fn now(&self) -> Time {
        self.now
    }

    /// Holds still through a wobble, and carries on from where it was after a large step back.
    #[inline]
    pub fn update(&mut self, reading: Time) -> Time {
        match reading.as_nanos().checked_sub(self.reading.as_nanos()) {
            Some(step) => {
                let now = self.now.as_nanos() + step.min(LONGEST_JUMP.as_nanos());
                (self.reading, self.now) = (reading, Time::from_nanos(now).min(END_OF_TIME));
            }
            None if reading + WOBBLE < self.reading => self.reading = reading,
            None => {}
        }
        self.now
    }

    #[inline]
    pub fn caller_time(&self, time: Time) -> Time {
        self.reading + (time - self.now) - (self.now - time)
    }

    #[inline]
    pub fn port_time(&self, reading: Time) -> Time {
        self.now + (reading - self.reading) - (self.reading - reading)
    }
}
