//! Stoica and Zhang's Table 2: the queue of `n` independent flows that fill a link.
//!
//! Trials only count packets by slot, which is a hundred times faster than a port. The worst is
//! then sent through a CJVC port, and the table has that port's queue.

use qos_cli::plot::{Plot, Stroke, Unit};
use qos_cli::table::Table;
use qos_core::{Arrival, FlowSpec, Length, Port, PortConfig, Rate, Size, Span, Time};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::lab::{Findings, Outcome, in_parallel};

const FLOWS: [u64; 5] = [100, 1_000, 10_000, 100_000, 1_000_000];
/// The ratio of the reservations, Theorem 2's `β`, and the report's bounds and largest queues.
const HALVES: [(u64, f64, [[u32; 2]; 5]); 2] = [
    (1, 1.0, [[31, 28], [109, 100], [374, 284], [1276, 880], [4310, 2900]]),
    (20, 3.0, [[53, 30], [188, 95], [648, 309], [2210, 904], [7465, 2944]]),
];
/// One packet's time on the link.
const SLOT_NANOS: u64 = 1_000;
const PACKET: Length = Length::bytes(125);

/// Half of the flows have `ratio` times the others' rate.
#[derive(Clone, Copy)]
struct Mix {
    flows: u64,
    ratio: u64,
}

impl Mix {
    fn trials(self) -> u64 {
        (10_000_000_000 / self.flows).min(100_000)
    }

    /// The time between packets, for each half.
    fn periods(self) -> [u64; 2] {
        let slow = self.flows / 2 * (self.ratio + 1) * SLOT_NANOS;
        [slow, slow / self.ratio]
    }

    /// Calls `arrive` with the time and the flow of each packet in the first `n` slots.
    fn arrivals(self, trial: u64, mut arrive: impl FnMut(u64, u64)) {
        let mut random = Pcg64Mcg::seed_from_u64(trial);
        for (half, period) in (0..).zip(self.periods()) {
            for flow in half * self.flows / 2..(half + 1) * self.flows / 2 {
                let mut time = ((u128::from(random.next_u64()) * u128::from(period)) >> 64) as u64;
                while time < self.flows * SLOT_NANOS {
                    arrive(time, flow);
                    time += period;
                }
            }
        }
    }

    /// The longest queue of any trial, and that trial.
    fn worst_of(self, trials: u64) -> (u64, u64) {
        let mut slots = vec![0u8; self.flows as usize];
        let longest = |trial| {
            self.arrivals(trial, |time, _| slots[(time / SLOT_NANOS) as usize] += 1);
            let (mut queue, mut longest) = (0u64, 0);
            for count in &mut slots {
                queue = queue.saturating_sub(1) + u64::from(std::mem::take(count));
                longest = longest.max(queue);
            }
            (longest, trial)
        };
        (0..trials).map(longest).max().unwrap_or_default()
    }

    fn queue_in_a_port(self, trial: u64) -> Outcome<u64> {
        let mut config = PortConfig::new(Rate::gbit(1));
        (config.buffer, config.admission) = (Size::bytes(16 << 20), Some("none".parse()?));
        let mut port = Port::new(&qos_sim::registry()?, "cjvc(label=sideband)", config)?;
        let rates = self.periods().map(|period| {
            Rate::bit((u64::from(PACKET.as_bytes()) * 8_000_000_000).div_ceil(period))
        });
        let specs = rates.map(|rate| FlowSpec::new().rate(rate).max_packet(PACKET));
        let flows = (0..self.flows)
            .map(|flow| port.add_flow(&specs[(flow * 2 / self.flows) as usize]))
            .collect::<Result<Vec<_>, _>>()?;
        let (mut arrivals, mut longest) = (Vec::new(), 0);
        self.arrivals(trial, |time, flow| {
            arrivals.push((Time::ZERO + Span::nanos(time), flow as usize))
        });
        arrivals.sort_unstable();
        for (time, flow) in arrivals {
            while let Some(due) = port.next_wakeup().filter(|&due| due < time) {
                port.dequeue(due, drop);
            }
            port.enqueue(time, Arrival::new(flows[flow], PACKET, ()), drop);
            longest = longest.max(port.counters().queued.packets);
        }
        if port.counters().dropped().packets > 0 {
            Err("the port dropped packets".into())
        } else {
            Ok(longest)
        }
    }
}

/// Equation 11, for `ε = 10⁻⁵/n`.
fn theorem_2(flows: u64, beta: f64) -> f64 {
    let flows = flows as f64;
    (beta * flows * (flows.ln() / 2.0 - (1e-5 / flows).ln() / 2.0 - 1.0)).sqrt()
}

pub fn run() -> Outcome<Findings> {
    let mixes: Vec<_> =
        HALVES.iter().flat_map(|&(ratio, ..)| FLOWS.map(|flows| Mix { flows, ratio })).collect();
    let queues = in_parallel(&mixes, |mix| mix.queue_in_a_port(mix.worst_of(mix.trials()).1))?;
    let titles = [
        "Stoica and Zhang, Table 2(a): the longest queue, with equal reservations",
        "Table 2(b): with reservations that differ 20 times",
    ];
    let mut findings = Findings::default();
    for (((ratio, beta, theirs), queues), title) in
        HALVES.into_iter().zip(queues.chunks(FLOWS.len())).zip(titles)
    {
        let mut table =
            Table::new(&[">flows", ">trials", ">Theorem 2", ">paper", ">longest queue", ">paper"]);
        for ((flows, &queue), [bound, longest]) in FLOWS.into_iter().zip(queues).zip(theirs) {
            table.row(
                [
                    flows,
                    Mix { flows, ratio }.trials(),
                    theorem_2(flows, beta).ceil() as u64,
                    bound.into(),
                    queue,
                    longest.into(),
                ]
                .map(|number| number.to_string()),
            );
        }
        let mut plot = Plot::new(
            &format!("Table 2: packets queued, with rates 1 to {ratio}"),
            Unit::Number,
            "flows",
            Unit::Number,
        )
        .may_be_log(true, true);
        let by_flows = |value: &dyn Fn(usize) -> f64| {
            [0, 1, 2, 3, 4].map(|place| (FLOWS[place] as f64, value(place)))
        };
        plot.add("ours", 0, Stroke::Solid, by_flows(&|place| queues[place] as f64));
        plot.add("paper", 6, Stroke::Dots, by_flows(&|place| theirs[place][1].into()));
        plot.add("Theorem 2", 1, Stroke::Dashed, by_flows(&|place| theorem_2(FLOWS[place], beta)));
        findings.tables.push((title, table));
        findings.plots.push(plot);
    }
    Ok(findings)
}

#[test]
fn a_port_s_queue_is_that_of_the_count_by_slots_and_within_theorem_2() {
    for (ratio, _, theirs) in HALVES {
        let mix = Mix { flows: 1_000, ratio };
        let (counted, trial) = mix.worst_of(300);
        let queue = mix.queue_in_a_port(trial).unwrap();
        assert!(
            queue.abs_diff(counted) <= 2 && (30..theirs[1][0].into()).contains(&queue),
            "{queue} {counted}"
        );
    }
}
