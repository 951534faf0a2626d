//! The rate-jitter regulator (Zhang's thesis, 3.1):
//! `e[k] = max(a[k], e[k-1] + Xmin, e[k-N] + N·Xave)`, with `N = floor(I / Xave)`.
//!
//! The thesis's equation 3.3 looks back only `N − 1` packets, which holds a source that sends at
//! exactly `Xave` for longer and longer.

use alloc::boxed::Box;
use alloc::vec;

use qos_core::{
    Contract, DropReason, Enforces, FlowIndex, FlowLines, FlowState, Label, Packet, PerFlow,
    Plugin, Regulator, SettingError, Shape, Span, Time,
};

pub const PLUGIN: Plugin = Plugin::regulator(
    "rj",
    "Spaces each flow's packets by its xmin, and by its xave over any interval",
    |_, _| Ok(Box::<RateJitter>::default()),
);

#[derive(Default)]
struct RateJitter {
    flows: FlowState<Flow>,
    /// Up to the last flow that has one.
    histories: PerFlow<Option<History>>,
}

#[derive(Clone, Copy, Default)]
struct Flow {
    /// `Xmin`, or where `N` is 1, `Xave`; such a flow needs no history.
    gap: Span,
    /// `e[k-1] + gap`.
    next: Time,
    has_history: bool,
}

struct History {
    interval: Span,
    /// A ring of `e + N·Xave` for the last `N` packets; zero where there was none.
    turns: Box<[Time]>,
    oldest: usize,
}

impl Regulator for RateJitter {
    fn memory(&self, flows: usize, contract: &Contract) -> usize {
        let turns =
            contract.spacing.map(|spacing| spacing.packets as usize).filter(|&turns| turns > 1);
        let histories = turns.map_or(0, |turns| {
            PerFlow::<Option<History>>::memory_for(flows) + flows * turns * size_of::<Time>()
        });
        self.flows.memory(flows) + histories
    }

    fn uses_labels(&self) -> bool {
        false
    }

    fn enforces(&self, _contract: &Contract) -> Enforces {
        Enforces::Shape(Shape::Spacing)
    }

    fn check_flow(&self, contract: &Contract) -> Result<(), SettingError> {
        contract.spacing.map(drop).ok_or_else(|| SettingError::missing("xmin", PLUGIN.name))
    }

    fn set_flow(&mut self, _now: Time, flow: FlowIndex, contract: &Contract) {
        let Some(spacing) = contract.spacing else { return };
        let (old, interval) = (*self.flows.entry(flow), spacing.interval());
        let mut old_history = old.has_history.then(|| self.histories[flow].take()).flatten();
        // Recent packets still count under the new terms, or a change would buy a fresh burst.
        let restate = |time: Time, was, is| if time == Time::ZERO { time } else { time + is - was };
        let history = (spacing.packets > 1).then(|| {
            let mut turns = vec![Time::ZERO; spacing.packets as usize].into_boxed_slice();
            let (recent, was) = match &mut old_history {
                Some(history) => {
                    history.turns.rotate_left(history.oldest);
                    (&history.turns[..], history.interval)
                }
                None => (core::slice::from_ref(&old.next), old.gap),
            };
            for (new, &turn) in turns.iter_mut().rev().zip(recent.iter().rev()) {
                *new = restate(turn, was, interval);
            }
            History { interval, turns, oldest: 0 }
        });
        let gap = if history.is_some() { spacing.xmin } else { interval };
        let next = restate(old.next, old.gap, gap);
        self.flows[flow] = Flow { gap, next, has_history: history.is_some() };
        if history.is_some() {
            *self.histories.entry(flow) = history;
        }
    }

    fn remove_flow(&mut self, flow: FlowIndex) {
        if core::mem::take(&mut self.flows[flow]).has_history {
            self.histories[flow] = None;
        }
    }

    fn share_flow_lines(&mut self, lines: &mut FlowLines<'_>) {
        self.flows.share(lines);
    }

    fn prefetch(&self, flow: FlowIndex) {
        self.flows.prefetch(flow);
    }

    #[inline(always)]
    fn regulate(&mut self, packet: &Packet, _label: &mut Label) -> Result<Time, DropReason> {
        let flow = &mut self.flows[packet.flow()];
        let mut eligible = packet.eligible().max(flow.next);
        if flow.has_history
            && let Some(History { interval, turns, oldest }) = &mut self.histories[packet.flow()]
        {
            eligible = eligible.max(turns[*oldest]);
            turns[*oldest] = eligible + *interval;
            *oldest = if *oldest + 1 == turns.len() { 0 } else { *oldest + 1 };
        }
        flow.next = eligible + flow.gap;
        Ok(eligible)
    }

    fn withdraw(&mut self, packet: &Packet) {
        // Neither limit was later than the packet's time, and if it was held, one of them was that.
        let flow = &mut self.flows[packet.flow()];
        flow.next = packet.eligible();
        if flow.has_history
            && let Some(History { turns, oldest, .. }) = &mut self.histories[packet.flow()]
        {
            *oldest = oldest.checked_sub(1).unwrap_or(turns.len() - 1);
            turns[*oldest] = packet.eligible();
        }
    }
}
