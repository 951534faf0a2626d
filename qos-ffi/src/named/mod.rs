//! Flows that have names and matches, for hosts that are configured in text.

pub mod classify;
pub mod report;

use std::hash::RandomState;
use std::mem::MaybeUninit;

use qos_admission::path::{Channel, PathError};
use qos_core::{FlowId, Port, Time};
use qos_dps::Format;
use qos_scenario::{Classifier, Matcher, Names, lone};

use crate::arguments::{given, qos_text};
use crate::packets::{Held, qos_flow};
use crate::port::{Working, qos_port, with_port, with_state};
use crate::promise::{Report, qos_promise};
use crate::result::{Failure, Outcome, QOS_OK, qos_result};

pub(crate) struct NamedFlow {
    pub name: String,
    pub matcher: Option<Matcher>,
    pub handle: FlowId,
    /// Whether the handle is its own, and not best effort's or the one for all labelled packets.
    pub is_own: bool,
    /// What its scenario's path came to, until it is changed.
    pub verdict: Option<Result<Channel, PathError>>,
}

pub(crate) struct NamedFlows {
    flows: Vec<NamedFlow>,
    groups: Names,
    /// Gives a handle, and whether that is the flow's own.
    classifier: Classifier<(FlowId, bool)>,
    /// The label that packets come with, if the port is core for any.
    label: Option<Format>,
    secret: RandomState,
    /// Whether any of them has another port before or after this one.
    pub are_on_paths: bool,
}

impl NamedFlows {
    pub fn new(
        port: &Port<Held>,
        flows: Vec<NamedFlow>,
        groups: Names,
        are_on_paths: bool,
    ) -> Self {
        let mut named = Self {
            flows,
            groups,
            classifier: Classifier::new([]),
            label: None,
            secret: RandomState::new(),
            are_on_paths,
        };
        named.refresh(port);
        named
    }

    /// Takes in a change to the port, which may have removed some of them.
    pub fn refresh(&mut self, port: &Port<Held>) {
        self.flows.retain(|flow| port.promise(flow.handle).is_ok());
        // A core port knows packets by their labels alone.
        let matched = self.flows.iter().filter(|flow| Some(flow.handle) != port.transit_flow());
        self.classifier = Classifier::new(
            matched.filter_map(|flow| Some((flow.matcher.clone()?, (flow.handle, flow.is_own)))),
        );
        self.label = Format::of(port);
    }

    /// The same after the removal of one flow, which costs little unless that had a name.
    pub fn forget_handle(&mut self, port: &Port<Held>, handle: FlowId) {
        if self.flows.iter().any(|flow| flow.handle == handle) {
            self.refresh(port);
        }
    }

    fn place_of(&self, name: &str) -> Outcome<usize> {
        let names = || self.flows.iter().map(|flow| flow.name.as_str());
        names()
            .position(|known| known == name)
            .ok_or_else(|| Failure::invalid(qos_core::unknown_name("flow", name, names())))
    }
}

/// Finds a flow by its name. Unless it is NULL, `promise` gets what holds along the flow's whole
/// path. A flow that its scenario refused gives `QOS_ERROR_REFUSED`, and `flow` is then its best effort.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_port_find_flow(
    port: Option<&qos_port>,
    name: qos_text,
    flow: Option<&mut MaybeUninit<qos_flow>>,
    promise: *mut qos_promise,
) -> qos_result {
    with_state(port, |Working { port, named, .. }, _| {
        // SAFETY: the header's rules.
        let (found, report) = (&named.flows[named.place_of(name.required("name")?)?], unsafe {
            Report::new(promise)?
        });
        let own_promise = port.promise(found.handle)?;
        given(flow, "flow")?.write(found.handle.to_bits());
        match &found.verdict {
            Some(verdict) => report.of_path(verdict.as_ref()),
            None => report.of_port(Ok(own_promise)),
        }
    })
}

/// Adds a named flow, or changes the one of that name. `keys` are a scenario's, such as
/// `name = "voice", rate = "100kbit", burst = "600B", match = { dst_port = 6000 }`.
/// `promise` is as for `qos_port_add_flow`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qos_port_define_flow(
    port: Option<&qos_port>,
    now: u64,
    keys: qos_text,
    promise: *mut qos_promise,
) -> qos_result {
    with_state(port, |Working { port, named, .. }, drops| {
        // SAFETY: the header's rules.
        let (new, report) = (lone::flow(keys.required("keys")?, &mut named.groups)?, unsafe {
            Report::new(promise)?
        });
        let (now, place) =
            (Time::from_nanos(now), named.flows.iter().position(|flow| flow.name == new.name));
        let old =
            place.map(|place| &named.flows[place]).filter(|old| old.is_own).map(|old| old.handle);
        let old = old.filter(|&old| port.promise(old).is_ok());
        let best_effort = new
            .class
            .as_ref()
            .map_or(Ok(FlowId::BEST_EFFORT), |class| port.best_effort_of(class))?;
        port.note_time(now);
        let handle = match (&new.spec, old) {
            (Some(spec), Some(old)) => port.change_flow(now, old, spec, drops.sink()).map(|()| old),
            (Some(spec), None) => port.add_flow(spec),
            (None, Some(old)) => port.remove_flow(now, old, drops.sink()).map(|()| best_effort),
            (None, None) => Ok(best_effort),
        };
        if let Ok(handle) = handle {
            let flow = NamedFlow {
                name: new.name,
                matcher: new.matcher,
                handle,
                is_own: new.spec.is_some(),
                verdict: None,
            };
            match place {
                Some(place) => named.flows[place] = flow,
                None => named.flows.push(flow),
            }
            named.refresh(port);
        }
        report.of_port(handle.and_then(|handle| port.promise(handle)))
    })
}

/// Removes a named flow and its match. Its queued packets go to `on_drop`.
#[unsafe(no_mangle)]
pub extern "C" fn qos_port_forget_flow(
    port: Option<&qos_port>,
    now: u64,
    name: qos_text,
) -> qos_result {
    with_state(port, |Working { port, named, .. }, drops| {
        let place = named.place_of(name.required("name")?)?;
        if named.flows[place].is_own {
            port.remove_flow(Time::from_nanos(now), named.flows[place].handle, drops.sink())?;
        }
        named.flows.remove(place);
        named.refresh(port);
        Ok(QOS_OK)
    })
}

/// `qos_port_set_class` with a scenario's keys, such as `name = "home", rate = "10Mbit"`.
#[unsafe(no_mangle)]
pub extern "C" fn qos_port_define_class(
    port: Option<&qos_port>,
    now: u64,
    keys: qos_text,
) -> qos_result {
    with_port(port, |port, drops| {
        let (name, spec) = lone::class(keys.required("keys")?)?;
        port.set_class(Time::from_nanos(now), &name, &spec, drops.sink())?;
        Ok(QOS_OK)
    })
}
