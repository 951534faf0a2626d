//! The CSV log: one row for each packet at each port that it reached.

use std::borrow::Cow;
use std::io::Write;

use qos_core::Time;

use super::Sink;
use crate::Error;
use crate::sim_packet::SimPacket;

const HEADER: [&str; 9] = [
    "packet",
    "flow",
    "bytes",
    "port",
    "arrival_ns",
    "eligible_ns",
    "deadline_ns",
    "departure_ns",
    "outcome",
];

pub(super) struct Log<'a> {
    name: String,
    rows: csv::Writer<&'a mut dyn Write>,
}

/// A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text. In many
/// countries it also starts a cell after each semicolon, and it may skip spaces and quotes.
fn as_text(name: &str) -> Cow<'_, str> {
    const BREAKS: [char; 4] = [';', '\t', '\r', '\n'];
    let is_formula = |cell: &str| {
        let cell = cell.trim_start_matches(|letter: char| letter.is_whitespace() || letter == '"');
        cell.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
    };
    if !name.split(BREAKS).any(is_formula) {
        return name.into();
    }
    name.split_inclusive(BREAKS)
        .flat_map(|cell| [if is_formula(cell) { "'" } else { "" }, cell])
        .collect()
}

impl<'a> Log<'a> {
    pub fn new(sink: Sink<'a>) -> Result<Self, Error> {
        let mut rows = csv::WriterBuilder::new()
            .has_headers(false)
            .buffer_capacity(1 << 16)
            .from_writer(sink.stream);
        rows.write_record(HEADER).map_err(|error| Error::in_file(&sink.name, error))?;
        Ok(Self { name: sink.name, rows })
    }

    pub fn row(
        &mut self,
        packet: &SimPacket,
        flow: &str,
        port: &str,
        times: [Option<Time>; 3],
        outcome: &str,
    ) -> Result<(), Error> {
        let times = times.map(|time| time.map(Time::as_nanos));
        let row = (
            packet.number,
            as_text(flow),
            packet.length.as_bytes(),
            as_text(port),
            packet.arrived.as_nanos(),
            times,
            outcome,
        );
        self.rows.serialize(row).map_err(|error| Error::in_file(&self.name, error))
    }

    pub fn finish(mut self) -> Result<(), Error> {
        self.rows.flush().map_err(|error| Error::in_file(&self.name, error))
    }
}
