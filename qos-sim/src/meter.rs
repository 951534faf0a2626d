//! A flow's whole contract, applied to its packets as they enter.
//!
//! It shapes sources, and tells which packets a promise covers. It shares no code with the
//! regulators on purpose: they each enforce one part of a contract, and it has to judge them.

use std::collections::VecDeque;

use qos_core::{Bucket, Contract, Length, RateClock, Size, Spacing, Span, Time};

struct BucketMeter {
    full_at: RateClock,
    fill_time: RateClock,
}

pub(crate) struct Meter {
    /// The contract's bucket, and one of a single packet at its peak rate.
    buckets: Vec<BucketMeter>,
    spacing: Option<Spacing>,
    min_packet: Length,
    /// The times of the latest packets, as many as one interval allows.
    recent: VecDeque<Time>,
}

impl Meter {
    pub fn new(contract: &Contract) -> Self {
        let largest = contract.bucket.map_or(contract.max_packet.into(), |bucket| {
            bucket.burst.min(Size::from(contract.max_packet))
        });
        let peak = contract.peak.map(|rate| Bucket { rate, burst: largest });
        let buckets = contract.bucket.into_iter().chain(peak).map(|bucket| {
            let (full_at, mut fill_time) =
                (RateClock::new(bucket.rate), RateClock::new(bucket.rate));
            fill_time.advance(bucket.burst);
            BucketMeter { full_at, fill_time }
        });
        Self {
            buckets: buckets.collect(),
            spacing: contract.spacing,
            min_packet: contract.min_packet,
            recent: VecDeque::new(),
        }
    }

    /// The first time from `ready` on at which the packet keeps the contract. It is counted as
    /// sent then, so a packet keeps the contract only if all before it could have by now.
    pub fn pass(&mut self, ready: Time, length: Length) -> Time {
        let length = length.max(self.min_packet);
        let (xmin, packets) = self
            .spacing
            .map_or((Span::ZERO, 1), |spacing| (spacing.xmin, spacing.packets as usize));
        let mut time = self.recent.back().map_or(ready, |&last| ready.max(last + xmin));
        if self.recent.len() == packets {
            let interval = self.spacing.map_or(Span::ZERO, |spacing| spacing.interval());
            time = time.max(self.recent.pop_front().unwrap_or_default() + interval);
        }
        for bucket in &self.buckets {
            let mut full_at = bucket.full_at;
            full_at.catch_up(ready);
            full_at.advance(length);
            time = time.max(Time::ZERO + full_at.ceil_since(&bucket.fill_time));
        }
        for bucket in &mut self.buckets {
            bucket.full_at.catch_up(time);
            bucket.full_at.advance(length);
        }
        self.recent.push_back(time);
        time
    }
}
