//! Each distinct contract, stored once however many flows share it.

use alloc::vec::Vec;
use core::ops::Index;

use hashbrown::HashMap;

use crate::{Choice, Contract};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Terms {
    pub contract: Contract,
    /// The flow's own regulator, if it named one.
    pub regulator: Option<Choice>,
}

#[derive(Debug)]
pub(super) struct Profile {
    pub terms: Terms,
    /// The place of its regulator among the port's.
    pub regulator: usize,
    flows: usize,
}

#[derive(Debug, Default)]
pub(super) struct Profiles {
    profiles: Vec<Profile>,
    numbers: HashMap<Terms, u32>,
    vacant: Vec<u32>,
}

impl Profiles {
    /// Counts one more flow with these terms, and returns their number.
    pub fn acquire(&mut self, terms: Terms, regulator: usize) -> u32 {
        if let Some(&number) = self.numbers.get(&terms) {
            self.profiles[number as usize].flows += 1;
            return number;
        }
        let number = self.vacant.pop().unwrap_or(self.profiles.len() as u32);
        let profile = Profile { terms: terms.clone(), regulator, flows: 1 };
        match self.profiles.get_mut(number as usize) {
            Some(place) => *place = profile,
            None => self.profiles.push(profile),
        }
        self.numbers.insert(terms, number);
        number
    }

    pub fn release(&mut self, number: u32) {
        let profile = &mut self.profiles[number as usize];
        profile.flows -= 1;
        if profile.flows == 0 {
            self.numbers.remove(&profile.terms);
            self.vacant.push(number);
        }
    }

    pub fn set_regulator(&mut self, number: u32, regulator: usize) {
        self.profiles[number as usize].regulator = regulator;
    }
}

impl Index<u32> for Profiles {
    type Output = Profile;

    #[inline]
    fn index(&self, number: u32) -> &Profile {
        &self.profiles[number as usize]
    }
}
