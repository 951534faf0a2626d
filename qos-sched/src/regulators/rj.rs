//! The rate-jitter regulator (Zhang's thesis, 3.1):
//! `e[k] = max(a[k], e[k-1] + Xmin, e[k-N] + N·Xave)`, with `N = floor(I / Xave)`.
//!
//! The thesis's equation 3.3 looks back only `N − 1` packets, which holds a source that sends at
//! exactly `Xave` for longer and longer.

use alloc::boxed::Box;
use alloc::vec;

use qos_core::{
    Contract, DropReason, Enforces, FlowIndex, Label, Packet, PerFlow, Plugin, Regulator,
    SettingError, Shape, Span, Time,
};

pub const PLUGIN: Plugin = Plugin::regulator(
    "rj",
    "Spaces each flow's packets by its xmin, and by its xave over any interval",
    |_, _| Ok(Box::<RateJitter>::default()),
);

#[derive(Default)]
struct RateJitter {
    flows: PerFlow<Flow>,
}

#[derive(Default)]
struct Flow {
    xmin: Span,
    interval: Span,
    /// `e[k-1] + Xmin`.
    next: Time,
    /// A ring of `e + N·Xave` for the last `N` packets; zero where there was none.
    turns: Box<[Time]>,
    oldest: usize,
}

impl Regulator for RateJitter {
    fn enforces(&self, _contract: &Contract) -> Enforces {
        Enforces::Shape(Shape::Spacing)
    }

    fn check_flow(&self, contract: &Contract) -> Result<(), SettingError> {
        contract.spacing.map(drop).ok_or_else(|| SettingError::missing("xmin", PLUGIN.name))
    }

    fn set_flow(&mut self, _now: Time, flow: FlowIndex, contract: &Contract) {
        let Some(spacing) = contract.spacing else { return };
        let (old, interval) = (self.flows.entry(flow), spacing.interval());
        // Recent packets still count under the new terms, or a change would buy a fresh burst.
        let restate = |time: Time, was, is| if time == Time::ZERO { time } else { time + is - was };
        let mut turns = vec![Time::ZERO; spacing.packets as usize].into_boxed_slice();
        old.turns.rotate_left(old.oldest);
        for (new, &turn) in turns.iter_mut().rev().zip(old.turns.iter().rev()) {
            *new = restate(turn, old.interval, interval);
        }
        let next = restate(old.next, old.xmin, spacing.xmin);
        *old = Flow { xmin: spacing.xmin, interval, next, turns, oldest: 0 };
    }

    fn remove_flow(&mut self, flow: FlowIndex) {
        self.flows[flow] = Flow::default();
    }

    #[inline]
    fn regulate(&mut self, packet: &Packet, _label: &mut Label) -> Result<Time, DropReason> {
        let flow = &mut self.flows[packet.flow()];
        let turn = &mut flow.turns[flow.oldest];
        let eligible = packet.eligible().max(flow.next).max(*turn);
        (flow.next, *turn) = (eligible + flow.xmin, eligible + flow.interval);
        flow.oldest = if flow.oldest + 1 == flow.turns.len() { 0 } else { flow.oldest + 1 };
        Ok(eligible)
    }

    fn withdraw(&mut self, packet: &Packet) {
        // The packet was held, so its time was one of these two limits; the other was no later.
        let flow = &mut self.flows[packet.flow()];
        flow.oldest = flow.oldest.checked_sub(1).unwrap_or(flow.turns.len() - 1);
        (flow.next, flow.turns[flow.oldest]) = (packet.eligible(), packet.eligible());
    }
}
