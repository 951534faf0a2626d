//! A scenario's `[[flow]]`.

use qos_core::{Contract, FlowSpec, Length, Link, SettingError, Span, limits};

use super::matcher::Matcher;
use super::port::choice;
use super::table::{Table, Value};
use super::{Names, Place, PortPlan, SourcePlan};
use crate::Error;

/// The flow of the packets that match no other.
pub(crate) const BEST_EFFORT: &str = "best-effort";

const TRAFFIC_KEYS: &[&str] = &["name", "match", "path", "source", "best_effort"];
const RESERVATION_KEYS: &[&str] = &[
    "rate",
    "burst",
    "xmin",
    "xave",
    "interval",
    "max_packet",
    "min_packet",
    "priority",
    "delay",
    "hop_delay",
    "quantum",
    "buffer",
    "regulator",
    "peak",
    "reserve",
];

#[derive(Clone, Debug, Default)]
pub(crate) struct FlowPlan {
    pub name: String,
    pub matcher: Option<Matcher>,
    /// Ports, by their place in the file.
    pub path: Vec<usize>,
    /// `None` for a flow that asks for nothing and goes as best effort.
    pub spec: Option<FlowSpec>,
    pub delay: Option<Span>,
    pub source: Option<SourcePlan>,
    pub place: Place,
    /// It is best effort, and the file does not name it.
    pub is_implied: bool,
}

impl FlowPlan {
    pub(super) fn best_effort(ports: usize) -> Self {
        Self {
            name: BEST_EFFORT.into(),
            path: (0..ports).collect(),
            is_implied: true,
            ..Self::default()
        }
    }

    pub(super) fn read(
        value: Value<'_>,
        names: &mut Names,
        ports: &[PortPlan],
        port_names: &Names,
    ) -> Result<Self, Error> {
        let table = value.table()?.allow("flow", &[TRAFFIC_KEYS, RESERVATION_KEYS].concat())?;
        let name = names.add(&table, "\"voice\"")?;
        let is_best_effort =
            name == BEST_EFFORT || table.read("best_effort", Value::truth)? == Some(true);
        if let Some(key) =
            RESERVATION_KEYS.iter().find_map(|key| table.get(key)).filter(|_| is_best_effort)
        {
            return Err(key.error("best effort reserves nothing; remove this key"));
        }
        let mut flow = Self {
            name,
            matcher: table.read("match", Matcher::read)?,
            path: table
                .read("path", |path| read_path(path, port_names))?
                .unwrap_or_else(|| (0..ports.len()).collect()),
            spec: if is_best_effort { None } else { Some(read_spec(&table)?) },
            delay: table.read("delay", |delay| delay.within(Span::nanos(1)..=limits::MAX_SPAN))?,
            source: None,
            place: table.place(),
            is_implied: false,
        };
        flow.source = table.read("source", |source| SourcePlan::read(source, &flow, ports))?;
        Ok(flow)
    }

    /// The largest packet that gets through the whole path.
    pub fn max_packet(&self, ports: &[PortPlan]) -> Length {
        let on_path = self.path.iter().map(|&port| ports[port].config.link.max_packet);
        on_path
            .chain(self.spec.as_ref().and_then(|spec| spec.max_packet))
            .min()
            .unwrap_or(limits::MAX_PACKET)
    }

    /// What `spec` means along this flow's path.
    pub fn contract_for(
        &self,
        spec: &FlowSpec,
        ports: &[PortPlan],
    ) -> Result<Contract, SettingError> {
        let mut link = Link::new(limits::MAX_RATE);
        link.max_packet = self.max_packet(ports);
        link.overhead = self
            .path
            .iter()
            .map(|&port| ports[port].config.link.overhead)
            .max()
            .unwrap_or_default();
        // Stamps count a short packet as 64 bytes by default, as any overhead does.
        if self.path.iter().any(|&port| ports[port].reads_stamps()) {
            link.overhead = link.overhead.max(Length::bytes(1));
        }
        Contract::new(spec, &link)
    }

    /// The most flows that it splits into, if it makes one for each 5-tuple.
    pub fn splits_into(&self) -> Option<usize> {
        self.matcher.as_ref()?.max_flows
    }
}

fn read_path(path: Value<'_>, port_names: &Names) -> Result<Vec<usize>, Error> {
    let ports = path.items();
    if ports.is_empty() {
        return Err(path.error("it is empty; name a port, or leave it out for all of them"));
    }
    ports
        .into_iter()
        .map(|port| port_names.find(&port.text()?).map_err(|problem| port.error(problem)))
        .collect()
}

fn read_spec(table: &Table<'_>) -> Result<FlowSpec, Error> {
    let mut spec = FlowSpec::new();
    spec.rate = table.parse("rate")?;
    spec.burst = table.parse("burst")?;
    spec.peak = table.parse("peak")?;
    spec.reserve = table.parse("reserve")?;
    spec.xmin = table.parse("xmin")?;
    spec.xave = table.parse("xave")?;
    spec.interval = table.parse("interval")?;
    spec.max_packet = table.parse("max_packet")?;
    spec.min_packet = table.parse("min_packet")?;
    spec.priority = table.read("priority", |level| level.whole(0..=255))?.map(|level| level as u8);
    spec.hop_delay = table.parse("hop_delay")?;
    spec.quantum = table.parse("quantum")?;
    spec.buffer = table.parse("buffer")?;
    spec.regulator = table.read("regulator", choice)?;
    Ok(spec)
}
