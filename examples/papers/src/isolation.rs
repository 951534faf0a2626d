//! The thesis's Figures 5.8 to 5.10: RTIP's rate control, and what disturbs a channel.

use qos_cli::plot::{Plot, Stroke, Unit};
use qos_cli::table::Table;

use crate::lab::{Findings, Outcome, Passage, Setup, flow_of, numbered, passages_of, percent_lost};

const GATEWAY: usize = 1;

fn sequence_plot(title: &str) -> Plot {
    Plot::new(title, Unit::Number, "time", Unit::Seconds)
}

fn departures(passages: &[Passage]) -> Vec<(f64, f64)> {
    numbered(passages.iter().map(|passage| passage.left))
}

fn rate_control(findings: &mut Findings) -> Outcome<()> {
    let mut table =
        Table::new(&[">xmin, ms", ">least gap", ">xave, ms", ">I / xave", ">most packets in 1 s"]);
    let mut plot = sequence_plot("Figure 5.8: packets received, by xmin and xave");
    for (xmin, xave) in [(2, 10), (5, 10), (5, 20)] {
        let name = format!("{xmin}-{xave}");
        let (_, all) =
            Setup::new(include_str!("../rate-control.toml")).with_only(&[&name]).passages()?;
        let sent = passages_of(&all, &name, 0);
        let gap = sent.windows(2).map(|pair| pair[1].left - pair[0].left).fold(f64::MAX, f64::min);
        let in_a_second = |(place, first): (usize, &Passage)| {
            sent[place..].partition_point(|later| later.left - first.left < 1.0 - 1e-10)
        };
        let most = sent.iter().enumerate().map(in_a_second).max().unwrap_or(0);
        table.row([
            xmin.to_string(),
            format!("{:.3}", gap * 1e3),
            xave.to_string(),
            (1000 / xave).to_string(),
            most.to_string(),
        ]);
        plot.line(&format!("{xmin} and {xave} ms"), departures(sent));
    }
    findings.tables.push((
        "Thesis, Figure 5.8: a sender in a tight loop (the paper: it keeps to both limits)",
        table,
    ));
    findings.plots.push(plot);
    Ok(())
}

pub fn run() -> Outcome<Findings> {
    let mut findings = Findings::default();
    rate_control(&mut findings)?;
    let setup = Setup::new(include_str!("../isolation.toml"));
    let mut table = Table::new(&["flow", "beside", ">lost", ">most that a packet moved", "paper"]);
    let mut plots =
        ["5.9: packets received, at a loaded gateway", "5.10: packets received, beside a channel"]
            .map(|title| sequence_plot(&format!("Figure {title}")));
    for (figure, colour, flow, other, theirs) in [
        (0, 0, "channel-1", "load", "no visible effect"),
        (0, 1, "udp", "load", "a significant part lost"),
        (1, 0, "channel-1", "channel-2", "almost the same"),
        (1, 1, "channel-2", "channel-1", "almost the same"),
    ] {
        let ((_, alone), (report, together)) =
            (setup.with_only(&[flow]).passages()?, setup.with_only(&[flow, other]).passages()?);
        let [alone, together] = [&alone, &together].map(|all| passages_of(all, flow, GATEWAY));
        let moved = alone
            .iter()
            .zip(together)
            .map(|(one, other)| (one.left - other.left).abs())
            .fold(0.0, f64::max);
        let moved = if alone.len() == together.len() {
            format!("{:.0} us", moved * 1e6)
        } else {
            "-".into()
        };
        table.row([
            flow.into(),
            other.into(),
            format!("{:.0}%", percent_lost(flow_of(&report, flow)?)),
            moved,
            theirs.into(),
        ]);
        plots[figure].add(flow, colour, Stroke::Solid, departures(together));
        plots[figure].add(
            "alone",
            6 + colour,
            Stroke::Dots,
            departures(alone).into_iter().step_by(10),
        );
    }
    findings.tables.push((
        "Thesis, Figures 5.9 and 5.10: a flow beside another, against the same flow alone",
        table,
    ));
    findings.plots.extend(plots);
    Ok(findings)
}
