//! The scenario's ports, and the flows set up across them.

use std::net::SocketAddr;

use qos_admission::path::{Channel, PathError, Plan, Request, establish, release};
use qos_core::{FiveTuple, FlowId, FlowTable, Label, LabelCarrier, Length, Port, Registry, Time};

use crate::frame::{Frame, PROTOCOLS};
use crate::scenario::FlowPlan;
use crate::stats::FlowStats;
use crate::watch::Watch;
use crate::{Error, Scenario, Standing};

/// A packet in the network.
pub(crate) struct Parcel {
    pub number: u64,
    pub flow: usize,
    /// How many ports it has left.
    pub hop: usize,
    pub length: Length,
    pub entered: Time,
    pub arrived: Time,
    /// Whether its flow's promise covers it.
    pub is_promised: bool,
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
    pub standing: Standing,
    pub watch: Option<Box<Watch>>,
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
            config.report_eligibility = report_eligibility;
            let mut port =
                Port::with_discipline(registry, &plan.discipline, config).map_err(|error| {
                    scenario.error(&plan.place, format_args!("port `{}`", plan.name), &error)
                })?;
            port.carry_labels(InParcel);
            network.ports.push(port);
        }
        let mut outcomes = network.admit_named_flows(registry)?.into_iter();
        for (index, plan) in scenario.flows.iter().enumerate() {
            let outcome = plan.spec.as_ref().and_then(|_| outcomes.next());
            network.add_flow(index, plan.name.clone(), outcome)?;
            network.splits.push(plan.splits_into().map(FlowTable::new));
        }
        Ok(network)
    }

    /// Flows that come later could not fit beside the tightest promises, so where a `split` will
    /// make some, each flow is promised only what it asks for.
    fn admit_named_flows(
        &mut self,
        registry: &Registry,
    ) -> Result<Vec<Result<Channel, PathError>>, Error> {
        let (scenario, ports) = (self.scenario, &mut self.ports);
        if scenario.flows.iter().all(|plan| plan.splits_into().is_none()) {
            let requests = requests_of(scenario).map(|(_, request)| request).collect();
            let mut plan = Plan::new(registry, ports, requests)
                .map_err(|error| Error::in_file(&scenario.file, error))?;
            return plan
                .install(ports, Time::ZERO)
                .map_err(|error| Error::in_file(&scenario.file, error));
        }
        let outcomes = requests_of(scenario).map(|(index, request)| {
            let mut channel = establish(ports, Time::ZERO, &request)?;
            // A flow that splits is tried only to check its keys. It carries what it cannot split.
            if scenario.flows[index].splits_into().is_some()
                && release(ports, Time::ZERO, &channel, drop).is_ok()
            {
                channel.hops.clear();
            }
            Ok(channel)
        });
        Ok(outcomes.collect())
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
        let template = &self.scenario.flows[plan];
        let outcome = request_of(template).map(|request| establish(&mut self.ports, now, &request));
        self.add_flow(plan, format!("{} {}", template.name, describe(&tuple)), outcome)?;
        Ok(self.flows.len() - 1)
    }

    fn add_flow(
        &mut self,
        index: usize,
        name: String,
        outcome: Option<Result<Channel, PathError>>,
    ) -> Result<(), Error> {
        let (scenario, plan) = (self.scenario, &self.scenario.flows[index]);
        let (standing, handles) = match outcome {
            None => (Standing::BestEffort, Vec::new()),
            Some(Ok(channel)) => {
                let handles = channel.hops.iter().map(|&(_, handle)| handle).collect();
                (channel.promise.map_or_else(Standing::Unpromised, Standing::Promised), handles)
            }
            Some(Err(PathError::Refused(port, refusal))) => {
                (Standing::Refused { port, refusal }, Vec::new())
            }
            Some(Err(PathError::Invalid(port, error))) => {
                let subject = format_args!("flow `{name}` at port `{}`", scenario.ports[port].name);
                return Err(scenario.error(&plan.place, subject, &error));
            }
        };
        let contract = plan
            .spec
            .as_ref()
            .filter(|_| !handles.is_empty())
            .and_then(|spec| plan.contract_for(spec, &scenario.ports).ok());
        let watch = contract
            .zip(standing.bound())
            .map(|(contract, bound)| Box::new(Watch::new(&contract, bound)));
        self.flows.push(Flow {
            name,
            plan: index,
            handles,
            standing,
            watch,
            stats: FlowStats::default(),
        });
        Ok(())
    }
}

fn request_of(plan: &FlowPlan) -> Option<Request> {
    let mut request = Request::new(plan.spec.clone()?, plan.path.clone());
    request.delay = plan.delay;
    Some(request)
}

/// The requests of the flows that ask for anything, with those flows' places in the scenario.
pub(crate) fn requests_of(scenario: &Scenario) -> impl Iterator<Item = (usize, Request)> + '_ {
    scenario.flows.iter().enumerate().filter_map(|(index, plan)| Some((index, request_of(plan)?)))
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
