//! Stoica and Zhang's Figures 11 and 12: CJVC packet by packet.

use qos_cli::plot::{Plot, Stroke, Unit};
use qos_cli::table::Table;

use crate::lab::{Findings, Outcome, Passage, Setup, numbered, passages_of};

const PORTS: [&str; 2] = ["ingress", "egress"];
const MEGABITS: f64 = 1052.0 * 8.0 / 1e6;

fn packet_plot(title: &str) -> Plot {
    Plot::new(title, Unit::Number, "time", Unit::Seconds)
}

/// In Mbit/s, over the packets that left between two times in milliseconds.
fn rate(passages: &[Passage], from: f64, to: f64) -> String {
    let times: Vec<_> = passages
        .iter()
        .map(|passage| passage.left)
        .filter(|left| (from..to).contains(&(left * 1e3)))
        .collect();
    match times[..] {
        [first, .., last] => format!("{:.1}", (times.len() - 1) as f64 * MEGABITS / (last - first)),
        _ => "-".into(),
    }
}

fn figure_11(findings: &mut Findings) -> Outcome<()> {
    let (_, all) = Setup::new(include_str!("../figure11.toml")).passages()?;
    for (port, name) in PORTS.into_iter().enumerate() {
        let mut plot = packet_plot(&format!("Figure 11: packets at the {name}"));
        plot.add(
            "arrived",
            0,
            Stroke::Dots,
            numbered(passages_of(&all, "flow1", port).iter().map(|passage| passage.arrived)),
        );
        plot.add(
            "left",
            1,
            Stroke::Dots,
            numbered(passages_of(&all, "flow1", port).iter().map(|passage| passage.left)),
        );
        findings.plots.push(plot);
    }
    let at_egress = passages_of(&all, "flow1", 1);
    let stay = at_egress.iter().map(|passage| passage.left - passage.arrived).sum::<f64>()
        / at_egress.len() as f64;
    let mut table = Table::new(&["", ">ours", ">paper"]);
    table.row([
        "Mbit/s from the ingress".into(),
        rate(passages_of(&all, "flow1", 0), 0.0, 100.0),
        "10".into(),
    ]);
    table.row(["ms in the egress".into(), format!("{:.2}", stay * 1e3), "0.84".into()]);
    findings.tables.push((
        "Stoica and Zhang, Figure 11: a flow that sends three times its reservation",
        table,
    ));
    Ok(())
}

pub fn run() -> Outcome<Findings> {
    let mut findings = Findings::default();
    figure_11(&mut findings)?;
    let (_, all) = Setup::new(include_str!("../figure12.toml")).passages()?;
    let mut table = Table::new(&[
        "flow",
        ">packets",
        ">to 2.8 ms",
        ">4 to 12 ms",
        ">paper",
        ">19 to 30 ms",
        ">paper",
    ]);
    let mut plot = packet_plot("Figure 12: packets that have left the ingress");
    for (flow, theirs) in [
        ("flow1", ["10", "-"]),
        ("flow2", ["20", "-"]),
        ("flow3", ["40", "40"]),
        ("flow4", ["the rest"; 2]),
    ] {
        let sent = passages_of(&all, flow, 0);
        table.row([
            flow.into(),
            sent.len().to_string(),
            rate(sent, 0.0, 2.8),
            rate(sent, 4.0, 12.0),
            theirs[0].into(),
            rate(sent, 19.0, 30.0),
            theirs[1].into(),
        ]);
        plot.line(flow, numbered(sent.iter().map(|passage| passage.left)));
    }
    plot.add(
        "flow4's arrivals",
        3,
        Stroke::Dashed,
        numbered(passages_of(&all, "flow4", 0).iter().map(|passage| passage.arrived)),
    );
    findings.tables.push(("Stoica and Zhang, Figure 12: Mbit/s from the ingress", table));
    findings.plots.push(plot);
    Ok(findings)
}
