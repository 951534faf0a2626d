//! What each flow holds of the buffer.

use alloc::vec::Vec;

use super::{Count, FlowCounters};
use crate::packet::Stage;
use crate::{
    Contract, FlowError, FlowId, FlowIndex, Length, PacketId, Packets, PerFlow, Refusal, Size,
    limits,
};

/// All that the packet path reads or writes of a flow, in one cache line.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
pub(super) struct Account {
    /// Odd while the flow exists.
    pub generation: u32,
    /// The start of the chain of the flow's packets. Nothing mends the chain when a packet is
    /// sent, which would cost a cache miss; `Accounts::newest` and `older` spot stale links.
    pub newest: PacketId,
    pub packets: u32,
    pub bytes: u32,
    pub byte_limit: u32,
    pub reserved: u32,
    pub max_packet: Length,
    pub profile: u32,
    pub sent: Count,
    pub dropped: Count,
}

impl Account {
    /// What it holds of the shared buffer.
    #[inline]
    pub fn excess(&self) -> u32 {
        self.bytes.saturating_sub(self.reserved)
    }

    /// What one more packet would take from the shared buffer.
    #[inline]
    pub fn excess_of(&self, length: Length) -> u32 {
        length.as_bytes().saturating_sub(self.reserved.saturating_sub(self.bytes))
    }

    #[inline]
    pub fn is_within_limit(&self, length: Length) -> bool {
        u64::from(self.bytes) + u64::from(length.as_bytes()) <= self.byte_limit.into()
    }

    /// Takes a packet off the account, and returns what that frees of the shared buffer.
    #[inline]
    pub fn release(&mut self, length: Length) -> u64 {
        let freed = self.excess().min(length.as_bytes());
        self.packets -= 1;
        self.bytes -= length.as_bytes();
        freed.into()
    }

    pub fn counters(&self) -> FlowCounters {
        let queued = Count { packets: self.packets.into(), bytes: self.bytes.into() };
        FlowCounters { sent: self.sent, dropped: self.dropped, queued }
    }
}

#[derive(Debug, Default)]
pub(super) struct Accounts {
    pub table: PerFlow<Account>,
    vacant: Vec<FlowIndex>,
    /// Over all flows, the larger of what each holds and what is reserved for it.
    pub committed: u64,
}

impl Accounts {
    #[inline]
    pub fn get(&self, flow: FlowId) -> Option<&Account> {
        self.table.0.get(flow.index.get()).filter(|account| account.generation == flow.generation)
    }

    pub fn id_of(&self, index: FlowIndex) -> FlowId {
        FlowId { index, generation: self.table[index].generation }
    }

    /// Every flow but best effort.
    pub fn flows(&self) -> impl Iterator<Item = FlowIndex> + '_ {
        let all = (1..self.table.rows() as u32).map(FlowIndex);
        all.filter(|&index| self.table[index].generation % 2 == 1)
    }

    pub fn open(&mut self) -> Result<FlowIndex, FlowError> {
        let index = self.vacant.pop().unwrap_or(FlowIndex(self.table.rows() as u32));
        if index.get() > limits::MAX_FLOWS {
            return Err(Refusal::new("the port has reached the limit of 16,777,216 flows").into());
        }
        self.table.entry(index).generation += 1;
        Ok(index)
    }

    pub fn set_terms(&mut self, index: FlowIndex, contract: &Contract, reserved: Size) {
        let account = &mut self.table[index];
        let limit = contract.buffer.unwrap_or(limits::MAX_FLOW_BYTES);
        self.committed -= u64::from(account.bytes.max(account.reserved));
        account.byte_limit = limit.to_length().as_bytes();
        account.reserved = reserved.min(limit).to_length().as_bytes();
        account.max_packet = contract.max_packet;
        self.committed += u64::from(account.bytes.max(account.reserved));
    }

    /// Closes an account that holds nothing.
    pub fn close(&mut self, index: FlowIndex) {
        let account = &mut self.table[index];
        self.committed -= u64::from(account.reserved);
        let generation = account.generation.wrapping_add(1);
        *account = Account { generation, ..Account::default() };
        // An index that has been through every generation would bring old handles back to life.
        if generation != 0 {
            self.vacant.push(index);
        }
    }

    /// The last to arrive of a flow's queued packets.
    pub fn newest(&self, flow: FlowIndex, packets: &Packets) -> Option<PacketId> {
        let id = self.table[flow].newest;
        (packets[id].stage != Stage::Free && packets[id].flow == flow).then_some(id)
    }

    /// Takes a packet out of its flow's chain.
    pub fn unchain(&mut self, id: PacketId, packets: &mut Packets) {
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
    (older.stage != Stage::Free && older.flow == packet.flow && older.sequence < packet.sequence)
        .then_some(packet.older)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_is_retired_before_its_generations_repeat() {
        let mut accounts = Accounts::default();
        let index = accounts.open().unwrap();
        accounts.close(index);
        assert_eq!(accounts.open(), Ok(index));
        accounts.table[index].generation = u32::MAX;
        accounts.close(index);
        assert_ne!(accounts.open(), Ok(index));
    }
}
