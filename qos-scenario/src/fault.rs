//! A scenario's `[[fault]]`.

use qos_core::Span;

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
}

impl Fault {
    pub(crate) fn read(value: Value<'_>, ports: &[PortPlan], names: &Names) -> Result<Self, Error> {
        let table = value.table()?;
        let kind = table.require("kind", "\"link-down\"")?;
        let kinds: [(&str, &[&str]); 3] =
            [("link-down", &["until"]), ("restart", &[]), ("reroute", &["via"])];
        let keys = [&["kind", "port", "at"], kind.one_of(&kinds)?].concat();
        let kind = kind.keyword()?;
        let table = table.allow(&format!("`{kind}` fault"), &keys)?;
        let named = table.require("port", "\"core\"")?;
        let (port, at) =
            (names.pick(named)?, table.require("at", "\"2s\"")?.within(Span::ZERO..=MAX_DURATION)?);
        let in_circuits = || {
            ports.iter().filter_map(|port| port.circuit.as_ref()).flat_map(|circuit| &circuit.path)
        };
        let kind = match kind.as_str() {
            "restart" => FaultKind::Restart,
            _ if ports[port].circuit.is_some() => {
                return Err(named.error("a circuit can only `restart`; name one of its ports"));
            }
            "link-down" => FaultKind::LinkDown {
                until: table
                    .read("until", |until| until.within(at + Span::nanos(1)..=MAX_DURATION))?,
            },
            _ if in_circuits().any(|&inside| inside == port) => {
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
