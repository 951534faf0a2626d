//! CoDel's state for queues that were dropping, and have since been given back.
//!
//! A queue that fills again soon starts at the rate of drops that it had reached. If its state has
//! been overwritten by another's, it starts from the lowest rate.

use qos_core::{FlowIndex, Rows};

use crate::managers::codel::Codel;

const ENTRIES: usize = 1 << 12;

#[derive(Clone, Copy, Default)]
struct Entry {
    flow: FlowIndex,
    number: u16,
    codel: Codel,
}

#[derive(Default)]
pub struct History {
    entries: Rows<Entry>,
}

fn place_of(flow: FlowIndex, number: u16) -> usize {
    (flow.get().wrapping_mul(0x9e37) ^ usize::from(number)) % ENTRIES
}

impl History {
    pub fn memory_for(classes: usize) -> usize {
        Rows::<Entry>::memory_for(Self::entries_for(classes))
    }

    /// It grows with the first classes, so that no one of them pays for it all.
    fn entries_for(classes: usize) -> usize {
        (classes * 256).min(ENTRIES)
    }

    pub fn reserve(&mut self, classes: usize) {
        (self.entries.rows()..Self::entries_for(classes))
            .for_each(|row| _ = self.entries.entry(row));
    }

    pub fn keep(&mut self, flow: FlowIndex, number: u16, codel: Codel) {
        let place = place_of(flow, number) % self.entries.rows();
        self.entries[place] = Entry { flow, number, codel };
    }

    pub fn take(&mut self, flow: FlowIndex, number: u16) -> Option<Codel> {
        let place = place_of(flow, number) % self.entries.rows();
        let entry = &mut self.entries[place];
        ((entry.flow, entry.number) == (flow, number)).then(|| core::mem::take(entry).codel)
    }
}
