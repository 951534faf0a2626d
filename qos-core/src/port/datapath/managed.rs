//! Best effort that a [`QueueManager`] holds.
//!
//! In the background, the manager is asked when the link is free. A scheduler that shares by rate
//! needs a packet to weigh, so it gets one at a time: the flow's *head*.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::DataPath;
use crate::packet::Stage;
use crate::{Count, DropReason, Dropped, FlowIndex, PacketId, Packets, QueueManager, Time};

struct Queue {
    manager: Box<dyn QueueManager>,
    /// How many packets the manager has.
    waiting: usize,
    head: Option<PacketId>,
}

#[derive(Default)]
pub(super) struct Managed {
    /// By flow, up to the last that has a manager.
    queues: Vec<Option<Queue>>,
}

impl Managed {
    #[inline]
    pub fn any(&self) -> bool {
        !self.queues.is_empty()
    }

    #[inline]
    pub fn has(&self, flow: FlowIndex) -> bool {
        self.get(flow).is_some()
    }

    #[inline]
    pub fn waiting(&self, flow: FlowIndex) -> usize {
        self.get(flow).map_or(0, |queue| queue.waiting)
    }

    pub fn head(&self, flow: FlowIndex) -> Option<PacketId> {
        self.get(flow)?.head
    }

    #[inline]
    fn get(&self, flow: FlowIndex) -> Option<&Queue> {
        self.queues.get(flow.get())?.as_ref()
    }

    fn get_mut(&mut self, flow: FlowIndex) -> Option<&mut Queue> {
        self.queues.get_mut(flow.get())?.as_mut()
    }

    /// Has a flow's manager let go of its packets, and adds them to `taken`.
    pub fn take_all_of(
        &mut self,
        flow: FlowIndex,
        packets: &mut Packets,
        taken: &mut Vec<PacketId>,
    ) {
        if let Some(queue) = self.get_mut(flow) {
            (queue.head, queue.waiting) = (None, 0);
            taken.extend(core::iter::from_fn(|| queue.manager.take(packets)));
        }
    }

    /// Has every manager let go of its packets.
    pub fn let_go(&mut self, packets: &mut Packets) {
        for queue in self.queues.iter_mut().flatten() {
            (queue.head, queue.waiting) = (None, 0);
            while queue.manager.take(packets).is_some() {}
        }
    }

    /// Calls the flow's manager, and keeps the books. `call` returns the packet that it gave out.
    fn ask(
        &mut self,
        flow: FlowIndex,
        packets: &mut Packets,
        call: impl FnOnce(&mut dyn QueueManager, &mut Packets) -> Option<PacketId>,
    ) -> Option<PacketId> {
        let queue = self.get_mut(flow)?;
        let given = call(&mut *queue.manager, packets);
        let gone = packets.take_newly_refused() + usize::from(given.is_some());
        queue.waiting = queue.waiting.saturating_sub(gone);
        queue.head.into_iter().for_each(|head| packets[head].set_followed(queue.waiting > 0));
        given
    }
}

impl<P> DataPath<P> {
    /// Gives a flow that has no packets in any queue a manager, or takes that away.
    pub fn set_manager(&mut self, flow: FlowIndex, manager: Option<Box<dyn QueueManager>>) {
        let queues = &mut self.managed.queues;
        if manager.is_some() {
            self.buffer.keep_hints();
            queues.resize_with(queues.len().max(flow.get() + 1), || None);
        }
        if let Some(queue) = queues.get_mut(flow.get()) {
            *queue = manager.map(|manager| Queue { manager, waiting: 0, head: None });
        }
        while queues.pop_if(|queue| queue.is_none()).is_some() {}
    }

    pub(super) fn give_to_manager(&mut self, id: PacketId) {
        self.wake_link_for(id);
        self.note_eligibility(&[id]);
        let (flow, packets) = (self.buffer.packets()[id].flow, self.buffer.packets_mut());
        packets[id].set_stage(Stage::Managed);
        self.managed.get_mut(flow).into_iter().for_each(|queue| queue.waiting += 1);
        self.managed.ask(flow, packets, |manager, packets| {
            manager.push(id, packets);
            None
        });
        self.feed_scheduler(flow);
    }

    /// The next packet of a manager in the background.
    pub(super) fn pop_managed(&mut self, now: Time, flow: FlowIndex) -> Option<PacketId> {
        self.managed
            .ask(flow, self.buffer.packets_mut(), |manager, packets| manager.pop(now, packets))
    }

    /// Gives the scheduler the flow's next head, if it needs one.
    pub fn feed_scheduler(&mut self, flow: FlowIndex) {
        let now = self.clock.now();
        let needs_head = self.schedules_best_effort && self.managed.head(flow).is_none();
        if !needs_head || self.managed.waiting(flow) == 0 {
            return;
        }
        let Some((id, queue)) = self.pop_managed(now, flow).zip(self.managed.get_mut(flow)) else {
            return;
        };
        queue.head = Some(id);
        let packet = &mut self.buffer.packets_mut()[id];
        packet.time = now.as_nanos();
        packet.set_stage(Stage::Scheduler);
        packet.set_followed(queue.waiting > 0);
        self.push_to_scheduler(&[id]);
    }

    /// A packet has left its queue for good.
    pub(super) fn replace_head(&mut self, id: PacketId) {
        let flow = self.buffer.packets()[id].flow;
        if let Some(queue) = self.managed.get_mut(flow).filter(|queue| queue.head == Some(id)) {
            queue.head = None;
            self.feed_scheduler(flow);
        }
    }

    /// Has a managed flow give packets up, and says whether it did.
    pub(super) fn shed(&mut self, flow: FlowIndex, on_drop: &mut impl FnMut(Dropped<P>)) -> bool {
        let before = self.buffer.counters().queued.packets;
        if self.managed.waiting(flow) > 0 {
            self.managed.ask(flow, self.buffer.packets_mut(), |manager, packets| {
                manager.shed(packets);
                None
            });
            self.return_refused(on_drop);
        } else if let Some(head) = self.managed.head(flow) {
            self.withdraw(head);
            self.discard(head, DropReason::PushedOut, on_drop);
        }
        self.buffer.counters().queued.packets < before
    }

    /// The port's best effort that the scheduler has.
    pub fn scheduled_best_effort(&self) -> Count {
        if !self.schedules_best_effort {
            return Count::default();
        }
        if !self.managed.has(FlowIndex::BEST_EFFORT) {
            return self.buffer.accounts().queued(FlowIndex::BEST_EFFORT);
        }
        let mut count = Count::default();
        let head = self.managed.head(FlowIndex::BEST_EFFORT);
        head.into_iter().for_each(|id| count.add_packet(self.buffer.packets()[id].length));
        count
    }

    /// What a flow's manager takes, with its place in a table that doubles.
    pub fn manager_memory(&self, flow: FlowIndex) -> usize {
        let queue = self.managed.get(flow);
        queue.map_or(0, |queue| queue.manager.memory() + 2 * size_of::<Option<Queue>>())
    }
}
