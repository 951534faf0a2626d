//! Stoica and Zhang's Figure 13: reservations, as a core port estimates them from stamps.

use qos_cli::plot::{Plot, Stroke, Unit};
use qos_cli::table::Table;
use qos_core::Time;
use qos_sim::Event;

use crate::lab::{Findings, Outcome, Setup};

const EGRESS: usize = 1;
const SECONDS: usize = 60;
const WINDOW: usize = 5;
const F: f64 = 0.1;

/// The port at the end of a second. Rates are in bit/s.
#[derive(Clone, Copy, Default)]
struct Second {
    traffic: f64,
    bound: f64,
    reserved: f64,
    stamped_bits: f64,
}

fn seconds_of(scenario: &str) -> Outcome<Vec<Second>> {
    let mut seconds = vec![Second::default()];
    let report = Setup::new(scenario).observed(|time, event| {
        let place = ((time - Time::ZERO).as_nanos() / 1_000_000_000) as usize;
        seconds.resize(
            seconds.len().max(place + 1),
            Second { traffic: 0.0, ..seconds[seconds.len() - 1] },
        );
        match event {
            Event::Sent { port: EGRESS, length, .. } => {
                seconds[place].traffic += f64::from(length.as_bytes()) * 8.0
            }
            Event::Reservations { port: EGRESS, bound, reserved, stamped, .. } => {
                let [bound, reserved, stamped_bits] =
                    [bound.as_bits(), reserved.as_bits(), stamped.as_bytes() * 8]
                        .map(|number| number as f64);
                seconds[place] = Second { bound, reserved, stamped_bits, ..seconds[place] };
            }
            _ => {}
        }
    })?;
    if report
        .ports
        .iter()
        .any(|port| port.estimate.is_none_or(|estimate| estimate.times_too_low > 0))
    {
        return Err("a port's bound was below its reservations".into());
    }
    seconds.truncate(SECONDS);
    Ok(seconds)
}

/// The paper's `R_DPS` in a second: the stamps of the last whole window.
fn measured(seconds: &[Second], second: usize) -> Option<f64> {
    let end = second / WINDOW * WINDOW;
    let before = end.checked_sub(WINDOW + 1).map_or(0.0, |place| seconds[place].stamped_bits);
    Some((seconds[end.checked_sub(1)?].stamped_bits - before) / WINDOW as f64)
}

/// Its `R_cal`, which adds what was accepted in that window.
fn recalibrated(seconds: &[Second], second: usize) -> Option<f64> {
    let end = second / WINDOW * WINDOW;
    let reserved_before =
        |place: usize| place.checked_sub(1).map_or(0.0, |place| seconds[place].reserved);
    let accepted: f64 = (end.checked_sub(WINDOW)?..end)
        .map(|place| (seconds[place].reserved - reserved_before(place)).max(0.0))
        .sum();
    Some(measured(seconds, second)? / (1.0 - F) + accepted)
}

type BySecond<'a> = &'a dyn Fn(usize) -> Option<f64>;

fn half(title: &str, scenario: &str, shown: &[(usize, &str)]) -> Outcome<(Table, Plot)> {
    let seconds = seconds_of(scenario)?;
    let series: [(&str, BySecond<'_>); 5] = [
        ("traffic", &|second| Some(seconds[second].traffic)),
        ("reserved", &|second| Some(seconds[second].reserved)),
        ("R_DPS", &|second| measured(&seconds, second)),
        ("R_cal", &|second| recalibrated(&seconds, second)),
        ("R_bound", &|second| Some(seconds[second].bound)),
    ];
    let titles: Vec<_> = [">at".into()]
        .into_iter()
        .chain(series.map(|(name, _)| format!(">{name}")))
        .chain(["paper".into()])
        .collect();
    let (mut table, mut plot) =
        (Table::new(&titles), Plot::new(title, Unit::BitsPerSecond, "time", Unit::Seconds));
    for &(second, theirs) in shown {
        let rates = series.map(|(_, value)| {
            value(second).map_or("-".into(), |rate| format!("{:.2}", rate / 1e6))
        });
        table.row([format!("{second} s")].into_iter().chain(rates).chain([theirs.into()]));
    }
    for (place, colour, stroke) in [
        (0, 7, Stroke::Solid),
        (2, 2, Stroke::Solid),
        (3, 0, Stroke::Solid),
        (4, 1, Stroke::Solid),
        (1, 6, Stroke::Dashed),
    ] {
        let (name, value) = series[place];
        let levels = (0..seconds.len()).filter_map(|second| Some((second as f64, value(second)?)));
        plot.add(
            name,
            colour,
            stroke,
            levels.flat_map(|(from, level)| [(from, level), (from + 1.0, level)]),
        );
    }
    Ok((table, plot))
}

pub fn run() -> Outcome<Findings> {
    let steady = [
        (15, "R_DPS stays near 2, whatever the traffic"),
        (30, "R_cal stays above R_bound"),
        (45, "R_bound never changes"),
    ];
    let changing = [
        (17, "R_bound is 0.5"),
        (18, "R_bound rises at once; R_DPS does not"),
        (20, "R_cal is far too high"),
        (40, "R_bound has not fallen"),
        (45, "R_bound falls to R_cal"),
    ];
    let (first_table, first_plot) =
        half("Figure 13(a): two on-off flows", include_str!("../figure13a.toml"), &steady)?;
    let (second_table, second_plot) = half(
        "Figure 13(b): a flow from 18 s to 39 s",
        include_str!("../figure13b.toml"),
        &changing,
    )?;
    Ok(Findings {
        tables: vec![
            ("Stoica and Zhang, Figure 13(a): Mbit/s at the egress", first_table),
            ("Figure 13(b)", second_table),
        ],
        plots: vec![first_plot, second_plot],
    })
}

#[test]
fn the_bound_rises_at_18_seconds_and_falls_at_45() {
    let seconds = seconds_of(include_str!("../figure13b.toml")).unwrap();
    assert_eq!([17, 18, 44].map(|second| seconds[second].bound), [5e5, 1e6, 1e6]);
    assert!((seconds[45].bound / (5e5 / (1.0 - F)) - 1.0).abs() < 0.01, "{}", seconds[45].bound);
}
