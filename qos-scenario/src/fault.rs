//! A scenario's `[[fault]]`.

use qos_core::{Rate, Span, limits};

use crate::table::Value;
use crate::{Error, MAX_DURATION, Names, PortPlan};

#[derive(Clone, Debug)]
#[doc(hidden)]
pub struct Fault {
    pub port: usize,
    pub at: Span,
    pub kind: FaultKind,
}

#[derive(Clone, Debug)]
#[doc(hidden)]
pub enum FaultKind {
    LinkDown {
        until: Option<Span>,
    },
    Restart,
    /// Paths have these ports in its place.
    Reroute {
        via: Vec<usize>,
    },
    RateChange(Rate),
}

fn is_in_circuit(ports: &[PortPlan], port: usize) -> bool {
    ports.iter().filter_map(|own| own.circuit.as_ref()).any(|circuit| circuit.path.contains(&port))
}

/// Why a port's rate cannot change, if it cannot.
#[doc(hidden)]
pub fn fixed_rate(ports: &[PortPlan], port: usize) -> Option<&'static str> {
    let signals = ports[port].shadow().is_some() || ports[port].estimate().is_some();
    (signals || is_in_circuit(ports, port)).then_some(
        "the port signals or carries a circuit, so it does not know whose promises to withdraw, and its rate cannot change",
    )
}

impl Fault {
    pub(crate) fn read(value: Value<'_>, ports: &[PortPlan], names: &Names) -> Result<Self, Error> {
        let table = value.table()?;
        let kind = table.require("kind", "\"link-down\"")?;
        let kinds: [(&str, &[&str]); 4] = [
            ("link-down", &["until"]),
            ("restart", &[]),
            ("reroute", &["via"]),
            ("rate-change", &["rate"]),
        ];
        let keys = [&["kind", "port", "at"], kind.one_of(&kinds)?].concat();
        let kind = kind.keyword()?;
        let table = table.allow(&format!("`{kind}` fault"), &keys)?;
        let named = table.require("port", "\"core\"")?;
        let (port, at) =
            (names.pick(named)?, table.require("at", "\"2s\"")?.within(Span::ZERO..=MAX_DURATION)?);
        let kind = match kind.as_str() {
            "restart" => FaultKind::Restart,
            _ if ports[port].circuit.is_some() => {
                return Err(named.error("a circuit can only `restart`; name one of its ports"));
            }
            "link-down" => FaultKind::LinkDown {
                until: table
                    .read("until", |until| until.within(at + Span::nanos(1)..=MAX_DURATION))?,
            },
            "rate-change" => match fixed_rate(ports, port) {
                Some(reason) => return Err(named.error(reason)),
                None => FaultKind::RateChange(
                    table.require("rate", "\"4Mbit\"")?.within(Rate::bit(1)..=limits::MAX_RATE)?,
                ),
            },
            _ if is_in_circuit(ports, port) => {
                return Err(
                    named.error("a circuit keeps its path, so its ports cannot be rerouted")
                );
            }
            _ => FaultKind::Reroute {
                via: crate::circuit::read_plain_ports(
                    table.require("via", "[\"spare\"]")?,
                    ports,
                    names,
                )?,
            },
        };
        Ok(Self { port, at, kind })
    }
}
