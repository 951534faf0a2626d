//! Stoica and Zhang's Appendix A: the worst delay of premium service, which has one FIFO queue for all.

use qos_cli::table::Table;
use qos_core::{Arrival, FlowSpec, Length, Port, PortConfig, Rate, Size, Span, Time};

use crate::lab::{Findings, Outcome, seconds};

const PACKET: Length = Length::bytes(1500);
/// Its time at 1 Gbit/s.
const TAU: Span = Span::micros(12);

/// Routers of `inputs` links, each of which has `flows` flows in one part of `parts` of its rate.
#[derive(Clone, Copy)]
struct Domain {
    inputs: usize,
    flows: usize,
    parts: u64,
    hops: usize,
}

impl Domain {
    /// Equation 23, in seconds.
    fn formula(self) -> f64 {
        let [k, n, h] = [self.inputs, self.flows, self.hops].map(|number| number as f64);
        (n - 1.0 - (n / k - 1.0) * self.parts as f64 + (h - 1.0) * n * (k - 1.0) / k + h)
            * seconds(TAU)
    }

    /// Every input brings packets at `times`, and its last ones go to one port. Returns when they leave.
    fn hop(self, times: &[Time]) -> Outcome<Vec<Time>> {
        let mut config = PortConfig::new(Rate::gbit(1));
        (config.buffer, config.admission) = (Size::bytes(16 << 20), Some("none".parse()?));
        let mut port = Port::new(&qos_sim::registry()?, "sp", config)?;
        let premium = port.add_flow(&FlowSpec::new().priority(0))?;
        let copies = times.iter().flat_map(|&time| std::iter::repeat_n(time, self.inputs));
        let mut arrivals = copies.skip(times.len() * self.inputs - self.flows).peekable();
        let mut departures = Vec::new();
        loop {
            let due = port.next_wakeup();
            if let Some(time) = arrivals.next_if(|&time| due.is_none_or(|due| time <= due)) {
                port.enqueue(time, Arrival::new(premium, PACKET, ()), drop);
            } else if let Some(due) = due {
                departures.extend(port.dequeue(due, drop).map(|_| port.link_free_at()));
            } else {
                return Ok(departures);
            }
        }
    }

    /// The delay of the packet that is last at every hop. The edges space their packets evenly.
    fn simulate(self) -> Outcome<Span> {
        let shaped: Vec<_> = (0..self.flows as u64)
            .map(|packet| Time::ZERO + TAU.times(packet * self.parts))
            .collect();
        let left = (0..self.hops).try_fold(shaped.clone(), |times, _| self.hop(&times))?;
        Ok(left[self.flows - 1] - shaped[self.flows - 1])
    }
}

const SMALL: Domain = Domain { inputs: 4, flows: 12, parts: 4, hops: 2 };
const LARGE: Domain = Domain { inputs: 16, flows: 1500, parts: 10, hops: 15 };

pub fn run() -> Outcome<Findings> {
    let mut table =
        Table::new(&[">inputs", ">flows", ">load", ">hops", ">through ports", ">eq. 23", "paper"]);
    for (domain, theirs) in
        [(SMALL, "12 packet times of waiting, and 2 of sending"), (LARGE, "over 240 ms")]
    {
        let counts = [
            domain.inputs.to_string(),
            domain.flows.to_string(),
            format!("{}%", 100 / domain.parts),
            domain.hops.to_string(),
        ];
        let delays = [seconds(domain.simulate()?), domain.formula()]
            .map(|delay| format!("{:.3} ms", delay * 1e3));
        table.row(counts.into_iter().chain(delays).chain([theirs.into()]));
    }
    Ok(Findings {
        tables: vec![("Stoica and Zhang, Appendix A: the worst delay of premium service", table)],
        plots: Vec::new(),
    })
}

#[test]
fn ports_give_both_of_the_report_s_examples() {
    assert_eq!(SMALL.simulate().unwrap(), TAU.times(12 + 2));
    assert!((Span::millis(240)..Span::millis(245)).contains(&LARGE.simulate().unwrap()));
}
