//! Ports from the scenario files that the `qos` command reads.

use std::mem::MaybeUninit;

use qos_admission::path::{Channel, PathError, Plan};
use qos_core::{FlowId, Port, Registry, Time};
use qos_scenario::setup::{build_ports, requests_of};
use qos_scenario::{Error, FlowPlan, Scenario};

use crate::arguments::{create, given, qos_text, read_struct};
use crate::config::qos_port_options;
use crate::named::{NamedFlow, NamedFlows};
use crate::packets::{Drops, Held};
use crate::port::qos_port;
use crate::registry::qos_registry;
use crate::result::{Failure, Outcome, guard, qos_result};

/// A flow as one port has it, unless it does not cross that.
fn flow_at(
    index: usize,
    port: &mut Port<Held>,
    plan: &FlowPlan,
    verdict: Option<Result<Channel, PathError>>,
) -> Option<NamedFlow> {
    let hop = plan.path.iter().position(|&crossed| crossed == index)?;
    let (handle, is_own) = match &verdict {
        Some(Ok(channel)) => (channel.hops[hop].1, channel.shares[hop].is_none()),
        _ => (
            plan.class
                .as_ref()
                .and_then(|class| port.best_effort_of(class).ok())
                .unwrap_or(FlowId::BEST_EFFORT),
            false,
        ),
    };
    Some(NamedFlow {
        name: plan.name.clone(),
        matcher: plan.matcher.clone(),
        handle,
        is_own,
        verdict,
    })
}

/// Admits all the flows on all the ports, since each port's terms depend on the others'.
fn set_up(
    registry: &Registry,
    scenario: &Scenario,
    index: usize,
) -> Outcome<(Port<Held>, NamedFlows)> {
    if let Some(plan) = scenario.flows.iter().find(|plan| plan.splits_into().is_some()) {
        let problem = format_args!(
            "flow `{}` has a `split`, which only the `qos` command does; add such flows as they come",
            plan.name
        );
        return Err(Error::in_file(&scenario.file, problem).into());
    }
    if scenario.has_circuits() {
        return Err(Error::in_file(
            &scenario.file,
            "only the `qos` command sets up a `circuit`; use `qos_circuit_new`",
        )
        .into());
    }
    let mut ports = build_ports(registry, scenario, |_| ())?;
    let mut plan =
        Plan::new(registry, &ports, requests_of(scenario).map(|(_, request)| request).collect())?;
    let mut verdicts =
        plan.install(&mut ports, Time::ZERO, |_, _| ()).map_err(Failure::invalid)?.into_iter();
    let mut port = ports.swap_remove(index);
    let flows =
        scenario.flows.iter().map(|plan| match plan.spec.as_ref().and_then(|_| verdicts.next()) {
            Some(Err(PathError::Invalid(at, error))) => {
                let subject =
                    format_args!("flow `{}` at port `{}`", plan.name, scenario.ports[at].name);
                Err(scenario.error(&plan.place, subject, &error))
            }
            verdict => Ok(flow_at(index, &mut port, plan, verdict)),
        });
    let flows = flows.filter_map(Result::transpose).collect::<Result<_, _>>()?;
    let are_on_paths = scenario
        .flows
        .iter()
        .any(|plan| plan.spec.is_some() && plan.path.len() > 1 && plan.path.contains(&index));
    let named = NamedFlows::new(&port, flows, scenario.group_names.clone(), are_on_paths);
    Ok((port, named))
}

/// Makes one port of a scenario, with its classes and flows as `qos check` admits them.
///
/// `toml` is the scenario's text. `name` may be NULL if it has only one port. The members of
/// `options` that are set replace the scenario's; it needs only `on_drop`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_port_from_scenario(
    registry: Option<&qos_registry>,
    toml: qos_text,
    name: qos_text,
    options: *const qos_port_options,
    out: Option<&mut MaybeUninit<*mut qos_port>>,
) -> qos_result {
    guard(|| {
        create(out, || {
            // SAFETY: the header's rules.
            let options = unsafe { read_struct(options, "options")? };
            let (registry, drops) = (given(registry, "registry")?, Drops::of(&options)?);
            let mut scenario = Scenario::parse("scenario", toml.required("toml")?.as_bytes())?;
            let index = match name.optional("name")? {
                Some(name) => scenario.port_names.find(name).map_err(Failure::invalid)?,
                None if scenario.ports.len() == 1 => 0,
                None => return Err(Failure::invalid("the scenario has several ports; name one")),
            };
            let plan = &mut scenario.ports[index];
            options.apply(&mut plan.config)?;
            if let Some(discipline) = options.discipline.optional("discipline")? {
                plan.discipline = discipline.parse()?;
            }
            let (port, named) = set_up(&registry.plugins, &scenario, index)?;
            Ok(qos_port::new(port, named, drops))
        })
    })
}
