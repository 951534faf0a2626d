//! Columns of text for a terminal.

use unicode_width::UnicodeWidthStr;

pub struct Table {
    /// A title that starts with `>` is that of a column aligned to the right.
    titles: &'static [&'static str],
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(titles: &'static [&'static str]) -> Self {
        Self {
            titles,
            rows: vec![titles.iter().map(|title| title.trim_start_matches('>').into()).collect()],
        }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().map(|cell| qos_sim::printable(&cell)).collect());
    }

    pub fn render(&self) -> String {
        let width = |column| {
            self.rows
                .iter()
                .filter_map(|row| row.get(column))
                .map(|cell: &String| cell.width())
                .max()
        };
        let widths: Vec<_> =
            (0..self.titles.len()).map(|column| width(column).unwrap_or(0)).collect();
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).zip(self.titles).map(|((cell, width), title)| {
                let padding = " ".repeat(width - cell.width());
                if title.starts_with('>') { padding + cell } else { cell.clone() + &padding }
            });
            cells.collect::<Vec<_>>().join("  ").trim_end().to_string() + "\n"
        };
        self.rows.iter().map(line).collect()
    }
}
