//! CSV traces: `time,flow,bytes`.

use std::borrow::Cow;
use std::io::{self, Read};

use csv::ByteRecord;
use qos_core::{Length, Time};
use qos_scenario::Names;
use qos_scenario::text::{Stream, decode, folded, peek, plain_lines, unquoted};

use super::Record;
use super::trace_layout::{Layout, is_own_unit};
use crate::Error;

/// The header must start within this much, and no row may be longer.
const MAX_ROW: u64 = 1 << 20;

pub(super) struct Trace<'a> {
    file: String,
    rows: csv::Reader<io::Take<Stream<'a>>>,
    row: ByteRecord,
    layout: Layout,
    flows: &'a Names,
    has_begun: bool,
}

impl<'a> Trace<'a> {
    pub fn open(file: &str, stream: Stream<'a>, flows: &'a Names) -> Result<Self, Error> {
        let failed = |error| Error::in_file(file, error);
        let (start, mut stream) =
            plain_lines(stream).and_then(|text| peek(text, 1 << 16)).map_err(failed)?;
        let layout =
            Layout::find(&start).map_err(|(line, problem)| Error::at_line(file, line, problem))?;
        io::copy(&mut stream.by_ref().take(layout.skipped_bytes), &mut io::sink())
            .map_err(failed)?;
        // With a line end after the last row too, every row's line can be counted alike.
        let stream: Stream<'a> = Box::new(stream.chain(&b"\n"[..]));
        let mut builder = csv::ReaderBuilder::new();
        builder.has_headers(false).flexible(true).delimiter(layout.separator);
        let rows = builder.from_reader(stream.take(MAX_ROW));
        Ok(Self {
            file: file.into(),
            rows,
            row: ByteRecord::new(),
            layout,
            flows,
            has_begun: false,
        })
    }

    pub fn next(&mut self) -> Result<Option<Record>, Error> {
        loop {
            let start_line = self.rows.position().line();
            self.rows.get_mut().set_limit(MAX_ROW);
            let more = self
                .rows
                .read_byte_record(&mut self.row)
                .map_err(|error| Error::in_file(&self.file, error))?;
            let at_line = |line, problem| {
                Error::at_line(&self.file, self.layout.skipped_lines + line, problem)
            };
            if self.rows.get_ref().limit() == 0 {
                return Err(at_line(
                    start_line,
                    "this row is past the limit of 1 MiB; is a quote left open?".into(),
                ));
            }
            if !more {
                return Ok(None);
            }
            let line_breaks =
                || self.row.as_slice().iter().filter(|&&byte| byte == b'\n').count() as u64;
            let line =
                || (self.rows.position().line() - 1).saturating_sub(line_breaks()).max(start_line);
            let record = self.record().map_err(|problem| at_line(line(), problem))?;
            if record.is_some() {
                self.has_begun = true;
                return Ok(record);
            }
        }
    }

    /// `None` for a row that holds no packet: empty, a comment, units, or the header again.
    fn record(&self) -> Result<Option<Record>, String> {
        let cells =
            self.layout.columns.map(|column| decode(self.row.get(column).unwrap_or_default()));
        let [time, flow, bytes] = cells.each_ref().map(|cell| unquoted(cell));
        let parsed_time = Time::parse_seconds(time);
        if parsed_time.is_err() && self.holds_no_packet(time, bytes) {
            return Ok(None);
        }
        if self.row.iter().skip(self.layout.width).any(|cell| !cell.trim_ascii().is_empty()) {
            return Err(
                "it has more cells than the header; with decimal commas, separate cells by `;`"
                    .into(),
            );
        }
        Ok(Some(Record {
            time: parsed_time.map_err(|error| format!("`time`: {error}"))?,
            flow: Some(self.flows.find(flow)?),
            length: length(bytes).map_err(|problem| format!("`bytes`: {problem}"))?,
        }))
    }

    fn holds_no_packet(&self, time: &str, bytes: &str) -> bool {
        let (time, bytes) = (folded(time), folded(bytes));
        let first = decode(self.row.get(0).unwrap_or_default());
        let is_units = !self.has_begun
            && !time.is_empty()
            && is_own_unit(&time, "time")
            && is_own_unit(&bytes, "bytes");
        self.row.iter().all(|cell| decode(cell).trim().is_empty())
            || first.starts_with("# ")
            || first == "```"
            || is_units
            || (time == "time" && bytes == "bytes")
    }
}

/// A length is whole, so `1,400`, `1.400` and `1 400` can only be grouped by thousands. Only
/// `64.000` could be either that or a decimal.
fn length(text: &str) -> Result<Length, String> {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let plain = match text.split_once([',', '.', ' ', '\'', '\u{a0}', '\u{202f}']) {
        Some((whole, "000")) if text.contains([',', '.']) && whole.len() <= 3 => {
            return Err(format!(
                "{text:?} could be {whole} or {whole}000; write it without the separator"
            ));
        }
        Some((whole, rest))
            if is_digits(whole)
                && whole.len() <= 3
                && is_digits(rest)
                && rest.len() == 3
                && !whole.starts_with('0') =>
        {
            Cow::Owned([whole, rest].concat())
        }
        _ => Cow::Borrowed(text),
    };
    match plain.parse::<Length>().map_err(|error| error.to_string())? {
        length if length.as_bytes() == 0 => Err("a packet has at least 1 byte".into()),
        length => Ok(length),
    }
}
