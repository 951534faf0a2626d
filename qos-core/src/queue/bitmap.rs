//! A set of small numbers that finds its next member quickly.

use alloc::collections::TryReserveError;
use alloc::vec::Vec;

use crate::memory::{out_of_memory, try_filled};

#[derive(Debug)]
pub(super) struct Bitmap {
    words: Vec<u64>,
    /// One bit for each word that is not zero.
    summary: Vec<u64>,
}

impl Bitmap {
    pub fn new(bits: usize) -> Self {
        Self::try_new(bits).unwrap_or_else(|_| out_of_memory::<u8>(bits / 8))
    }

    pub fn try_new(bits: usize) -> Result<Self, TryReserveError> {
        let words = bits.div_ceil(64);
        Ok(Self { words: try_filled(words)?, summary: try_filled(words.div_ceil(64))? })
    }

    #[inline]
    pub fn set(&mut self, bit: usize) {
        self.words[bit / 64] |= 1 << (bit % 64);
        self.summary[bit / 4096] |= 1 << (bit / 64 % 64);
    }

    /// Adds the members below 64 whose bits are set.
    #[inline]
    pub fn set_first_word(&mut self, bits: u64) {
        self.words[0] |= bits;
        self.summary[0] |= u64::from(bits != 0);
    }

    /// The members below 64, as bits.
    #[inline]
    pub fn first_word(&self) -> u64 {
        self.words[0]
    }

    /// Takes out the members below 64 whose bits are not set.
    #[inline]
    pub fn keep_in_first_word(&mut self, bits: u64) {
        self.words[0] &= bits;
        self.summary[0] &= !u64::from(self.words[0] == 0);
    }

    #[inline]
    pub fn clear(&mut self, bit: usize) {
        let word = &mut self.words[bit / 64];
        *word &= !(1 << (bit % 64));
        self.summary[bit / 4096] &= !(u64::from(*word == 0) << (bit / 64 % 64));
    }

    /// The first member at or after `bit`.
    #[inline]
    pub fn first_from(&self, bit: usize) -> Option<usize> {
        let near = self.words.get(bit / 64)? >> (bit % 64);
        if near != 0 {
            return Some(bit + near.trailing_zeros() as usize);
        }
        let mut word = bit / 64 + 1;
        loop {
            match self.summary.get(word / 64)? >> (word % 64) {
                0 => word = (word / 64 + 1) * 64,
                found => {
                    word += found.trailing_zeros() as usize;
                    return Some(word * 64 + self.words[word].trailing_zeros() as usize);
                }
            }
        }
    }
}
