//! The sum of many flows' envelopes.

use qos_core::{Divisor, Link, Rate, Refusal, Shortfall, Size};

use crate::envelope::{BYTE, Curve, Line, Stairs, Work, bits, blocking, div_ceil};
use crate::tally::{Change, Tally};

/// Flows with equal stairs are one class, and all buckets together are one line.
#[derive(Clone, Debug, Default)]
pub struct Load {
    pub buckets: Line,
    pub stairs: Tally<Stairs>,
    /// Lines over everything, at the average rate and at the peak rate.
    pub hull: Line,
    pub peak: Line,
}

impl Load {
    pub fn count(&mut self, curve: Curve, change: Change) {
        match curve {
            Curve::Line(line) => [&mut self.buckets, &mut self.hull, &mut self.peak]
                .into_iter()
                .for_each(|sum| sum.add(line, change)),
            Curve::Stairs(stairs) => {
                // Rates are rounded once for each class, so that like flows can fill a link exactly.
                let count = self.stairs.add(stairs, change);
                for (count, sign) in [(count - change, -1), (count, 1)] {
                    self.hull.add(stairs.hull(count), sign);
                    self.peak.add(stairs.peak(count), sign);
                }
            }
        }
    }

    /// Its stairs, starting at `start`.
    pub fn classes(&self, start: u64) -> impl Iterator<Item = Class> + '_ {
        self.stairs.iter().map(move |(stairs, count)| Class::new(&stairs, count, start))
    }
}

/// Refuses a flow if, with it, all the flows' rates pass the link's.
pub fn check_rate(total: i128, own: i128, link: &Link) -> Result<(), Refusal> {
    let rate = |bits: i128| Rate::bit(bits.clamp(0, u64::MAX.into()) as u64);
    let lacking = total - bits(link.rate);
    if lacking <= 0 {
        return Ok(());
    }
    let message = format!(
        "it needs {:.4}, and {:.4} of the link's {} is free",
        rate(own),
        rate(own - lacking),
        link.rate
    );
    Err(Refusal::new(Shortfall::Rate(rate(lacking)), message))
}

/// The most that traffic under `hull` can pile up before a link that never idles.
pub fn backlog(hull: Line, link: &Link) -> Size {
    let work = hull.at(div_ceil(blocking(link), bits(link.rate)));
    Size::bytes(u64::try_from(div_ceil(work, BYTE)).unwrap_or(u64::MAX))
}

/// Like flows' stairs, ready to be read at many times.
#[derive(Clone, Copy, Debug)]
pub struct Class {
    step: Work,
    steps: u64,
    xmin: Divisor,
    interval: Divisor,
    /// What is added to a time to give the place on the stairs.
    shift: u64,
    peak_rate: i128,
    hull: Line,
}

/// Where a time falls on the stairs.
#[derive(Clone, Copy)]
struct Place {
    period: u64,
    /// The steps so far, and the time since the latest.
    count: u64,
    since: u64,
    is_pause: bool,
}

impl Class {
    fn new(stairs: &Stairs, count: i64, start: u64) -> Self {
        let hull = stairs.hull(count);
        Self {
            step: stairs.step(count),
            steps: stairs.steps,
            xmin: Divisor::new(stairs.xmin),
            interval: Divisor::new(stairs.xave * stairs.steps),
            shift: stairs.jitter.wrapping_sub(start),
            peak_rate: stairs.peak(count).rate,
            hull: Line { burst: hull.at(-i128::from(start)), rate: hull.rate },
        }
    }

    /// `time` must not be before the class's start.
    #[inline]
    fn place(&self, time: u64) -> Place {
        let (period, within) = self.interval.divide(time.wrapping_add(self.shift));
        let passed = self.xmin.divide(within).0.min(self.steps - 1);
        let since = within - passed * self.xmin.get();
        Place {
            period,
            count: period * self.steps + passed + 1,
            since,
            is_pause: passed + 1 == self.steps,
        }
    }

    /// What has come by `time`, inclusive.
    #[inline]
    pub fn at(&self, time: u64) -> Work {
        self.step * Work::from(self.place(time).count)
    }

    /// The last step by `middle` if that is after `start`, and else the next one.
    #[inline]
    fn step_near(&self, start: u64, middle: u64) -> u64 {
        let place = self.place(middle);
        let pause = self.interval.get() - (self.steps - 1) * self.xmin.get();
        match middle.checked_sub(place.since).filter(|&step| step > start) {
            Some(step) => step,
            None => middle + (if place.is_pause { pause } else { self.xmin.get() }) - place.since,
        }
    }
}

/// Some classes between two times.
#[derive(Clone, Copy, Debug, Default)]
pub struct Section {
    /// The ends of a straight line that is nowhere below them.
    pub over_start: Work,
    pub over_end: Work,
    /// Their true value at the end.
    pub at_end: Work,
    /// A time after the start, near the middle, at which one of them steps up.
    pub step: Option<u64>,
}

impl Section {
    /// A time before `end`. A long stretch is cut near its start, where the worst case usually is.
    pub fn middle(start: u64, end: u64) -> u64 {
        if end / 4 > start {
            (u128::from(start + 1) * u128::from(end)).isqrt() as u64
        } else {
            start.midpoint(end)
        }
    }

    pub fn of(classes: &[Class], start: u64, end: u64) -> Self {
        let middle = Self::middle(start, end);
        let mut section = Self::default();
        for class in classes {
            let (first, last) = (class.place(start), class.place(end));
            let top = class.step * Work::from(last.count);
            let mut line = (top, top);
            if first.count != last.count {
                let by_peak = |place: Place| {
                    class.step * Work::from(place.count) + class.peak_rate * i128::from(place.since)
                };
                let sloped = match first.period == last.period
                    && (!last.is_pause || last.since < class.xmin.get())
                {
                    true => {
                        (by_peak(first), by_peak(first) + class.peak_rate * i128::from(end - start))
                    }
                    false => (class.hull.at(start.into()), class.hull.at(end.into())),
                };
                line = if sloped.0 + sloped.1 < 2 * top { sloped } else { line };
                let step = class.step_near(start, middle);
                section.step = section
                    .step
                    .filter(|best| best.abs_diff(middle) <= step.abs_diff(middle))
                    .or(Some(step));
            }
            section.over_start += line.0;
            section.over_end += line.1;
            section.at_end += top;
        }
        section
    }
}
