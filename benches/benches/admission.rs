//! Criterion benchmarks of one admission decision, through `Port::quote`.

use criterion::Criterion;
use qos_core::{Contract, FlowSpec, Length, Link, Port, PortConfig, Rate, Registry, Size, Span};

const FLOWS: u64 = 100_000;

fn bucket(_kind: u64) -> FlowSpec {
    FlowSpec::new().rate(Rate::kbit(800)).burst(Size::bytes(3_000))
}

/// Each kind differs in every key. On average a flow has 800 kbit/s, and 4 to 12 times that in bursts.
fn spaced(kind: u64) -> FlowSpec {
    let bytes = 200 + kind * 131 % 1_300;
    let xave = bytes * 10_000 + kind * 977 % 99_991;
    FlowSpec::new()
        .max_packet(Length::bytes(bytes as u32))
        .xmin(Span::nanos(xave / (4 + kind % 9)))
        .xave(Span::nanos(xave))
        .interval(Span::nanos(xave * (5 + kind % 23)))
}

struct Case {
    discipline: &'static str,
    test: &'static str,
    spec: fn(u64) -> FlowSpec,
    flows: u64,
    kinds: u64,
    /// The delay that the first of four levels asks for; each next one asks for more.
    delay: Span,
    /// How much of the link the flows use, in hundredths of a percent.
    load: u64,
}

impl Case {
    fn spec(&self, kind: u64) -> FlowSpec {
        (self.spec)(kind)
            .priority((kind % 4) as u8)
            .hop_delay(self.delay.times(1 + kind % 4 * 2) + Span::micros(kind))
    }

    fn port(&self) -> Port<()> {
        let registry =
            Registry::new(&[qos_sched::PLUGINS, qos_admission::PLUGINS]).expect("built-ins");
        let rate_of = |flow| {
            Contract::new(&self.spec(flow % self.kinds), &Link::new(Rate::gbit(1))).ok()?.wire_rate
        };
        let total: u64 = (0..self.flows).filter_map(rate_of).map(Rate::as_bits).sum();
        let mut config = PortConfig::new(Rate::bit(total * 10_000 / self.load));
        (config.admission, config.buffer) = (self.test.parse().ok(), Size::bytes(64 << 30));
        config.reserves_buffers = false;
        let mut port = Port::new(&registry, self.discipline, config).expect("a known discipline");
        for flow in 0..self.flows {
            port.add_flow(&self.spec(flow % self.kinds)).expect("the flows fit");
        }
        port
    }
}

fn main() {
    let case = |discipline, test, spec, kinds, millis| Case {
        discipline,
        test,
        spec,
        flows: FLOWS,
        kinds,
        delay: Span::millis(millis),
        load: 8_000,
    };
    let mut criterion = Criterion::default().configure_from_args();
    for case in [
        case("wfq", "rate-sum", bucket as fn(u64) -> FlowSpec, 100, 40),
        case("token-bucket+sp", "sp-closed-form", bucket, 100, 40),
        case("rcsp", "sp-closed-form", spaced, 100, 200),
        case("rj+fcfs", "fcfs", spaced, 100, 200),
        case("rcsp", "sp", spaced, 100, 200),
        case("rj+edd", "edd", spaced, 100, 200),
        // So near the link's rate, the searches use all the steps that they may.
        Case { load: 9_999, ..case("rj+fcfs", "fcfs", spaced, 100, 500) },
        Case { load: 9_999, ..case("rcsp", "sp", spaced, 100, 500) },
        Case { load: 9_999, ..case("rj+edd", "edd", spaced, 100, 500) },
        Case { flows: 1_000, ..case("rcsp", "statistical", spaced, 1_000, 200) },
    ] {
        // The hardest decision is for the shortest delay that the lowest level can still be given.
        let mut prepared = None;
        criterion.bench_function(
            &format!("decide/{}/{}/{}%", case.test, case.discipline, case.load / 100),
            |bencher| {
                let (port, spec) = prepared.get_or_insert_with(|| {
                    let (mut port, asking) =
                        (case.port(), |nanos| case.spec(3).hop_delay(Span::nanos(nanos)));
                    let shortest = (0..32).rev().fold(1 << 32, |good, power| {
                        if port.quote(&asking(good - (1 << power)), None).is_ok() {
                            good - (1 << power)
                        } else {
                            good
                        }
                    });
                    (port, asking(shortest))
                });
                bencher.iter(|| port.quote(spec, None).expect("it fits"));
            },
        );
    }
    criterion.final_summary();
}
