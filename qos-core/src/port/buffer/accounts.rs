//! What each flow holds of the buffer, and what became of its packets.

use alloc::vec::Vec;

use super::Reserved;
use crate::packet::Stage;
use crate::{
    Contract, Count, FlowCounters, FlowId, FlowIndex, Length, PacketId, Packets, PerFlow, Refusal,
    Shortfall, limits,
};

/// All that a packet reads or writes of its flow, in half a cache line.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(32))]
pub(super) struct Account {
    /// Odd while the flow exists.
    pub generation: u32,
    /// The start of the chain of the flow's packets. Nothing mends the chain when a packet is
    /// sent, which would cost a cache miss; `Accounts::newest` and `older` spot stale links.
    pub newest: PacketId,
    pub max_packet: Length,
    /// The most that `beyond_reserve` may be.
    limit: i32,
    /// Tallies have bytes in the upper half and packets in the lower, so one addition counts both.
    /// This one is what came in and was not dropped, less the bytes reserved for the flow.
    entered: u64,
    /// What has been sent since that was last moved to the ledger.
    sent: u64,
}

/// A tally with either of these bits has room for the rest of a batch, and then must be carried over.
pub(super) const FULL_TALLY: u64 = 1 << 63 | 1 << 31;

#[inline]
fn tally(length: Length) -> u64 {
    u64::from(length.as_bytes()) << 32 | 1
}

impl Account {
    #[inline]
    pub fn packets(&self) -> u32 {
        self.entered.wrapping_sub(self.sent) as u32
    }

    /// The bytes it holds, less those reserved for it.
    #[inline]
    fn beyond_reserve(&self) -> i32 {
        (self.entered.wrapping_sub(self.sent) >> 32) as i32
    }

    /// What it holds of the shared buffer.
    #[inline]
    pub fn excess(&self) -> u32 {
        self.beyond_reserve().max(0) as u32
    }

    /// What one more packet, no longer than `max_packet`, would take from the shared buffer.
    #[inline]
    pub fn excess_of(&self, length: Length) -> u32 {
        let length = length.as_bytes() as i32;
        (self.beyond_reserve() + length).max(0).min(length) as u32
    }

    /// What one of its packets would give back to the shared buffer.
    #[inline]
    pub fn freed_by(&self, length: Length) -> u64 {
        self.excess().min(length.as_bytes()).into()
    }

    #[inline]
    pub fn is_within_limit(&self, length: Length) -> bool {
        self.beyond_reserve() + length.as_bytes() as i32 <= self.limit
    }

    /// Puts a packet on the account, and returns the one before it.
    #[inline]
    pub fn charge(&mut self, id: PacketId, length: Length) -> PacketId {
        self.entered = self.entered.wrapping_add(tally(length));
        core::mem::replace(&mut self.newest, id)
    }

    /// Takes a dropped packet off the account.
    pub fn refund(&mut self, length: Length) {
        self.entered = self.entered.wrapping_sub(tally(length));
    }

    /// Takes a sent packet off the account, and returns the tally of those sent.
    #[inline]
    #[must_use]
    pub fn count_sent(&mut self, length: Length) -> u64 {
        self.sent += tally(length);
        self.sent
    }

    fn recently_sent(&self) -> Count {
        Count { packets: self.sent & u64::from(u32::MAX), bytes: self.sent >> 32 }
    }
}

/// A flow's counters, but for what its account has not carried over yet.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Ledger {
    sent: Count,
    pub dropped: Count,
}

#[derive(Debug, Default)]
pub struct Accounts {
    pub(super) table: PerFlow<Account>,
    pub(super) ledgers: PerFlow<Ledger>,
    /// Flows with equal terms share a profile. Best effort's, number 0, reserves nothing.
    profiles: PerFlow<u32>,
    /// What is set aside for each flow of a profile.
    reservations: Vec<Reserved>,
    vacant: Vec<FlowIndex>,
    /// Over all flows, the larger of what each holds and what is reserved for it.
    pub(super) committed: u64,
    /// The reservations alone. While there are none, the packet path has less to work out.
    pub(super) reserved: u64,
}

impl Accounts {
    pub fn memory_for(flows: usize) -> usize {
        PerFlow::<Account>::memory_for(flows)
            + PerFlow::<Ledger>::memory_for(flows)
            + PerFlow::<u32>::memory_for(flows)
    }

    pub fn exists(&self, flow: FlowId) -> bool {
        self.get(flow).is_some()
    }

    #[inline]
    pub fn profile_of(&self, flow: FlowIndex) -> u32 {
        self.profiles[flow]
    }

    #[inline]
    pub fn packets_of(&self, flow: FlowIndex) -> u32 {
        self.table[flow].packets()
    }

    #[inline]
    pub fn prefetch(&self, flow: FlowIndex) {
        self.table.prefetch(flow);
    }

    #[inline]
    pub(super) fn get(&self, flow: FlowId) -> Option<&Account> {
        self.table.0.get(flow.index.get()).filter(|account| account.generation == flow.generation)
    }

    #[inline]
    pub fn outgrow_cache(&self) -> bool {
        self.table.rows() > 8192
    }

    pub fn id_of(&self, index: FlowIndex) -> FlowId {
        FlowId { index, generation: self.table[index].generation }
    }

    pub fn counters(&self, flow: FlowId) -> Option<FlowCounters> {
        let (account, ledger) = (self.get(flow)?, &self.ledgers[flow.index]);
        Some(FlowCounters {
            sent: [ledger.sent, account.recently_sent()].into_iter().sum(),
            dropped: ledger.dropped,
            queued: self.queued(flow.index),
        })
    }

    /// Moves a flow's tally of sent packets to its ledger.
    #[cold]
    pub(super) fn carry_over(&mut self, index: FlowIndex) {
        let account = &mut self.table[index];
        self.ledgers[index].sent += account.recently_sent();
        account.entered = account.entered.wrapping_sub(core::mem::take(&mut account.sent));
    }

    pub fn queued(&self, index: FlowIndex) -> Count {
        let bytes = self.table[index].beyond_reserve() + self.reserved_for(index).bytes as i32;
        Count { packets: self.packets_of(index).into(), bytes: bytes as u64 }
    }

    pub fn has_sent(&self, index: FlowIndex) -> bool {
        self.table[index].sent > 0 || self.ledgers[index].sent.packets > 0
    }

    /// Whether a flow has sent any packet, or has one queued.
    pub fn is_in_use(&self, index: FlowIndex) -> bool {
        self.has_sent(index) || self.table[index].packets() > 0
    }

    pub(super) fn reserved_for(&self, index: FlowIndex) -> Reserved {
        self.reservations.get(self.profiles[index] as usize).copied().unwrap_or_default()
    }

    /// Every flow but best effort.
    pub fn flows(&self) -> impl Iterator<Item = FlowIndex> + '_ {
        let all = (1..self.table.rows() as u32).map(FlowIndex);
        all.filter(|&index| self.table[index].generation % 2 == 1)
    }

    /// Whether `count` more accounts can be opened.
    pub fn check_room(&self, count: usize) -> Result<(), Refusal> {
        if self.table.rows() - self.vacant.len() + count <= limits::MAX_FLOWS + 1 {
            return Ok(());
        }
        let message = alloc::format!("the port has its limit of {} flows", limits::MAX_FLOWS);
        Err(Refusal::new(Shortfall::Other, message))
    }

    pub(super) fn open(&mut self) -> FlowIndex {
        let index = self.vacant.pop().unwrap_or(FlowIndex(self.table.rows() as u32));
        self.table.entry(index).generation += 1;
        self.ledgers.entry(index);
        self.profiles.entry(index);
        index
    }

    pub(super) fn set_terms(
        &mut self,
        index: FlowIndex,
        profile: u32,
        contract: &Contract,
        own: Reserved,
    ) {
        let limit = contract.buffer.unwrap_or(limits::MAX_FLOW_BYTES).as_bytes();
        let bytes = own.bytes.min(limit);
        let profiles = self.reservations.len().max(profile as usize + 1);
        self.reservations.resize(profiles, Reserved::default());
        self.reservations[profile as usize] = Reserved { bytes, ..own };
        self.profiles[index] = profile;
        self.change_reserved(index, 0, bytes as u32);
        self.table[index].limit = (limit - bytes) as i32;
        self.table[index].max_packet = contract.max_packet;
    }

    pub(super) fn clear_terms(&mut self, index: FlowIndex) {
        self.change_reserved(index, self.reserved_for(index).bytes as u32, 0);
        self.profiles[index] = 0;
    }

    fn change_reserved(&mut self, index: FlowIndex, old: u32, new: u32) {
        let account = &mut self.table[index];
        self.committed -= u64::from(account.excess() + old);
        account.entered = account.entered.wrapping_add(u64::from(old.wrapping_sub(new)) << 32);
        self.committed += u64::from(account.excess() + new);
        self.reserved = self.reserved - u64::from(old) + u64::from(new);
    }

    pub(super) fn close(&mut self, index: FlowIndex) {
        self.ledgers[index] = Ledger::default();
        let generation = self.table[index].generation.wrapping_add(1);
        self.table[index] = Account { generation, limit: -1, ..Account::default() };
        // An index that has been through every generation would bring old handles back to life.
        if generation != 0 {
            self.vacant.push(index);
        }
    }

    /// The last to arrive of a flow's queued packets.
    pub(super) fn newest(&self, flow: FlowIndex, packets: &Packets) -> Option<PacketId> {
        let id = self.table[flow].newest;
        (packets[id].stage() != Stage::Free && packets[id].flow == flow).then_some(id)
    }

    pub(super) fn chain_anew(&mut self, ids: &[PacketId], packets: &mut Packets) {
        for &id in ids.iter().rev() {
            packets[id].older = core::mem::replace(&mut self.table[packets[id].flow].newest, id);
            packets[id].set_followed(false);
        }
    }

    pub(super) fn unchain(&mut self, id: PacketId, packets: &mut Packets) {
        let account = &mut self.table[packets[id].flow];
        let Some(before) = older(id, packets) else { return };
        if account.newest == id {
            account.newest = before;
            return;
        }
        let mut chain = core::iter::successors(Some(account.newest), |&id| older(id, packets));
        if let Some(after) = chain.find(|&after| packets[after].older == id) {
            packets[after].older = before;
        }
    }
}

/// The packet of the same flow that came just before `id`, if it is still queued.
pub(super) fn older(id: PacketId, packets: &Packets) -> Option<PacketId> {
    let (packet, older) = (&packets[id], &packets[packets[id].older]);
    let is_queued = older.stage() != Stage::Free && older.flow == packet.flow;
    (is_queued && older.sequence() < packet.sequence()).then_some(packet.older)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_is_retired_before_its_generations_repeat() {
        let mut accounts = Accounts::default();
        let index = accounts.open();
        accounts.close(index);
        assert_eq!(accounts.open(), index);
        accounts.table[index].generation = u32::MAX;
        accounts.close(index);
        assert_ne!(accounts.open(), index);
    }
}
