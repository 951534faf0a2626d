//! Finding a trace's header, its separator and its columns.

use qos_scenario::text::{CSV_SEPARATORS, csv_cells, folded};

const COLUMNS: [&str; 3] = ["time", "flow", "bytes"];

pub(super) struct Layout {
    pub separator: u8,
    /// The places of `time`, `flow` and `bytes`.
    pub columns: [usize; 3],
    /// How many columns the header has.
    pub width: usize,
    /// The lines, and the bytes, before the first row.
    pub skipped_lines: u64,
    pub skipped_bytes: u64,
}

/// Whether a header cell is `name`, alone or with the unit that it must have.
fn names(cell: &str, name: &str) -> bool {
    let unit = cell.trim_start_matches(['#', ' ']).strip_prefix(name);
    unit.is_some_and(|unit| is_own_unit(unit, name))
}

pub(super) fn is_own_unit(text: &str, column: &str) -> bool {
    let unit = text.trim_matches([' ', '_', '(', ')', '[', ']', '-']);
    match column {
        "time" => ["", "s", "sec", "seconds"].contains(&unit),
        _ => ["", "b", "bytes"].contains(&unit),
    }
}

impl Layout {
    /// Looks through the start of a trace. An error has its line.
    pub fn find(start: &[u8]) -> Result<Self, (u64, String)> {
        let (mut skipped_bytes, mut near_miss) = (0, None);
        for (line, text) in (1..).zip(start.split_inclusive(|&byte| byte == b'\n')).take(200) {
            skipped_bytes += text.len() as u64;
            for separator in CSV_SEPARATORS {
                let cells: Vec<_> =
                    csv_cells(text, separator).iter().map(|cell| folded(cell)).collect();
                let count = |name| cells.iter().filter(|cell| names(cell, name)).count();
                match COLUMNS.map(|name| cells.iter().position(|cell| names(cell, name))) {
                    [Some(time), Some(flow), Some(bytes)] => {
                        if let Some(name) = COLUMNS.into_iter().find(|name| count(name) > 1) {
                            return Err((
                                line,
                                format!("two columns are named `{name}`; rename one"),
                            ));
                        }
                        let (columns, width) = ([time, flow, bytes], cells.len());
                        return Ok(Self {
                            separator,
                            columns,
                            width,
                            skipped_lines: line,
                            skipped_bytes,
                        });
                    }
                    found if found.iter().flatten().count() == 2 => {
                        near_miss = near_miss.or(COLUMNS
                            .into_iter()
                            .find(|name| count(name) == 0)
                            .map(|name| (line, name)));
                    }
                    _ => {}
                }
            }
        }
        Err(match near_miss {
            Some((line, name)) => (
                line,
                format!(
                    "the header has no `{name}` column; it should be `time,flow,bytes`, with time in seconds"
                ),
            ),
            None if start.contains(&0) => (1, "it is not a pcap, a pcapng or a CSV trace".into()),
            None => (
                1,
                "it is no capture, and has no trace header; a trace starts with `time,flow,bytes`"
                    .into(),
            ),
        })
    }
}
