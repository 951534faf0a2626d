//! Every ordered pair of disciplines as neighbours on a path, with link jitter, mixed sizes and a
//! search that moves arrival times to raise the delay.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `QOS_SEARCH_STEPS` | How many changes are tried for each pair in each layout |
//! | `QOS_PAIR` | Two disciplines with a space between. Runs only those, and prints the worst traffic |

mod contract;
mod host;
mod layout;
mod network;
mod search;
mod traffic;

use std::{env, thread};

use qos_core::{PluginKind, Registry};

use host::Host;
use layout::{DISCIPLINES, LAYOUTS};
use network::{Network, registry};
use search::{Peak, search};

/// As many as keep the test to some seconds.
const DEFAULT_STEPS: usize = 20;
/// A search that stays far below the bounds would pass whatever they were.
const NEAR_BOUND: f64 = 0.9;
const LEAST_PERCENT_NEAR_BOUND: usize = 60;

type Pair<'a> = (&'a str, &'a str);

#[derive(Default)]
struct Findings {
    /// For each layout in which the pair made a promise.
    peaks: Vec<(&'static str, Peak)>,
    refusals: Vec<String>,
    broken_promises: Vec<String>,
}

impl Findings {
    fn is_near_bound(&self) -> bool {
        self.peaks.iter().any(|(_, peak)| peak.delay_over_bound >= NEAR_BOUND)
    }

    fn failures(&self) -> &[String] {
        if self.peaks.is_empty() { &self.refusals } else { &self.broken_promises }
    }
}

fn try_pair(registry: &Registry, (first, second): Pair, steps: usize) -> Findings {
    let mut findings = Findings::default();
    for layout in LAYOUTS {
        let name = layout.name;
        match Network::new(registry, *layout, &layout.path(first, second)) {
            Ok(network) => {
                let mut host = Host::new(network);
                findings.peaks.push((name, search(&mut host, steps)));
                let broken = host.broken_promises();
                findings
                    .broken_promises
                    .extend(broken.iter().map(|what| format!("{name}, {what}")));
            }
            Err(reason) => findings.refusals.push(format!("{name}, no promise: {reason}")),
        }
    }
    findings
}

fn try_all_pairs(steps: usize) -> Vec<(Pair<'static>, Findings)> {
    let try_row = |first: &'static str| {
        let registry = registry();
        let pairs = DISCIPLINES.iter().map(|&second| (first, second));
        pairs.map(|pair| (pair, try_pair(&registry, pair, steps))).collect::<Vec<_>>()
    };
    thread::scope(|scope| {
        let rows: Vec<_> =
            DISCIPLINES.iter().map(|&first| scope.spawn(move || try_row(first))).collect();
        rows.into_iter().flat_map(|row| row.join().unwrap()).collect()
    })
}

fn assert_promises_kept(results: &[(Pair, Findings)], steps: usize) {
    let mut reports = Vec::new();
    for ((first, second), findings) in results {
        if !findings.failures().is_empty() {
            let failures = findings.failures().join("\n  ");
            let settings = format!("QOS_PAIR='{first} {second}' QOS_SEARCH_STEPS={steps}");
            let command = "cargo test -p qos-dps --test neighbours -- --nocapture";
            reports.push(format!("{first} then {second}\n  {failures}\n  {settings} {command}"));
        }
    }
    assert!(reports.is_empty(), "{} pairs failed:\n{}", reports.len(), reports.join("\n"));
}

fn show_one_pair(names: &str, steps: usize) {
    let pair = names.split_once(' ').expect("QOS_PAIR needs two names and a space between");
    let findings = try_pair(&registry(), pair, steps);
    for (layout, peak) in &findings.peaks {
        println!("{layout}: {:.4} of the bound", peak.delay_over_bound);
        peak.traffic.watched.iter().for_each(|packet| println!("  {packet:?}"));
        peak.traffic.bursts.iter().for_each(|burst| println!("  {burst:?}"));
    }
    findings.refusals.iter().for_each(|refusal| println!("{refusal}"));
    assert_promises_kept(&[(pair, findings)], steps);
}

#[test]
fn every_pair_of_neighbours_keeps_its_promises() {
    let steps = env::var("QOS_SEARCH_STEPS")
        .map_or(DEFAULT_STEPS, |steps| steps.parse().expect("QOS_SEARCH_STEPS must be a count"));
    if let Ok(names) = env::var("QOS_PAIR") {
        return show_one_pair(&names, steps);
    }
    let results = try_all_pairs(steps);
    let near_bound = results.iter().filter(|(_, findings)| findings.is_near_bound()).count();
    println!("{near_bound} of {} pairs reached {NEAR_BOUND} of a bound", results.len());
    assert_promises_kept(&results, steps);
    assert!(100 * near_bound >= LEAST_PERCENT_NEAR_BOUND * results.len(), "the search is too weak");
}

#[test]
fn the_host_notices_a_link_that_is_slower_than_stated() {
    let layout = LAYOUTS[0];
    let network = Network::new(&registry(), layout, &layout.path("wfq", "token-bucket+sp"));
    let mut host = Host::new(network.unwrap());
    let mut traffic = search(&mut host, DEFAULT_STEPS).traffic;
    assert!(host.broken_promises().is_empty());

    for packet in &mut traffic.watched {
        packet.link_delays[0] += layout::LONGEST_LINK_DELAY;
    }
    host.play(&traffic);
    assert!(host.broken_promises()[0].starts_with("watched: delay"));
}

#[test]
fn every_preset_is_among_the_disciplines() {
    for preset in registry().plugins(PluginKind::Discipline) {
        let is_it = |discipline: &&str| discipline.split('(').next() == Some(preset.name);
        assert!(DISCIPLINES.iter().any(is_it), "add `{}` to DISCIPLINES", preset.name);
    }
}
