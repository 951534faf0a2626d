//! Cheung and Pencea: Figures 6 to 8, and Tables III to V.

use qos_cli::plot::{Plot, Unit};
use qos_cli::table::Table;
use qos_sim::{Event, FlowReport};

use crate::lab::{Findings, Outcome, Setup, in_parallel, percent_lost};

const SHOWN: [usize; 3] = [0, 3, 6];
const SETTINGS: [u64; 3] = [1, 500, 1000];
const TABLE_III: [[f64; 3]; 3] =
    [[0.0050, 0.0048, 0.0069], [0.0430, 0.0604, 0.0620], [0.0883, 0.1028, 0.0998]];
const TABLE_IV: [[f64; 3]; 3] =
    [[0.0048, 0.0049, 0.0067], [0.0738, 0.0882, 0.0739], [0.1180, 0.1255, 0.1095]];
const TABLE_V: [(&str, [f64; 3]); 2] = [
    (include_str!("../table5-bsfq.toml"), [0.0, 0.0, 9.89]),
    (include_str!("../table5-drr.toml"), [5.43, 4.52, 6.38]),
];

/// The paper's histogram has steps of 0.1 ms up to 50 ms, and one for the rest.
const STEP_NANOS: u64 = 100_000;
const STEPS: usize = 500;

/// With the paper's `Q`. A bin holds what DRR sends in a round, 45·Q bytes.
#[derive(Clone, Copy)]
enum Scheduler {
    Wfq,
    Bsfq(u64),
    Drr(u64),
}

/// For each flow, the share of its packets in each step.
fn histograms(scheduler: Scheduler, seconds: u32, seed: u64) -> Outcome<Vec<Vec<f64>>> {
    let setup = Setup::new(include_str!("../bsfq-delays.toml"))
        .with("60s", &format!("{seconds}s"))?
        .with_seed(seed);
    let setup = match scheduler {
        Scheduler::Wfq => setup,
        Scheduler::Bsfq(q) => setup.with("\"wfq\"", &format!("\"bsfq(bin={}ns)\"", 7_500 * q))?,
        Scheduler::Drr(q) => setup
            .with("\"wfq\"", "\"drr\"")?
            .with("quantum = 2000", &format!("quantum = {}", 2 * q))?,
    };
    let mut counts = vec![[0u64; STEPS + 1]; 9];
    let report = setup.observed(|_, event| {
        if let Event::Sent { flow_number, delay: Some(delay), .. } = event {
            counts[flow_number][STEPS.min((delay.as_nanos() / STEP_NANOS) as usize)] += 1;
        }
    })?;
    let shares = |(counts, flow): (&[u64; STEPS + 1], &FlowReport)| {
        counts.iter().map(|&count| count as f64 / flow.offered.packets as f64).collect()
    };
    Ok(counts.iter().zip(&report.flows).map(shares).collect())
}

/// The total variation distance.
fn distance(ours: &[f64], wfq: &[f64]) -> f64 {
    ours.iter().zip(wfq).map(|(one, other)| (one - other).abs() / 2.0).sum()
}

fn by_flow(first: &str) -> Table {
    Table::new(&[first, ">flow 1", ">paper", ">flow 4", ">paper", ">flow 7", ">paper"])
}

fn beside(
    name: String,
    ours: [f64; 3],
    theirs: [f64; 3],
    digits: usize,
) -> impl Iterator<Item = String> {
    [name].into_iter().chain(
        ours.into_iter()
            .zip(theirs)
            .flat_map(move |pair| <[f64; 2]>::from(pair).map(|value| format!("{value:.digits$}"))),
    )
}

pub fn delays(seconds: u32) -> Outcome<Findings> {
    let schedulers: Vec<_> = [Scheduler::Wfq]
        .into_iter()
        .chain(SETTINGS.map(Scheduler::Bsfq))
        .chain(SETTINGS.map(Scheduler::Drr))
        .collect();
    let all = in_parallel(&schedulers, |&scheduler| histograms(scheduler, seconds, 1))?;
    let (wfq, bsfq, drr) = (&all[0], &all[1..4], &all[4..]);
    let (mut table_iii, mut table_iv, mut plots) =
        (by_flow("bin, bytes"), by_flow("Q"), Vec::new());
    let distances = |ours: &[Vec<f64>]| SHOWN.map(|flow| distance(&ours[flow], &wfq[flow]));
    for (place, q) in SETTINGS.into_iter().enumerate() {
        table_iii.row(beside((45 * q).to_string(), distances(&bsfq[place]), TABLE_III[place], 4));
        table_iv.row(beside(q.to_string(), distances(&drr[place]), TABLE_IV[place], 4));
        for flow in SHOWN {
            let title = format!(
                "Figure {}: flow {}'s packets in each 0.1 ms, Q = {q}",
                place + 6,
                flow + 1
            );
            let mut plot =
                Plot::new(&title, Unit::Share, "delay", Unit::Seconds).may_be_log(false, true);
            for (name, shares) in [("wfq", wfq), ("bsfq", &bsfq[place]), ("drr", &drr[place])] {
                let points = shares[flow][..200]
                    .iter()
                    .zip(0..)
                    .map(|(&share, step)| (f64::from(step) * 1e-4, share));
                plot.line(name, points.filter(|(_, share)| *share > 0.0));
            }
            plots.push(plot);
        }
    }
    let tables = vec![
        ("BSFQ, Table III: the distance of bsfq's delays from wfq's", table_iii),
        ("BSFQ, Table IV: the distance of drr's", table_iv),
    ];
    Ok(Findings { tables, plots })
}

/// A flow's burst of `σ/r` = 200 ms, and the current bin, need so many.
const BINS_FOR_A_BURST: &str = "bins = 28";

pub fn losses() -> Outcome<Findings> {
    let mut table = by_flow("scheduler");
    let [bsfq, drr] = TABLE_V.map(|(text, theirs)| (Setup::new(text), theirs));
    let roomy = (bsfq.0.with("bins = 23", BINS_FOR_A_BURST)?, bsfq.1);
    let seeds: Vec<_> = (1..=10).collect();
    for (name, (setup, theirs)) in [("bsfq", bsfq), ("bsfq, 28 bins", roomy), ("drr", drr)] {
        let losses = in_parallel(&seeds, |seed| {
            let report = setup.with_seed(*seed).run()?;
            Ok(SHOWN.map(|flow| percent_lost(&report.flows[flow])))
        })?;
        let mean =
            [0, 1, 2].map(|flow| losses.iter().map(|all| all[flow] / seeds.len() as f64).sum());
        table.row(beside(name.into(), losses[0], theirs, 2));
        table.row(beside(format!("{name}, mean of 10 seeds"), mean, theirs, 2));
    }
    Ok(Findings {
        tables: vec![("BSFQ, Table V: the percentage of packets dropped", table)],
        plots: Vec::new(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For the faster flows the two are about level, and a short run can have either ahead.
    #[test]
    fn for_the_slow_flows_bsfq_is_nearer_to_wfq_than_drr_is_at_both_coarse_settings() {
        for seed in 1..=3 {
            let wfq = histograms(Scheduler::Wfq, 6, seed).unwrap();
            for q in [500, 1000] {
                let [bsfq, drr] = [Scheduler::Bsfq(q), Scheduler::Drr(q)].map(|scheduler| {
                    let ours = histograms(scheduler, 6, seed).unwrap();
                    (0..3).map(|flow| distance(&ours[flow], &wfq[flow])).sum::<f64>()
                });
                assert!(0.0 < bsfq && bsfq < drr, "seed {seed}, Q = {q}: {bsfq} {drr}");
            }
        }
    }

    #[test]
    fn bsfq_drops_only_from_flows_that_cheat_and_drr_from_all() {
        let [bsfq, drr] = TABLE_V.map(|(text, _)| Setup::new(text).with("60s", "8s").unwrap());
        let losers = |setup: Setup| {
            setup
                .run()
                .unwrap()
                .flows
                .iter()
                .map(|flow| percent_lost(flow) > 0.0)
                .collect::<Vec<_>>()
        };
        assert_eq!(
            losers(bsfq.with("bins = 23", BINS_FOR_A_BURST).unwrap()),
            [[false; 3], [false; 3], [true; 3]].concat()
        );
        // 23 bins cover the bursts of flows 4 to 6, which last 160 ms, and not those of flows 1 to 3.
        assert_eq!(losers(bsfq)[3..], [[false; 3], [true; 3]].concat());
        assert_eq!(losers(drr), [true; 9]);
    }
}
