//! Columns of text, for a terminal or a page.

use qos_sim::printable;
use unicode_width::UnicodeWidthStr;

pub struct Table {
    goes_right: Vec<bool>,
    /// The titles come first.
    rows: Vec<Vec<String>>,
}

/// Text that a browser shows as it is, in an element or a quoted attribute.
pub fn escaped(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;")];
    entities
        .into_iter()
        .fold(printable(text), |text, (letter, entity)| text.replace(letter, entity))
}

impl Table {
    /// A title that starts with `>` is that of a column aligned to the right.
    pub fn new(titles: &[impl AsRef<str>]) -> Self {
        let titles = || titles.iter().map(AsRef::as_ref);
        let mut table = Self {
            goes_right: titles().map(|title| title.starts_with('>')).collect(),
            rows: Vec::new(),
        };
        table.row(titles().map(|title| title.trim_start_matches('>').into()));
        table
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().map(|cell| printable(&cell)).collect());
    }

    pub fn has_rows(&self) -> bool {
        self.rows.len() > 1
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
            (0..self.goes_right.len()).map(|column| width(column).unwrap_or(0)).collect();
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).zip(&self.goes_right).map(
                |((cell, width), &goes_right)| {
                    let padding = " ".repeat(width - cell.width());
                    if goes_right { padding + cell } else { cell.clone() + &padding }
                },
            );
            cells.collect::<Vec<_>>().join("  ").trim_end().to_string() + "\n"
        };
        self.rows.iter().map(line).collect()
    }

    /// Cells that go left have the class `text`.
    pub fn html(&self) -> String {
        let line = |(number, row): (usize, &Vec<String>)| {
            let tag = if number == 0 { "th" } else { "td" };
            let cells = row.iter().zip(&self.goes_right).map(|(cell, &goes_right)| {
                format!(
                    "<{tag}{}>{}</{tag}>",
                    if goes_right { "" } else { " class=\"text\"" },
                    escaped(cell)
                )
            });
            format!("<tr>{}</tr>\n", cells.collect::<String>())
        };
        format!("<table>\n{}</table>\n", self.rows.iter().enumerate().map(line).collect::<String>())
    }
}
