//! The DPS labels in a capture.

use qos_core::Time;
use qos_dps::compact::{self, Bits};
use qos_dps::{State, option};

use crate::frame::Parsed;
use crate::input::Reader;
use crate::{Error, Input};

/// A packet's label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Found {
    /// A compact one, whose meaning depends on its domain's scale.
    Compact(Bits),
    /// One at full precision.
    Option(State),
}

/// Calls `on_label` with each labelled packet's number, from 1, and its time since the first.
/// Returns how many packets there were in all, and any warnings.
pub fn decode(
    input: Input<'_>,
    mut on_label: impl FnMut(u64, Time, Found) -> Result<(), Error>,
) -> Result<(u64, Vec<String>), Error> {
    let mut reader = Reader::open(input, None)?;
    while let Some(record) = reader.next()? {
        let packet = reader.frame().and_then(|frame| {
            Some(&frame.bytes[Parsed::new(frame.link, &frame.bytes)?.ip_offset..])
        });
        let label = packet.and_then(|packet| {
            option::read(packet).map(Found::Option).or(compact::read(packet).map(Found::Compact))
        });
        label.map_or(Ok(()), |label| on_label(reader.total.packets, record.time, label))?;
    }
    Ok((reader.total.packets, reader.warnings().collect()))
}
