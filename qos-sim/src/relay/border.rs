//! Where a forwarder stands in its domain, and what it cannot do there.

use qos_core::Role;
use qos_dps::Format;
use qos_scenario::FlowPlan;

use crate::network::Network;
use crate::{Error, Scenario};

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Border {
    /// The port's label, if it is one that frames can carry.
    pub format: Option<Format>,
    /// Whether the forwarder before it is of the same domain, so that its labels are believed.
    pub is_core: bool,
    /// Whether the one after it is.
    pub has_next: bool,
}

fn unusable(scenario: &Scenario, flow: &FlowPlan, problem: impl std::fmt::Display) -> Error {
    scenario.error(
        &flow.place,
        format_args!("flow `{}`", flow.name),
        &qos_core::SettingError::new("path", problem.to_string()),
    )
}

/// Refuses what only `qos run` can do.
pub(super) fn check_scenario(scenario: &Scenario, port: usize) -> Result<(), Error> {
    if scenario.has_circuits() {
        return Err(Error::in_file(&scenario.file, "`qos forward` has no circuits; remove them"));
    }
    let signalling_at = |&port: &usize| {
        scenario.ports[port]
            .config
            .admission
            .as_ref()
            .map(|test| test.name())
            .filter(|test| ["shadow", "dps-estimate"].contains(test))
    };
    for flow in
        scenario.flows.iter().filter(|flow| flow.spec.is_some() && flow.path.contains(&port))
    {
        let problem = match () {
            () if flow.is_rtip => "`qos forward` has no RTIP channels; remove `rtip`",
            () if flow.path.iter().filter(|&&crossed| crossed == port).count() > 1 => {
                "a forwarder cannot tell two visits to its port apart"
            }
            () if flow.splits_into().is_some()
                && (flow.path.len() > 1 || signalling_at(&port).is_some()) =>
            {
                "in `qos forward`, a flow with a `split` can have one port, and no signalling"
            }
            () if flow.path.iter().any(|other| signalling_at(other) != signalling_at(&port)) => {
                "its ports must all signal in the same way, or none of them"
            }
            () => continue,
        };
        return Err(unusable(scenario, flow, problem));
    }
    Ok(())
}

impl Border {
    /// A core's scenario need not name any flow; its ports are then a chain in file order.
    pub fn new(network: &Network<'_>, port: usize) -> Result<Self, Error> {
        let scenario = network.scenario;
        let format = network.formats[port].filter(|&format| format != Format::Sideband);
        let any_reserved = scenario.flows.iter().any(|flow| flow.spec.is_some());
        let flows = || {
            scenario
                .flows
                .iter()
                .enumerate()
                .filter(|(_, flow)| flow.spec.is_some() || !any_reserved)
        };
        let crossing = || {
            flows().filter_map(|(number, flow)| {
                Some((number, flow, flow.path.iter().position(|&crossed| crossed == port)?))
            })
        };
        let is_inside = |other: Option<&usize>| {
            format.is_some() && other.is_some_and(|&other| network.formats[other] == format)
        };
        let comes_labelled = |flow: &FlowPlan, hop: usize| is_inside(flow.path[..hop].last());
        let goes_labelled = |flow: &FlowPlan, hop: usize| is_inside(flow.path.get(hop + 1));
        let border = Self {
            format,
            is_core: crossing().any(|(_, flow, hop)| comes_labelled(flow, hop)),
            has_next: crossing().any(|(_, flow, hop)| goes_labelled(flow, hop)),
        };
        for (number, flow, hop) in crossing().filter(|(_, flow, _)| flow.spec.is_some()) {
            let terms = network.flows[number]
                .hops
                .get(hop)
                .and_then(|&handle| network.ports[port].terms(handle).ok());
            let needs_label = terms.is_some_and(|(_, contract)| {
                hop > 0 && contract.regulation.trusts_upstream()
                    || contract
                        .regulation
                        .stamping()
                        .is_some_and(|stamping| stamping.role != Role::Ingress)
            });
            let signals = scenario.ports[port].shadow().is_some()
                || scenario.ports[port].estimate().is_some();
            let problem = match () {
                () if (needs_label || signals && hop > 0) && !comes_labelled(flow, hop)
                    || signals && hop + 1 < flow.path.len() && !goes_labelled(flow, hop) =>
                {
                    "between forwarders, only `cjvc` and `c-score` with one `compact` or `option` label can carry what its ports need"
                }
                () if hop > 0 && border.is_core && !comes_labelled(flow, hop) => {
                    "it comes from outside the domain, on a link that others use from inside"
                }
                () if border.has_next && !goes_labelled(flow, hop) => {
                    "it leaves the domain here while others go on, and a forwarder has one link"
                }
                () => continue,
            };
            return Err(unusable(scenario, flow, problem));
        }
        Ok(border)
    }

    /// The label that its reserved packets leave with.
    pub fn sends(self) -> Option<Format> {
        self.format.filter(|_| self.has_next)
    }
}
