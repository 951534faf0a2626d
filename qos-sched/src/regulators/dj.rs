//! The delay-jitter regulator (Zhang's thesis, 3.1): a packet is eligible at the latest time it
//! could have come, which restores the flow's pattern at the previous scheduler.
//!
//! The previous port writes that time in the packet's label. A packet without one, as at a flow's
//! first port, is eligible on arrival.

use alloc::boxed::Box;

use qos_core::{
    Contract, DropReason, Enforces, FlowIndex, Label, Packet, PerFlow, Plugin, Regulator,
    SettingError, Time,
};

pub const PLUGIN: Plugin = Plugin::regulator(
    "dj",
    "Holds a packet until the latest it could have come from the previous port",
    |_, _| Ok(Box::<DelayJitter>::default()),
);

#[derive(Default)]
struct DelayJitter {
    /// Keeps a flow in order when its labels are not, as after a change upstream.
    latest: PerFlow<Time>,
}

impl Regulator for DelayJitter {
    fn enforces(&self) -> Enforces {
        Enforces::Upstream
    }

    fn check_flow(&self, contract: &Contract) -> Result<(), SettingError> {
        contract.hop_delay.map(drop).ok_or_else(|| SettingError::missing("hop_delay", PLUGIN.name))
    }

    fn set_flow(&mut self, _now: Time, flow: FlowIndex, _contract: &Contract) {
        *self.latest.entry(flow) = Time::ZERO;
    }

    fn remove_flow(&mut self, _flow: FlowIndex) {}

    #[inline]
    fn regulate(&mut self, packet: &Packet, label: Label) -> Result<Time, DropReason> {
        let latest = &mut self.latest[packet.flow()];
        *latest = label.due.unwrap_or_default().max(*latest);
        Ok(*latest)
    }
}
