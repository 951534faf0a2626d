//! Results as JSON. Scripts rely on these names.

use qos_core::{DropReason, Span};
use qos_sim::{Delays, FlowReport, PortReport, Report};
use serde_json::{Value, json};

pub fn run(report: &Report) -> String {
    let document = json!({
        "flows": report.flows.iter().map(flow).collect::<Value>(),
        "ports": report.ports.iter().map(port).collect::<Value>(),
        "input": report.input.map(|input| json!({"packets": input.packets, "bytes": input.bytes})),
    });
    format!("{document:#}\n")
}

fn drops(counts: impl Iterator<Item = (DropReason, u64)>) -> Value {
    counts.filter(|(_, count)| *count > 0).map(|(reason, count)| (reason.name(), count)).collect()
}

fn flow(flow: &FlowReport) -> Value {
    let delay = |pick: fn(Delays) -> Span| flow.delays.map(pick).map(Span::as_nanos);
    json!({
        "name": flow.name,
        "admitted": flow.refusal.is_none(),
        "refusal": flow.refusal,
        "delay_bound_ns": null,
        "jitter_bound_ns": null,
        "buffer_bytes": null,
        "packets": flow.offered.packets,
        "bytes": flow.offered.bytes,
        "sent": flow.sent.packets,
        "sent_bytes": flow.sent.bytes,
        "dropped": flow.drops.values().sum::<u64>(),
        "drops": drops(flow.drops.iter().map(|(reason, count)| (*reason, *count))),
        "throughput_bps": flow.throughput.as_bits(),
        "median_delay_ns": delay(|delays| delays.median),
        "p99_delay_ns": delay(|delays| delays.p99),
        "max_delay_ns": delay(|delays| delays.max),
        "late": 0,
    })
}

fn port(port: &PortReport) -> Value {
    json!({
        "name": port.name,
        "discipline": port.discipline,
        "rate_bps": port.rate.as_bits(),
        "sent": port.counters.sent.packets,
        "sent_bytes": port.counters.sent.bytes,
        "dropped": port.counters.dropped().packets,
        "drops": drops(DropReason::ALL.iter().map(|&reason| (reason, port.counters.dropped_for(reason).packets))),
        "peak_queue_bytes": port.peak_queue.as_bytes(),
        "utilization": port.utilization,
    })
}
