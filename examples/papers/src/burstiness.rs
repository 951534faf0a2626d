//! The thesis's Figures 3.3 to 3.5: deterministic bounds for like flows under FCFS.

use qos_cli::plot::{Plot, Stroke, Unit};
use qos_cli::table::Table;
use qos_core::Promise;

use crate::lab::{Findings, Outcome, Source, seconds};

const RATIOS: [f64; 9] = [2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 10.0];

fn source(ratio: f64, interval: f64) -> Source {
    Source { xmin: 1.0 / ratio, xave: 1.0, interval }
}

/// In milliseconds: the port's bound, and equation 3.63.
fn bounds(source: Source, count: u32) -> Outcome<[f64; 2]> {
    let mut port = Source::port("fcfs")?;
    (1..count).try_for_each(|_| port.add_flow(&source.spec()).map(drop))?;
    let Promise::Provisional(bound) = port.quote(&source.spec(), None)?.promise else {
        return Err("there is no bound".into());
    };
    let [average, _] = source.utilisation(count);
    Ok([
        seconds(bound.delay) * 1e3,
        source.xmin
            + (average - source.xmin / source.xave) * source.interval
            + Source::BITS / Source::LINK,
    ])
}

fn figure_3_3(findings: &mut Findings) -> Outcome<()> {
    let mut table =
        Table::new(&[">utilisation", ">I, ms", ">burst ratio", ">bound, ms", ">eq. 3.63"]);
    for (title, cases) in [
        ("Figure 3.3: the bound at I = 99 ms", [(45, 99.0), (68, 99.0), (90, 99.0)]),
        ("Figure 3.3: the bound at 60% utilisation", [(68, 33.0), (68, 99.0), (68, 198.0)]),
    ] {
        let mut plot =
            Plot::new(title, Unit::Seconds, "burst ratio (dots: equation 3.63)", Unit::Number);
        for (colour, (count, interval)) in cases.into_iter().enumerate() {
            // The equation is for peaks that do not fit the link.
            let ratios = RATIOS
                .into_iter()
                .filter(|&ratio| source(ratio, interval).utilisation(count)[1] > 1.0);
            let points = ratios
                .map(|ratio| Ok((ratio, bounds(source(ratio, interval), count)?)))
                .collect::<Outcome<Vec<_>>>()?;
            let load = format!("{:.0}%", source(1.0, interval).utilisation(count)[0] * 100.0);
            let line = |which: usize| {
                points.iter().map(move |(ratio, bounds)| (*ratio, bounds[which] / 1e3))
            };
            plot.add(&format!("{load}, {interval} ms"), colour, Stroke::Solid, line(0));
            plot.add("", 6, Stroke::Dots, line(1));
            if findings.plots.is_empty() || interval != 99.0 {
                let [ours, theirs] =
                    bounds(source(4.0, interval), count)?.map(|bound| format!("{bound:.2}"));
                table.row([load, interval.to_string(), "4".into(), ours, theirs]);
            }
        }
        findings.plots.push(plot);
    }
    findings.tables.push(("Thesis, Figure 3.3: the delay bound", table));
    Ok(())
}

/// A pair of plots, of the average and of the peak utilisation. A curve's points have `x`, a source and a delay.
pub fn utilisations(
    figure: &str,
    admission: &str,
    across: (&str, Unit),
    curves: impl IntoIterator<Item = (String, Vec<(f64, Source, f64)>)>,
) -> Outcome<[Plot; 2]> {
    let mut plots = ["average", "peak"].map(|kind| {
        Plot::new(&format!("{figure}: {kind} utilisation"), Unit::Share, across.0, across.1)
    });
    for (name, points) in curves {
        let points = points
            .into_iter()
            .map(|(x, source, delay)| Ok((x, source.utilisation(source.most(admission, delay)?))));
        let points = points.collect::<Outcome<Vec<_>>>()?;
        for (kind, plot) in plots.iter_mut().enumerate() {
            plot.line(&name, points.iter().map(|(x, both)| (*x, both[kind])));
        }
    }
    Ok(plots)
}

pub const BY_DELAY: (&str, Unit) = ("delay bound", Unit::Seconds);

pub fn by_delay(source: Source) -> Vec<(f64, Source, f64)> {
    [2.0, 5.0, 10.0, 15.0, 20.0, 30.0, 40.0, 50.0, 60.0, 80.0]
        .map(|delay| (delay / 1e3, source, delay))
        .into()
}

pub fn run() -> Outcome<Findings> {
    let mut findings = Findings::default();
    figure_3_3(&mut findings)?;
    let curves = [2.0, 4.0, 8.0]
        .map(|ratio| (format!("burst ratio {ratio}"), by_delay(source(ratio, 99.0))));
    findings.plots.extend(utilisations("Figure 3.4", "fcfs", BY_DELAY, curves)?);
    let curves = [10.0, 20.0, 40.0].map(|delay| {
        (format!("{delay} ms"), RATIOS.map(|ratio| (ratio, source(ratio, 99.0), delay)).into())
    });
    findings.plots.extend(utilisations(
        "Figure 3.5",
        "fcfs",
        ("burst ratio", Unit::Number),
        curves,
    )?);

    let mut table =
        Table::new(&[">burst ratio", ">flows", ">by eq. 3.63", ">average utilisation", ">peak"]);
    for source in [2.0, 4.0, 8.0].map(|ratio| source(ratio, 99.0)) {
        let count = source.most("fcfs", 20.0)?;
        let load = (20.0 - source.xmin - Source::BITS / Source::LINK) / source.interval
            + source.xmin / source.xave;
        let [average, peak] = source.utilisation(count).map(|part| format!("{:.0}%", part * 100.0));
        table.row([
            (source.xave / source.xmin).to_string(),
            count.to_string(),
            (load / source.utilisation(1)[0]).floor().to_string(),
            average,
            peak,
        ]);
    }
    findings
        .tables
        .push(("Thesis, Figures 3.4 and 3.5: what fits a bound of 20 ms at I = 99 ms", table));
    Ok(findings)
}
