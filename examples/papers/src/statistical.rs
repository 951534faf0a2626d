//! The thesis's Figures 4.1 to 4.8. The first three draw its traffic model; the rest ask a port.

use qos_cli::plot::{Plot, Unit};
use qos_cli::table::Table;

use crate::burstiness::{BY_DELAY, by_delay, utilisations};
use crate::lab::{Findings, Outcome, Source, in_parallel};

const TEST: &str = "statistical(probability=0.001, gamma=6)";
const GAMMA: f64 = 6.0;
const EXAMPLE: Source = Source { xmin: 0.1, xave: 0.3, interval: 133.0 };
const TABLE_4_1: [(f64, f64); 4] =
    [(4.0, 0.889655), (20.0, 0.602784), (60.0, 0.376289), (120.0, 0.334655)];

fn source(xmin: f64, ratio: f64, interval: f64) -> Source {
    Source { xmin, xave: xmin * ratio, interval }
}

/// Equation 4.5: the chance of a packet in each `xmin` of a time.
fn chance(source: Source, gamma: f64, time: f64) -> f64 {
    let (ratio, floor) = (source.xmin / source.xave, (-gamma).exp());
    ((1.0 - ratio) * (-gamma * (time / source.interval).min(1.0)).exp() + ratio - floor)
        / (1.0 - floor)
}

fn binomial(trials: u32, chance: f64) -> impl Iterator<Item = f64> {
    (0..=trials).scan(f64::from(trials) * (1.0 - chance).ln(), move |log, count| {
        let next = *log
            + (f64::from(trials - count) / f64::from(count + 1) * chance / (1.0 - chance)).ln();
        Some(std::mem::replace(log, next).exp())
    })
}

fn the_model() -> [Plot; 3] {
    let rates = |source: Source, gamma| {
        (0..=140).map(f64::from).map(move |time| {
            (time / 1e3, chance(source, gamma, time) * Source::BITS / source.xmin * 1e3)
        })
    };
    let [mut by_gamma, mut by_peak] = ["4.1", "4.2"].map(|number| {
        Plot::new(
            &format!("Figure {number}: the bounding mean rate"),
            Unit::BitsPerSecond,
            "interval",
            Unit::Seconds,
        )
    });
    [2.0, 6.0, 12.0]
        .into_iter()
        .for_each(|gamma| by_gamma.line(&format!("γ = {gamma}"), rates(EXAMPLE, gamma)));
    [0.1, 0.2, 0.4].into_iter().for_each(|xmin| {
        by_peak
            .line(&format!("xmin {xmin} ms"), rates(Source { xmin, xave: 0.5, ..EXAMPLE }, GAMMA))
    });
    let mut spread = Plot::new(
        "Figure 4.3: the chance of a rate over an interval",
        Unit::Share,
        "part of the peak rate",
        Unit::Share,
    );
    for time in [4, 20, 120] {
        let chances = binomial(time * 10, chance(EXAMPLE, GAMMA, time.into())).zip(0..);
        spread.line(
            &format!("{time} ms"),
            chances.map(|(chance, count)| (f64::from(count) / f64::from(time * 10), chance)),
        );
    }
    [by_gamma, by_peak, spread]
}

fn mixtures() -> Outcome<[Plot; 3]> {
    let (first, second) = (source(0.2, 2.0, 198.0), source(0.5, 5.0, 198.0));
    let mut plots = [
        ("4.7: flows of class 2 that fit", Unit::Number),
        ("4.8: average utilisation", Unit::Share),
        ("4.8: peak utilisation", Unit::Share),
    ]
    .map(|(title, unit)| {
        Plot::new(&format!("Figure {title}"), unit, "flows of class 1", Unit::Number)
    });
    for delay in [10.0, 20.0, 40.0, 80.0] {
        let most = first.most(TEST, delay)?;
        let counts: Vec<_> = (0..most).step_by(4).chain([most]).collect();
        let points = in_parallel(&counts, |&count| {
            let mut port = Source::port(TEST)?;
            let (ones, twos) =
                (first.fill(&mut port, delay, count)?, second.fill(&mut port, delay, u32::MAX)?);
            let [average, peak] =
                [0, 1].map(|kind| first.utilisation(ones)[kind] + second.utilisation(twos)[kind]);
            Ok([twos.into(), average, peak])
        })?;
        for (kind, plot) in plots.iter_mut().enumerate() {
            plot.line(
                &format!("{delay} ms"),
                counts.iter().zip(&points).map(|(&count, point)| (count.into(), point[kind])),
            );
        }
    }
    Ok(plots)
}

pub fn run() -> Outcome<Findings> {
    let mut chances = Table::new(&[">t, ms", ">γ = 6", ">γ = 5", ">paper, for γ = 5"]);
    for (time, theirs) in TABLE_4_1 {
        chances.row(
            [time.to_string()].into_iter().chain(
                [chance(EXAMPLE, GAMMA, time), chance(EXAMPLE, 5.0, time), theirs]
                    .map(|chance| format!("{chance:.6}")),
            ),
        );
    }
    let mut counts = Table::new(&[
        ">xmin, ms",
        ">I = 166 ms",
        ">I = 133 ms",
        ">paper, for 166 ms",
        ">deterministic, 166 ms",
    ]);
    for (xmin, theirs) in [(0.1, 20), (0.4, 83)] {
        let most = |test, interval| source(xmin, 5.0, interval).most(test, 20.0);
        counts.row(
            [xmin.to_string()].into_iter().chain(
                [most(TEST, 166.0)?, most(TEST, 133.0)?, theirs, most("fcfs", 166.0)?]
                    .map(|count| count.to_string()),
            ),
        );
    }
    let family = |figure, sources: [(String, Source); 3]| {
        utilisations(figure, TEST, BY_DELAY, sources.map(|(name, source)| (name, by_delay(source))))
    };
    let [by_peak, _] = family(
        "Figure 4.4",
        [0.1, 0.2, 0.4].map(|xmin| (format!("xmin {xmin} ms"), source(xmin, 5.0, 166.0))),
    )?;
    let [by_interval, _] = family(
        "Figure 4.5",
        [66.0, 166.0, 330.0]
            .map(|interval| (format!("I = {interval} ms"), source(0.2, 5.0, interval))),
    )?;
    let by_ratio = family(
        "Figure 4.6",
        [2.0, 5.0, 10.0].map(|ratio| (format!("burst ratio {ratio}"), source(0.2, ratio, 166.0))),
    )?;
    Ok(Findings {
        tables: vec![
            ("Thesis, Table 4.1: the model's p", chances),
            ("Thesis, Figure 4.4: the flows that fit a bound of 20 ms", counts),
        ],
        plots: the_model()
            .into_iter()
            .chain([by_peak, by_interval])
            .chain(by_ratio)
            .chain(mixtures()?)
            .collect(),
    })
}

#[test]
fn a_port_admits_as_many_flows_as_the_model_of_table_4_1_allows() {
    assert!(
        TABLE_4_1
            .iter()
            .all(|&(time, theirs)| (chance(EXAMPLE, GAMMA, time) - theirs).abs() < 1e-6)
    );
    for (xmin, ratio, delay) in [(0.1, 5.0, 20.0), (0.4, 5.0, 20.0), (0.2, 10.0, 40.0)] {
        let source = source(xmin, ratio, 166.0);
        let too_many = (delay * Source::LINK / Source::BITS) as usize - 1;
        let misses = |count: u32| {
            binomial(count * (delay / xmin).round() as u32, chance(source, GAMMA, delay))
                .skip(too_many)
                .sum::<f64>()
        };
        let by_model = (1..).take_while(|&count| misses(count) <= 0.001).count() as u32;
        let sure = source.most("fcfs", delay).unwrap();
        assert_eq!(source.most(TEST, delay).unwrap(), by_model.max(sure), "{xmin} ms");
    }
}
