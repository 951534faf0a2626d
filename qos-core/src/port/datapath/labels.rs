//! Reading labels as packets come, and writing them as they leave.

use alloc::boxed::Box;

use super::DataPath;
use super::clock::Clock;
use crate::packet::Note;
use crate::port::buffer::Buffer;
use crate::{Label, LabelCarrier, Order, PacketId, Time};

/// A carrier's work on a batch, so that this costs one dynamic call.
pub(super) trait Carrier<P>: Send {
    fn read_all(&mut self, ids: &[PacketId], buffer: &mut Buffer<P>, clock: Clock);
    fn write_all(&mut self, ids: &[PacketId], buffer: &mut Buffer<P>, clock: Clock);
    fn prefetch_all(&self, ids: &[PacketId], buffer: &Buffer<P>);
}

impl<P, C: LabelCarrier<P>> Carrier<P> for C {
    fn read_all(&mut self, ids: &[PacketId], buffer: &mut Buffer<P>, clock: Clock) {
        for &id in ids {
            if let Some((payload, note)) = buffer.payload_and_note(id) {
                let label = self.read(payload);
                note.label = Label { due: label.due.map(|due| clock.port_time(due)), ..label };
            }
        }
    }

    fn write_all(&mut self, ids: &[PacketId], buffer: &mut Buffer<P>, clock: Clock) {
        for &id in ids {
            if let Some((payload, &mut Note { label, .. })) = buffer.payload_and_note(id) {
                let due = label.due.map(|due| clock.caller_time(due));
                self.write(payload, Label { due, ..label });
            }
        }
    }

    fn prefetch_all(&self, ids: &[PacketId], buffer: &Buffer<P>) {
        ids.iter().flat_map(|&id| buffer.payload(id)).for_each(|packet| self.prefetch(packet));
    }
}

impl<P> DataPath<P> {
    pub fn carry_labels(&mut self, carrier: impl LabelCarrier<P> + 'static) {
        self.buffer.keep_notes();
        self.carrier = Some(Box::new(carrier));
        self.has_own_carrier = true;
    }

    /// Whether it has been given a carrier.
    pub fn carries_labels(&self) -> bool {
        self.has_own_carrier
    }

    pub(super) fn keep_stamps(&mut self) {
        if self.traits().reads_stamps && self.carrier.is_none() {
            self.carry_labels(crate::label::NoLabels);
            self.has_own_carrier = false;
        }
    }

    pub(super) fn write_labels(&mut self, ids: &[PacketId]) {
        if let Some(carrier) = &self.carrier {
            carrier.prefetch_all(ids, &self.buffer);
        }
        let mut link = self.pacer;
        for &id in ids {
            link.send(self.buffer.packets().wire_length(id));
            self.amend_label(id, link.free_at());
        }
        if let Some(carrier) = &mut self.carrier {
            carrier.write_all(ids, &mut self.buffer, self.clock);
        }
    }

    #[inline]
    fn amend_label(&mut self, id: PacketId, departure: Time) {
        let mut packet = self.buffer.packets()[id];
        let handling = *self.handling_of(packet.flow);
        let Note { label, eligible } = &mut self.buffer.packets_mut().notes[id.get()];
        (label.due, label.ahead) = (None, None);
        if let Some(delay) = handling.hop_delay {
            let latest = *eligible + delay;
            let deadline = match self.plugins.traits().order {
                Order::Deadline => Time::from_nanos(packet.key().rank),
                _ => latest,
            };
            label.due = Some(latest + self.link.propagation);
            label.ahead = Some(deadline - departure);
        }
        if !handling.is_stamped {
            label.stamp = None;
        }
        if let Some(regulator) = self.plugins.regulator_mut(handling.regulator) {
            packet.time = eligible.as_nanos();
            regulator.stamp(&packet, departure, label);
        }
    }
}
