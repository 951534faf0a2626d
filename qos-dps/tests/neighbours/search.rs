//! Hill climbing towards the longest delay, from the hand-built worst cases.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::host::Host;
use crate::traffic::{Traffic, worst_cases};

/// A climb soon reaches a peak, so a long search is better spent on several.
const STEPS_PER_CLIMB: usize = 400;

#[derive(Clone)]
pub struct Peak {
    pub delay_over_bound: f64,
    pub traffic: Traffic,
}

/// The result depends on nothing but the arguments, so one pair can be run again alone.
pub fn search(host: &mut Host, steps: usize) -> Peak {
    let random = &mut Pcg64Mcg::seed_from_u64(0);
    let cases = worst_cases(&host.network);
    let mut starts: Vec<_> = cases.into_iter().map(|traffic| measure(host, traffic)).collect();
    starts.sort_by(|one, other| other.delay_over_bound.total_cmp(&one.delay_over_bound));

    let mut highest = starts[0].clone();
    for (done, start) in (0..steps).step_by(STEPS_PER_CLIMB).zip(starts.iter().cycle()) {
        let peak = climb(host, start.clone(), STEPS_PER_CLIMB.min(steps - done), random);
        if peak.delay_over_bound > highest.delay_over_bound {
            highest = peak;
        }
    }
    highest
}

fn climb(host: &mut Host, mut peak: Peak, steps: usize, random: &mut Pcg64Mcg) -> Peak {
    for _ in 0..steps {
        let mut traffic = peak.traffic.clone();
        for _ in 0..random.random_range(1..=3) {
            traffic.change(&host.network, random);
        }
        let tried = measure(host, traffic);
        // Ties move on, since a regulator often hides one change until a second is made.
        if tried.delay_over_bound >= peak.delay_over_bound {
            peak = tried;
        }
    }
    peak
}

fn measure(host: &mut Host, traffic: Traffic) -> Peak {
    Peak { delay_over_bound: host.play(&traffic), traffic }
}
