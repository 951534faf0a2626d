//! The thesis's Figure 3.10: jitter under `rj` and `dj`.

use qos_cli::plot::{Plot, Stroke, Unit};
use qos_cli::table::Table;
use qos_core::Span;
use qos_sim::Event;

use crate::lab::{Findings, Outcome, Setup, flow_of, seconds};

/// The measured flow's delays in order of size, and its delay and jitter bounds.
fn measure(regulator: &str, length: &str) -> Outcome<(Vec<Span>, [Span; 2])> {
    let setup = Setup::new(include_str!("../jitter.toml"))
        .with("\"rj+sp\"", &format!("\"{regulator}+sp\""))?
        .with("600s", length)?;
    let mut delays = Vec::new();
    let report = setup.observed(|_, event| {
        if let Event::Sent { flow: "measured", delay: Some(delay), .. } = event {
            delays.push(delay);
        }
    })?;
    delays.sort_unstable();
    let bound = flow_of(&report, "measured")?
        .standing
        .bound()
        .filter(|_| report.all_is_well())
        .ok_or("a flow was refused")?;
    Ok((delays, [bound.delay, bound.jitter]))
}

pub fn run() -> Outcome<Findings> {
    let mut table = Table::new(&[
        "regulator",
        ">median",
        ">largest",
        ">bound",
        ">jitter",
        ">its bound",
        ">paper",
    ]);
    let mut plot =
        Plot::new("Figure 3.10: packets within a delay", Unit::Share, "delay", Unit::Seconds);
    let mut promised = Span::ZERO;
    for (regulator, theirs) in [("rj", 32), ("dj", 10)] {
        let (delays, [bound, jitter_bound]) = measure(regulator, "600s")?;
        let (least, most) = (delays[0], delays[delays.len() - 1]);
        let times = [
            delays[delays.len() / 2],
            most,
            bound,
            most - least,
            jitter_bound,
            Span::millis(theirs),
        ];
        table.row([regulator.into()].into_iter().chain(times.map(|time| format!("{time:.3}"))));
        plot.line(
            regulator,
            (0..=200).map(|part| {
                (seconds(delays[(delays.len() - 1) * part / 200]), part as f64 / 200.0)
            }),
        );
        promised = bound;
    }
    plot.add("the promise", 6, Stroke::Dashed, [0.0, 1.0].map(|share| (seconds(promised), share)));
    Ok(Findings {
        tables: vec![("Thesis, Figure 3.10: delay and jitter over three ports", table)],
        plots: vec![plot],
    })
}

#[test]
fn dj_holds_jitter_to_the_last_port_s_bound_and_rj_does_not() {
    let [(rj, _), (dj, bounds)] = ["rj", "dj"].map(|regulator| measure(regulator, "60s").unwrap());
    let jitter = |delays: &[Span]| delays[delays.len() - 1] - delays[0];
    assert_eq!(bounds, [48, 16].map(Span::millis));
    assert!(
        jitter(&dj) <= Span::millis(16) && Span::millis(16) < jitter(&rj),
        "{} {}",
        jitter(&dj),
        jitter(&rj)
    );
    assert!(rj[rj.len() / 2] < dj[0]);
}
