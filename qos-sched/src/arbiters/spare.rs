//! What a class has left for its children that name no rate.

use qos_core::Rate;

/// Together they get at least this part of the class's rate, so that they are still served.
const LEAST_PART: u64 = 4096;

#[derive(Clone, Copy, Default)]
pub struct Spare {
    pub rate: Rate,
    claimed: i128,
    pub unrated: i64,
}

impl Spare {
    /// Counts a child in, or with `-1` out.
    pub fn add(&mut self, rate: Option<Rate>, times: i64) {
        match rate {
            Some(rate) => self.claimed += i128::from(rate.as_bits()) * i128::from(times),
            None => self.unrated += times,
        }
    }

    /// The rate of each child that names none.
    pub fn each(&self) -> Rate {
        let together = self.left().max(self.rate.as_bits() / LEAST_PART);
        Rate::bit((together / self.unrated.max(1) as u64).max(1))
    }

    /// What each of them gets whatever the others want.
    pub fn least_each(&self) -> Rate {
        Rate::bit((self.rate.as_bits() / LEAST_PART / self.unrated.max(1) as u64).max(1))
    }

    /// Whether they get more than is left, on top of `total`.
    pub fn is_extra(&self) -> bool {
        self.left() < self.rate.as_bits() / LEAST_PART
    }

    fn left(&self) -> u64 {
        (i128::from(self.rate.as_bits()) - self.claimed).max(0) as u64
    }

    /// The class's rate, or its children's if those add up to more.
    pub fn total(&self) -> Rate {
        self.rate.max(Rate::bit(u64::try_from(self.claimed).unwrap_or(u64::MAX)))
    }
}
