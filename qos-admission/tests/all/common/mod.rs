//! Ports and flows in round numbers.

pub mod host;

use qos_core::{
    Bound, Choice, FlowSpec, Length, Port, PortConfig, Promise, Rate, Registry, Size, Span,
};

pub const MILLI: u64 = 1_000_000;

pub fn registry() -> Registry {
    Registry::new(&[qos_sched::PLUGINS, qos_dps::PLUGINS, qos_admission::PLUGINS]).unwrap()
}

/// A link on which a byte takes a microsecond, and the largest packet a millisecond.
pub fn link() -> PortConfig {
    let mut config = PortConfig::new(Rate::mbit(8));
    (config.link.max_packet, config.buffer) = (Length::bytes(1_000), Size::bytes(100_000_000));
    config.max_packets = Some(2_000_000);
    config
}

pub fn tested_by(test: &str, mut config: PortConfig) -> PortConfig {
    config.admission = Some(test.parse::<Choice>().unwrap());
    config
}

pub fn port<P>(discipline: &str, config: PortConfig) -> Port<P> {
    Port::new(&registry(), discipline, config).unwrap()
}

/// In milliseconds.
pub fn spaced(xmin: u64, xave: u64, interval: u64) -> FlowSpec {
    FlowSpec::new()
        .xmin(Span::millis(xmin))
        .xave(Span::millis(xave))
        .interval(Span::millis(interval))
}

pub fn bucket(kbit: u64, burst: u64) -> FlowSpec {
    FlowSpec::new().rate(Rate::kbit(kbit)).burst(Size::bytes(burst))
}

/// Each flow's bound once all are in.
pub fn bounds<P>(port: &mut Port<P>, specs: &[FlowSpec]) -> Vec<Bound> {
    let flows: Vec<_> = specs.iter().map(|spec| port.add_flow(spec).unwrap()).collect();
    let bound_of = |(spec, flow)| match port.quote(spec, Some(flow)).unwrap().promise {
        Promise::Firm(bound) | Promise::Provisional(bound) => bound,
        Promise::Nothing(why) => panic!("{why}"),
    };
    specs.iter().zip(flows).map(bound_of).collect()
}

pub fn delays(discipline: &str, config: PortConfig, specs: &[FlowSpec]) -> Vec<u64> {
    bounds(&mut port::<()>(discipline, config), specs)
        .iter()
        .map(|bound| bound.delay.as_nanos())
        .collect()
}

/// Adds flows like this until one is refused.
pub fn how_many_fit(mut port: Port<()>, spec: &FlowSpec) -> usize {
    std::iter::repeat_with(|| port.add_flow(spec)).take_while(Result::is_ok).count()
}
