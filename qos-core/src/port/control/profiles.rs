//! Each distinct set of terms, stored once however many flows share it.

use alloc::vec::Vec;
use core::hash::BuildHasher;
use core::ops::Index;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::Ties;
use crate::port::buffer::Reserved;
use crate::port::datapath::UNREGULATED;
use crate::{Contract, FlowSpec, Length, PortConfig, Promise};

/// A bare TCP acknowledgement over IPv4. Without `min_packet`, a promise has slots for such packets.
const SHORTEST_USUAL: Length = Length::bytes(40);

/// All that a port keeps of an admitted flow's spec.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Terms {
    pub spec: FlowSpec,
    pub contract: Contract,
    pub promise: Promise,
    /// The place of its regulator among the port's.
    pub regulator: usize,
    /// The packets that a firm promise needs room for.
    pub slots: u64,
    /// What its path relies on, if it was established along one.
    pub ties: Option<Ties>,
}

impl Terms {
    pub fn best_effort(contract: Contract) -> Self {
        let promise = Promise::Nothing("it is best effort");
        Self::new(&FlowSpec::new(), contract, promise, UNREGULATED)
    }

    pub fn new(
        spec: &FlowSpec,
        mut contract: Contract,
        mut promise: Promise,
        regulator: usize,
    ) -> Self {
        let smallest =
            spec.min_packet.unwrap_or(SHORTEST_USUAL.min(contract.largest_in_contract()));
        if let Promise::Firm(bound) | Promise::Provisional(bound) = &mut promise {
            bound.min_packet = smallest.max(contract.min_packet);
        }
        contract.promised = promise.firm();
        let slots = contract
            .promised
            .map_or(0, |bound| bound.buffer.as_bytes().div_ceil(smallest.as_bytes().into()));
        Self { spec: spec.clone(), contract, promise, regulator, slots, ties: None }
    }

    /// What the buffer sets aside for a flow with them.
    pub fn reserved(&self, config: &PortConfig) -> Reserved {
        match self.promise.firm().filter(|_| config.reserves_buffers) {
            Some(bound) => Reserved { bytes: bound.buffer.as_bytes(), slots: self.slots },
            None => Reserved::default(),
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Profiles {
    /// Each with the number of flows that have it.
    profiles: Vec<(Terms, usize)>,
    numbers: HashTable<u32>,
    hasher: DefaultHashBuilder,
    vacant: Vec<u32>,
}

impl Profiles {
    /// Counts one more flow with these terms, and returns their number.
    pub fn acquire(&mut self, terms: Terms) -> u32 {
        let hash = self.hasher.hash_one(&terms);
        if let Some(&number) = self.numbers.find(hash, |&number| self[number] == terms) {
            self.profiles[number as usize].1 += 1;
            return number;
        }
        let number = self.vacant.pop().unwrap_or(self.profiles.len() as u32);
        match self.profiles.get_mut(number as usize) {
            Some(place) => *place = (terms, 1),
            None => self.profiles.push((terms, 1)),
        }
        self.numbers.insert_unique(hash, number, |&number| {
            self.hasher.hash_one(&self.profiles[number as usize].0)
        });
        number
    }

    pub fn release(&mut self, number: u32) {
        let (terms, flows) = &mut self.profiles[number as usize];
        *flows -= 1;
        if *flows == 0
            && let Ok(entry) =
                self.numbers.find_entry(self.hasher.hash_one(&*terms), |&known| known == number)
        {
            entry.remove();
            self.vacant.push(number);
        }
    }
}

impl Index<u32> for Profiles {
    type Output = Terms;

    #[inline]
    fn index(&self, number: u32) -> &Terms {
        &self.profiles[number as usize].0
    }
}
