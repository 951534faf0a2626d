//! A run's results, for a person.

use std::cmp::Reverse;

use qos_admission::shadow::Discard;
use qos_core::DropReason;
use qos_sim::{Ending, Fault, FlowReport, PortReport, Report, Standing, printable};

use crate::table::Table;

/// With more flows than this, only the largest are shown.
const SHOWN: usize = 40;

pub fn run(report: &Report) -> String {
    let mut sections = vec![flows(&report.flows), ports(&report.ports)];
    sections.extend(estimates(&report.ports));
    sections.extend(circuits(&report.ports));
    sections.extend(channels(&report.flows));
    sections.extend(remarks(report));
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
        ">bound",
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
        let bound = flow.standing.bound().map_or("-".into(), |bound| format!("{:.3}", bound.delay));
        table.row(cells.chain(delays.unwrap_or(["-"; 3].map(String::from))).chain([bound]));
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

fn counted(counts: impl Iterator<Item = (u64, &'static str)>) -> String {
    let some: Vec<_> = counts
        .filter(|(count, _)| *count > 0)
        .map(|(count, name)| format!("{count} {name}"))
        .collect();
    if some.is_empty() { "none".into() } else { some.join(", ") }
}

fn ports(ports: &[PortReport]) -> String {
    let mut table = Table::new(&["port", "discipline", ">rate", ">busy", ">peak queue", "drops"]);
    for port in ports {
        let drops = DropReason::ALL
            .iter()
            .map(|&reason| (port.counters.dropped_for(reason).packets, reason.name()));
        table.row([
            port.name.clone(),
            port.discipline.clone(),
            port.rate.to_string(),
            format!("{:.1}%", port.utilization * 100.0),
            format!("{:.3}", port.peak_queue),
            counted(drops),
        ]);
    }
    table.render()
}

fn estimates(ports: &[PortReport]) -> Option<String> {
    let titles = &[
        "port",
        ">most reserved",
        ">highest estimate",
        ">times too low",
        ">messages",
        "discarded",
    ];
    let mut table = Table::new(if ports.iter().any(|port| port.messages.is_some()) {
        titles
    } else {
        &titles[..4]
    });
    for (port, estimate) in ports.iter().filter_map(|port| Some((port, port.estimate?))) {
        let [reserved, bound] =
            [estimate.peak_reserved, estimate.peak_bound].map(|rate| format!("{rate:.3}"));
        let messages = port.messages.map(|messages| {
            [
                messages.taken().to_string(),
                counted(
                    Discard::ALL.iter().map(|&reason| (messages.discarded(reason), reason.name())),
                ),
            ]
        });
        table.row(
            [port.name.clone(), reserved, bound, estimate.times_too_low.to_string()]
                .into_iter()
                .chain(messages.into_iter().flatten()),
        );
    }
    ports.iter().any(|port| port.estimate.is_some()).then(|| table.render())
}

fn circuits(ports: &[PortReport]) -> Option<String> {
    let mut table =
        Table::new(&["circuit", ">highest rate", ">last rate", ">held in its region", ">changes"]);
    for (port, circuit) in ports.iter().filter_map(|port| Some((port, port.circuit?))) {
        table.row([
            port.name.clone(),
            format!("{:.3}", circuit.peak_rate),
            format!("{:.3}", circuit.rate),
            format!("{:.3}", circuit.held),
            circuit.changes.to_string(),
        ]);
    }
    ports.iter().any(|port| port.circuit.is_some()).then(|| table.render())
}

fn channels(flows: &[FlowReport]) -> Option<String> {
    let mut table = Table::new(&["RTIP channel", "ids", ">delivered", ">gaps", ">missing"]);
    for (flow, channel) in
        flows.iter().filter_map(|flow| Some((flow, flow.channel.as_ref()?))).take(SHOWN)
    {
        let ids: Vec<_> = channel.hops.iter().map(|hop| hop.id.to_string()).collect();
        let counts =
            [channel.reception.delivered, channel.reception.gaps, channel.reception.missing];
        table.row(
            [flow.name.clone(), ids.join(" > ")]
                .into_iter()
                .chain(counts.map(|count| count.to_string())),
        );
    }
    flows.iter().any(|flow| flow.channel.is_some()).then(|| table.render())
}

/// Broken promises come first.
fn remarks(report: &Report) -> Option<String> {
    let mut remarks: Vec<_> = report
        .flows
        .iter()
        .filter_map(|flow| Some((remark(flow, &report.port_names)?, &flow.name)))
        .collect();
    remarks.sort_by_key(|((urgency, _), _)| Reverse(*urgency));
    let line = |((_, remark), name): &((u8, String), &String)| {
        printable(&format!("`{name}` {remark}")) + "\n"
    };
    let mut text: String = remarks.iter().take(SHOWN).map(line).collect();
    if remarks.len() > SHOWN {
        text += &format!("… and {} more such remarks\n", remarks.len() - SHOWN);
    }
    (!text.is_empty()).then_some(text)
}

fn remark(flow: &FlowReport, ports: &[String]) -> Option<(u8, String)> {
    let by_faults = [Fault::LinkDown, Fault::Restart, Fault::Rerouted]
        .map(|fault| (flow.drops.get(fault.name()).copied().unwrap_or(0), fault.name()));
    match (&flow.standing, flow.conduct) {
        (Standing::Promised(bound), Some(conduct)) if conduct.is_broken => Some((
            2,
            format!(
                "had its PROMISE BROKEN: {} packets late, {} lost, and {} of jitter for a bound of {}",
                conduct.late, conduct.lost, conduct.jitter, bound.jitter
            ),
        )),
        (Standing::Refused { port, refusal }, _) => Some((
            1,
            format!("was refused at port `{}`, and went as best effort: {refusal}", ports[*port]),
        )),
        _ if let Some(Ending { at, port, fault, .. }) = flow.ending => Some((
            1,
            format!("was ended by a fault after {at:.4}: at port `{}`, {fault}", ports[port]),
        )),
        _ if by_faults.iter().any(|(count, _)| *count > 0) => {
            Some((0, format!("lost packets to faults: {}", counted(by_faults.into_iter()))))
        }
        (_, Some(conduct)) if conduct.beyond_contract > 0 => Some((
            0,
            format!(
                "sent {} packets beyond its contract, which its bound does not cover",
                conduct.beyond_contract
            ),
        )),
        _ => (flow.marked > 0).then(|| (0, format!("had {} packets marked with ECN", flow.marked))),
    }
}
