//! A run's results, for a person.

use std::cmp::Reverse;

use qos_core::DropReason;
use qos_sim::{FlowReport, PortReport, Report, printable};

use crate::table::Table;

/// With more flows than this, only the largest are shown.
const SHOWN: usize = 40;

pub fn run(report: &Report) -> String {
    let mut sections = vec![flows(&report.flows), ports(&report.ports)];
    sections.extend(refusals(&report.flows));
    sections.join("\n")
}

fn flows(flows: &[FlowReport]) -> String {
    let mut shown: Vec<_> = flows.iter().collect();
    if shown.len() > SHOWN {
        shown.sort_by_key(|flow| Reverse(flow.offered.bytes));
    }
    let rest = shown.split_off(shown.len().min(SHOWN));
    let mut table = Table::new(&[
        "flow",
        ">packets",
        ">dropped",
        ">throughput",
        ">median delay",
        ">99%",
        ">largest",
    ]);
    for flow in shown {
        let delays = flow.delays.map(|delays| {
            [delays.median, delays.p99, delays.max].map(|delay| format!("{delay:.3}"))
        });
        let counts =
            [flow.offered.packets, flow.drops.values().sum()].map(|count| count.to_string());
        let cells = [flow.name.clone()]
            .into_iter()
            .chain(counts)
            .chain([format!("{:.3}", flow.throughput)]);
        table.row(cells.chain(delays.unwrap_or(["-"; 3].map(String::from))));
    }
    let mut text = table.render();
    if !rest.is_empty() {
        let packets: u64 = rest.iter().map(|flow| flow.offered.packets).sum();
        text += &format!(
            "… and {} smaller flows with {packets} packets; --json lists them all\n",
            rest.len()
        );
    }
    text
}

fn ports(ports: &[PortReport]) -> String {
    let mut table = Table::new(&["port", "discipline", ">rate", ">busy", ">peak queue", "drops"]);
    for port in ports {
        let counts = DropReason::ALL
            .iter()
            .map(|&reason| (port.counters.dropped_for(reason).packets, reason));
        let drops: Vec<_> = counts
            .filter(|(count, _)| *count > 0)
            .map(|(count, reason)| format!("{count} {reason}"))
            .collect();
        table.row([
            port.name.clone(),
            port.discipline.clone(),
            port.rate.to_string(),
            format!("{:.1}%", port.utilization * 100.0),
            format!("{:.3}", port.peak_queue),
            if drops.is_empty() { "none".into() } else { drops.join(", ") },
        ]);
    }
    table.render()
}

fn refusals(flows: &[FlowReport]) -> Option<String> {
    let refused: Vec<_> =
        flows.iter().filter_map(|flow| Some((&flow.name, flow.refusal.as_ref()?))).collect();
    let line = |(name, why): &(_, _)| {
        printable(&format!("`{name}` was refused and went as best effort: {why}")) + "\n"
    };
    let mut text: String = refused.iter().take(SHOWN).map(line).collect();
    if refused.len() > SHOWN {
        text += &format!("… and {} more were refused\n", refused.len() - SHOWN);
    }
    (!text.is_empty()).then_some(text)
}
