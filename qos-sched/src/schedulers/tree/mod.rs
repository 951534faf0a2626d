//! A tree of classes, each with a guaranteed rate, a scheduler and perhaps a ceiling.
//!
//! As in Stoica, Zhang and Ng's H-FSC, two rules choose. A packet that a [promise](promises) needs
//! goes first, and is charged to its classes. Otherwise the classes [share](sharing) the link, from
//! the root down. A bound therefore depends neither on depth, nor on ceilings, nor on changes to
//! the tree.

mod arbiters;
mod ceiling;
mod changes;
mod prefetch;
mod promises;
mod sharing;
mod turns;

use alloc::boxed::Box;
use alloc::string::String;

use prefetch::RecentClasses;
use promises::Promises;
use qos_core::queue::{Line, SortedQueue};
use qos_core::{
    Choice, Claim, ClassIndex, ClassSpec, Contract, FlowIndex, FlowLines, FlowState, Head, Length,
    Link, Load, Order, PacketId, Packets, Param, Params, PerClass, PerFlow, Plugin, Registry,
    Scheduler, SchedulerTraits, SettingError, Span, Time,
};
use serde::Deserialize;
use sharing::{Node, Sharing};

const USUAL: &str = super::wf2q::PLUGIN.name;

pub const PLUGIN: Plugin = Plugin::scheduler(
    "tree",
    "Classes within classes, each with a guaranteed rate and perhaps a ceiling",
    build,
)
.with_params(&[Param {
    name: "scheduler",
    kind: "name",
    default: USUAL,
    summary: "What orders the port's own classes and flows",
}]);

#[derive(Deserialize)]
struct Settings {
    scheduler: Option<String>,
}

fn build(params: &Params, link: &Link) -> Result<Box<dyn Scheduler>, SettingError> {
    let Settings { scheduler } = params.parse()?;
    let (recent, promises, leaves, flow_claims, class_claims, unsettled, not_before) =
        Default::default();
    Ok(Box::new(Tree {
        link: *link,
        root_choice: scheduler.as_deref().unwrap_or(USUAL).parse()?,
        recent,
        sharing: Sharing::new(link),
        promises,
        leaves,
        flow_claims,
        class_claims,
        unsettled,
        not_before,
    }))
}

struct Tree {
    link: Link,
    root_choice: Choice,
    recent: RecentClasses,
    sharing: Sharing,
    promises: Promises,
    leaves: FlowState<Leaf>,
    flow_claims: PerFlow<Option<Claim>>,
    class_claims: PerClass<Option<Claim>>,
    /// A sent packet whose follower is about to be pushed. Charging it then keeps its flow awake.
    unsettled: Option<(FlowIndex, Length)>,
    not_before: Time,
}

#[derive(Clone, Copy, Default)]
struct Leaf {
    packets: Line,
    class: ClassIndex,
    is_promised: bool,
}

impl Tree {
    #[inline(always)]
    fn find_not_before(&mut self, take_step: impl FnMut() -> bool) {
        self.not_before = match self.sharing.can_send() {
            true => Time::ZERO,
            false => self.sharing.next_release(take_step).min(self.promises.next_pressing()),
        };
    }

    #[inline(always)]
    fn charge(&mut self, now: Time, flow: FlowIndex, length: Length, packets: &Packets) {
        let leaf = &self.leaves[flow];
        let next = leaf.packets.front();
        if let Some(next) = next.filter(|_| leaf.is_promised) {
            self.promises.offer(now, next, packets);
        }
        let next = next.map(|id| Head::Packet(&packets[id]));
        self.sharing.charge_flow(now, leaf.class, flow, length, next);
        self.sharing.charge_classes(now, leaf.class, ClassIndex::ROOT, length);
    }

    #[inline(always)]
    fn choose(&mut self, now: Time) -> Option<FlowIndex> {
        if let Some(flow) = self.promises.take_pressing() {
            self.sharing.pass_over(now, self.leaves[flow].class);
            return Some(flow);
        }
        let flow = self.sharing.can_send().then(|| self.sharing.pick(now - self.link.lateness))?;
        if self.leaves[flow].is_promised {
            self.promises.sent_in_turn(flow);
        }
        Some(flow)
    }

    /// `charge`, for the rare case, without a second copy of it on the packet path.
    #[inline(never)]
    fn settle(&mut self, now: Time, flow: FlowIndex, length: Length, packets: &Packets) {
        self.charge(now, flow, length, packets);
    }

    fn detach_flow(&mut self, flow: FlowIndex) {
        let class = self.leaves.entry(flow).class;
        if let Some(claim) = self.flow_claims.entry(flow).take() {
            self.sharing.arbiter_of(class).detach(class, flow.into(), &claim);
        }
    }
}

impl Scheduler for Tree {
    fn memory(&self, load: Load) -> usize {
        let flows =
            self.leaves.memory(load.flows) + PerFlow::<Option<Claim>>::memory_for(load.flows);
        let classes = PerClass::<Node>::memory_for(load.classes)
            + PerClass::<Option<Claim>>::memory_for(load.classes);
        let timers = SortedQueue::<ClassIndex>::memory_for((load.classes + 1).next_power_of_two());
        let promises = if load.are_promised { Promises::memory_for(load) } else { 0 };
        flows + classes + timers + promises + self.sharing.arbiters.memory(load)
    }

    fn traits(&self) -> SchedulerTraits {
        let mut traits = SchedulerTraits::new(Order::Classes);
        traits.holds_packets = true;
        traits
    }

    /// Its queues are linked through the packets.
    fn reserve(&mut self, _packets: usize) {}

    fn bars_promise(&self, contract: &Contract) -> Option<&'static str> {
        (!self.guarantees(contract.class, Claim::of_flow(contract)))
            .then_some("a class's scheduler above it may keep it from its rate, as `fcfs` does, and `sp` below priority 0")
    }

    fn set_class(
        &mut self,
        now: Time,
        class: ClassIndex,
        parent: ClassIndex,
        spec: &ClassSpec,
        registry: &Registry,
        packets: &Packets,
    ) -> Result<(), SettingError> {
        self.place_class(now, class, parent, spec, registry, packets)?;
        self.find_not_before(|| true);
        Ok(())
    }

    fn remove_class(&mut self, class: ClassIndex) {
        self.detach_class(class);
        self.sharing.nodes[class] = Default::default();
    }

    fn must_requeue(&self, old: &Contract, new: &Contract) -> bool {
        let place = |flow: &Contract| (flow.class, Claim::of_flow(flow), flow.promised.is_some());
        place(old) != place(new) || new.promised.is_some() && !old.sends_like(new)
    }

    /// A flow's rate is never in use before its own last out-of-turn packet is due, which is all
    /// that `starts_after` could ask here.
    fn set_flow(&mut self, _now: Time, flow: FlowIndex, contract: &Contract) {
        let (class, claim, is_promised) =
            (contract.class, Claim::of_flow(contract), contract.promised.is_some());
        let old = (self.leaves.entry(flow).class, *self.flow_claims.entry(flow));
        if old != (class, Some(claim)) {
            self.detach_flow(flow);
            self.sharing.arbiter_of(class).attach(class, flow.into(), &claim);
            self.flow_claims[flow] = Some(claim);
        }
        let leaf = &mut self.leaves[flow];
        if is_promised && leaf.packets.front().is_none() {
            self.promises.set_flow(flow, claim.rate.unwrap_or_default());
        }
        (leaf.class, leaf.is_promised) = (class, is_promised);
    }

    fn lead(&mut self, now: Time, flow: FlowIndex, _horizon: Span) -> Option<Span> {
        Some(self.promises.lead(now, flow))
    }

    fn send_promises_early(&mut self, by: Span) {
        self.promises.early_by = by;
        self.find_not_before(|| true);
    }

    fn is_caught_up(&mut self, now: Time, horizon: Span) -> bool {
        self.promises.first_start() > now + horizon
    }

    fn remove_flow(&mut self, _now: Time, flow: FlowIndex) {
        self.detach_flow(flow);
        self.promises.remove_flow(flow);
        self.leaves[flow] = Leaf::default();
    }

    fn share_flow_lines(&mut self, lines: &mut FlowLines<'_>) {
        self.leaves.share(lines);
    }

    fn prefetch(&self, flow: FlowIndex) {
        self.sharing.arbiters.rounds.prefetch_seat(flow.into());
    }

    fn push_burst(&mut self, burst: &[PacketId], packets: &mut Packets) {
        if packets.outgrow_cache() {
            self.fetch_for_arrivals(burst, packets);
        }
        burst.iter().for_each(|&id| self.push(id, packets));
    }

    #[inline(always)]
    fn push(&mut self, id: PacketId, packets: &mut Packets) {
        let (flow, now) = (packets[id].flow(), packets[id].eligible());
        let leaf = &mut self.leaves[flow];
        let was_empty = leaf.packets.front().is_none();
        leaf.packets.push(id, packets);
        if !was_empty {
            return;
        }
        if let Some((_, length)) = self.unsettled.take_if(|(sender, _)| *sender == flow) {
            self.settle(now, flow, length, packets);
        } else {
            self.sharing.run_timers(now, || packets.take_step());
            self.sharing.wake(now, leaf.class, flow.into(), Head::Packet(&packets[id]));
            if leaf.is_promised {
                self.promises.offer(now, id, packets);
            }
        }
        self.find_not_before(|| packets.take_step());
    }

    fn pop(&mut self, now: Time, packets: &mut Packets) -> Option<PacketId> {
        let mut next = [PacketId::default()];
        (self.pop_burst(now, packets, &mut next) == 1).then_some(next[0])
    }

    fn pop_burst(&mut self, now: Time, packets: &mut Packets, out: &mut [PacketId]) -> usize {
        // Only a faulty queue manager leaves one.
        if let Some((flow, length)) = self.unsettled.take() {
            self.settle(now, flow, length, packets);
        }
        let knows_next = self.promises.press(now, packets);
        self.sharing.run_timers(now, || packets.take_step());
        let goes_by_turns = out.len() > 1 && self.promises.is_empty() && self.sharing.can_send();
        let mut count = if goes_by_turns { self.pop_in_turns(now, packets, out) } else { 0 };
        while knows_next && count < out.len() && self.unsettled.is_none() {
            let Some(flow) = self.choose(now) else { break };
            let Some(id) = self.leaves[flow].packets.pop(packets) else { break };
            match packets[id].is_followed() {
                true => self.unsettled = Some((flow, packets.wire_length(id))),
                false => self.charge(now, flow, packets.wire_length(id), packets),
            }
            if packets.outgrow_cache() {
                self.fetch_for_later_turns(self.leaves[flow].class, packets);
            }
            out[count] = id;
            count += 1;
        }
        self.find_not_before(|| packets.take_step());
        count
    }

    fn remove(&mut self, now: Time, id: PacketId, packets: &mut Packets) {
        let flow = packets[id].flow();
        let leaf = &mut self.leaves[flow];
        leaf.packets.pop_back(packets);
        if leaf.packets.front().is_none() {
            self.sharing.run_timers(now, || packets.take_step());
            self.sharing.rest(leaf.class, flow.into());
            if leaf.is_promised {
                self.promises.withdraw(flow);
            }
            self.find_not_before(|| packets.take_step());
        }
    }

    fn not_before(&self) -> Time {
        self.not_before
    }
}
