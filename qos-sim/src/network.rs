//! The scenario's ports, and the flows set up across them.

use std::net::SocketAddr;

use qos_core::{
    FiveTuple, FlowError, FlowId, FlowSpec, FlowTable, Label, LabelCarrier, Length, Port, Registry,
    Span, Time,
};

use crate::frame::{Frame, PROTOCOLS};
use crate::scenario::FlowPlan;
use crate::stats::FlowStats;
use crate::{Error, Scenario};

/// Ports start small and grow with their queues.
const FIRST_SLOTS: usize = 256;

/// A packet in the network.
pub(crate) struct Parcel {
    pub number: u64,
    pub flow: usize,
    /// How many ports it has left.
    pub hop: usize,
    pub length: Length,
    pub entered: Time,
    pub arrived: Time,
    pub label: Label,
    pub frame: Option<Box<Frame>>,
}

struct InParcel;

impl LabelCarrier<Parcel> for InParcel {
    fn read(&mut self, parcel: &Parcel) -> Label {
        parcel.label
    }

    fn write(&mut self, parcel: &mut Parcel, label: Label) {
        parcel.label = label;
    }
}

pub(crate) struct Flow {
    pub name: String,
    /// Its place in the scenario.
    pub plan: usize,
    /// Its handle at each port of its path; empty if it goes as best effort.
    pub handles: Vec<FlowId>,
    pub refusal: Option<String>,
    pub stats: FlowStats,
}

pub(crate) struct Network<'a> {
    scenario: &'a Scenario,
    pub ports: Vec<Port<Parcel>>,
    /// The scenario's own come first, in its order.
    pub flows: Vec<Flow>,
    /// For each of those that splits, the flows that it has made.
    splits: Vec<Option<FlowTable<FiveTuple, usize>>>,
}

impl<'a> Network<'a> {
    pub fn new(
        registry: &Registry,
        scenario: &'a Scenario,
        report_eligibility: bool,
    ) -> Result<Self, Error> {
        let mut network =
            Self { scenario, ports: Vec::new(), flows: Vec::new(), splits: Vec::new() };
        for plan in &scenario.ports {
            let mut config = plan.config.clone();
            (config.max_packets, config.report_eligibility) =
                (Some(FIRST_SLOTS), report_eligibility);
            let mut port =
                Port::with_discipline(registry, &plan.discipline, config).map_err(|error| {
                    scenario.error(&plan.place, format_args!("port `{}`", plan.name), &error)
                })?;
            port.carry_labels(InParcel);
            network.ports.push(port);
        }
        for (index, plan) in scenario.flows.iter().enumerate() {
            network.add_flow(index, plan.name.clone(), Time::ZERO)?;
            network.splits.push(plan.splits_into().map(FlowTable::new));
            if plan.splits_into().is_some() {
                // That only checked the keys. The flow itself carries what it cannot split.
                let handles = std::mem::take(&mut network.flows[index].handles);
                network.release(plan, &handles, Time::ZERO);
                network.flows[index].refusal = None;
            }
        }
        Ok(network)
    }

    /// The flow that carries a packet of the scenario's flow `plan`.
    pub fn flow_for(
        &mut self,
        plan: usize,
        tuple: Option<FiveTuple>,
        now: Time,
    ) -> Result<usize, Error> {
        let (Some(table), Some(tuple)) = (&mut self.splits[plan], tuple) else { return Ok(plan) };
        if let Some(&flow) = table.get(&tuple) {
            return Ok(flow);
        }
        if table.insert(tuple, self.flows.len()).is_err() {
            return Ok(plan);
        }
        self.add_flow(
            plan,
            format!("{} {}", self.scenario.flows[plan].name, describe(&tuple)),
            now,
        )?;
        Ok(self.flows.len() - 1)
    }

    fn add_flow(&mut self, index: usize, name: String, now: Time) -> Result<(), Error> {
        let plan = &self.scenario.flows[index];
        let (mut handles, mut refusal) = (Vec::new(), None);
        if let Some(spec) = self.spec_of(plan) {
            for &port in &plan.path {
                let port_name = &self.scenario.ports[port].name;
                match self.ports[port].add_flow(&spec) {
                    Ok(handle) => handles.push(handle),
                    Err(FlowError::Invalid(error)) => {
                        return Err(self.scenario.error(
                            &plan.place,
                            format_args!("flow `{name}` at port `{port_name}`"),
                            &error,
                        ));
                    }
                    Err(error) => {
                        refusal = Some(format!("at port `{port_name}`, {error}"));
                        self.release(plan, &std::mem::take(&mut handles), now);
                        break;
                    }
                }
            }
        }
        self.flows.push(Flow { name, plan: index, handles, refusal, stats: FlowStats::default() });
        Ok(())
    }

    /// Without a `hop_delay`, each port gets an equal part of what the links leave of `delay`.
    fn spec_of(&self, plan: &FlowPlan) -> Option<FlowSpec> {
        let mut spec = plan.spec.clone()?;
        let links = plan
            .path
            .iter()
            .rev()
            .skip(1)
            .map(|&port| *self.scenario.ports[port].propagation.end());
        let at_ports = plan.delay.map(|delay| links.fold(delay, |rest, link| rest - link));
        spec.hop_delay =
            spec.hop_delay.or(at_ports
                .map(|total| Span::nanos((total.as_nanos() / plan.path.len() as u64).max(1))));
        Some(spec)
    }

    fn release(&mut self, plan: &FlowPlan, handles: &[FlowId], now: Time) {
        for (&port, &handle) in plan.path.iter().zip(handles) {
            let _ = self.ports[port].remove_flow(now, handle, drop);
        }
    }
}

fn describe(tuple: &FiveTuple) -> String {
    let named = PROTOCOLS.iter().find(|(_, number)| *number == tuple.proto);
    let proto = named.map_or_else(|| format!("proto-{}", tuple.proto), |(name, _)| (*name).into());
    match (tuple.src_port, tuple.dst_port) {
        (0, 0) => format!("{proto} {} > {}", tuple.src, tuple.dst),
        (src, dst) => format!(
            "{proto} {} > {}",
            SocketAddr::new(tuple.src, src),
            SocketAddr::new(tuple.dst, dst)
        ),
    }
}
