//! The packets that a port holds, and whose they are. It knows nothing of queues or of time.

mod accounts;
mod arrivals;
mod batch_charge;
mod departures;
mod overflow;
mod reservations;
mod store;

pub(super) use accounts::Accounts;
pub(super) use arrivals::Charged;
use overflow::VictimSearch;
pub(super) use reservations::Reserved;
use store::Store;

use super::{DropPolicy, PortConfig, PortCounters};
use crate::packet::Note;
use crate::{Contract, FlowIndex, PacketId, Packets, Size, Span};

pub(super) struct Buffer<P> {
    size: Size,
    drop_policy: DropPolicy,
    store: Store<P>,
    accounts: Accounts,
    victims: VictimSearch,
    next_sequence: u64,
    counters: PortCounters,
}

impl<P> Buffer<P> {
    pub fn new(config: &PortConfig) -> Self {
        Self {
            size: config.buffer,
            drop_policy: config.drop_policy,
            store: Store::new(config.link.overhead),
            accounts: Accounts::default(),
            victims: VictimSearch::default(),
            next_sequence: 0,
            counters: PortCounters::default(),
        }
    }

    #[inline]
    pub fn packets(&self) -> &Packets {
        &self.store.packets
    }

    #[inline]
    pub fn packets_mut(&mut self) -> &mut Packets {
        &mut self.store.packets
    }

    #[inline]
    pub fn accounts(&self) -> &Accounts {
        &self.accounts
    }

    #[inline]
    pub fn counters(&self) -> &PortCounters {
        &self.counters
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.counters.queued.packets == 0
    }

    /// The most packets that may be queued.
    pub fn capacity(&self) -> usize {
        self.store.capacity()
    }

    /// The highest number that a packet can have.
    pub fn slots(&self) -> usize {
        self.store.slots()
    }

    pub fn reserve(&mut self, capacity: usize) {
        self.store.reserve(capacity);
    }

    pub fn set_drop_policy(&mut self, policy: DropPolicy) {
        self.drop_policy = policy;
    }

    pub fn keep_notes(&mut self) {
        self.store.keep_notes();
    }

    pub fn keep_hints(&mut self) {
        self.store.keep_hints();
    }

    #[inline]
    pub fn payload(&self, id: PacketId) -> Option<&P> {
        self.store.payloads[id.get()].as_ref()
    }

    #[inline]
    pub fn payload_and_note(&mut self, id: PacketId) -> Option<(&mut P, &mut Note)> {
        self.store.payloads[id.get()].as_mut().zip(self.store.packets.notes.get_mut(id.get()))
    }

    /// Starts loading all that it has of a packet.
    #[inline]
    pub fn prefetch(&self, id: PacketId) {
        self.store.prefetch(id);
    }

    /// Every queued packet, in no order.
    pub fn queued(&self) -> impl Iterator<Item = PacketId> + '_ {
        self.store.queued()
    }

    /// A flow's packets, newest first.
    pub fn queued_of(&self, flow: FlowIndex) -> impl Iterator<Item = PacketId> {
        let packets = self.packets();
        let newest = self.accounts.newest(flow, packets);
        core::iter::successors(newest, |&id| accounts::older(id, packets))
    }

    /// Makes a flow's chain from all its packets, given newest first.
    pub fn chain_anew(&mut self, ids: &[PacketId]) {
        self.accounts.chain_anew(ids, &mut self.store.packets);
    }

    /// Takes a packet out of its flow's chain.
    pub fn unchain(&mut self, id: PacketId) {
        self.accounts.unchain(id, &mut self.store.packets);
    }

    /// Opens an account for which [`Accounts::check_room`] has passed.
    pub fn open_account(&mut self) -> FlowIndex {
        self.accounts.open()
    }

    /// Closes an account that holds nothing and has no terms.
    pub fn close_account(&mut self, flow: FlowIndex) {
        self.accounts.close(flow);
    }

    /// Gives an account that has no terms its limits, and sets some of the buffer aside for it.
    pub fn set_terms(&mut self, flow: FlowIndex, profile: u32, contract: &Contract, own: Reserved) {
        self.accounts.set_terms(flow, profile, contract, own);
    }

    /// Undoes `set_terms`.
    pub fn clear_terms(&mut self, flow: FlowIndex) {
        self.accounts.clear_terms(flow);
    }

    pub fn count_lateness(&mut self, lateness: Span) {
        self.counters.times_late = self.counters.times_late.wrapping_add(1);
        self.counters.worst_lateness = self.counters.worst_lateness.max(lateness);
    }
}
