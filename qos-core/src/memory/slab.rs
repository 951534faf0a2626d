//! Numbering things that come and go.

use core::ops::{Index, IndexMut};

use super::Rows;

/// Numbers that can be used again, the latest first.
#[derive(Debug, Default)]
pub(crate) struct Vacancies {
    numbers: Rows<u32>,
    count: usize,
}

impl Vacancies {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn push(&mut self, number: u32) {
        *self.numbers.entry(self.count) = number;
        self.count += 1;
    }

    pub fn last(&self) -> Option<u32> {
        Some(self.numbers[self.count.checked_sub(1)?])
    }

    pub fn pop(&mut self) -> Option<u32> {
        self.last().inspect(|_| self.count -= 1)
    }
}

/// Values with small numbers, which are used again after a removal. No call moves many of them.
#[derive(Debug)]
pub struct Slab<T> {
    rows: Rows<T>,
    vacant: Vacancies,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self { rows: Rows::default(), vacant: Vacancies::default() }
    }
}

impl<T: Default> Slab<T> {
    /// The number that the next value will get.
    pub fn next_number(&self) -> u32 {
        self.vacant.last().unwrap_or(self.rows.rows() as u32)
    }

    /// The most values that it has had at one time.
    pub fn rows(&self) -> usize {
        self.rows.rows()
    }

    /// Adds a value, and returns its number.
    pub fn insert(&mut self, value: T) -> u32 {
        let number = self.vacant.pop().unwrap_or(self.rows.rows() as u32);
        *self.rows.entry(number as usize) = value;
        number
    }

    /// Takes out a value that it has.
    pub fn remove(&mut self, number: u32) -> T {
        self.vacant.push(number);
        core::mem::take(&mut self[number])
    }

    /// Starts loading a value into the cache. Any number is harmless.
    #[inline]
    pub fn prefetch(&self, number: u32) {
        self.rows.prefetch(number as usize);
    }
}

impl<T> Index<u32> for Slab<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, number: u32) -> &T {
        &self.rows[number as usize]
    }
}

impl<T> IndexMut<u32> for Slab<T> {
    #[inline(always)]
    fn index_mut(&mut self, number: u32) -> &mut T {
        &mut self.rows[number as usize]
    }
}
